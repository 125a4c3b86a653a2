"""MQTT in and out. paho's thread keeps the connection, and makes it again when it breaks."""

from __future__ import annotations

import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import orjson
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from navfilter.app.formats.live import Arrival
from navfilter.app.links import home_assistant
from navfilter.app.links.address import Address
from navfilter.app.links.inbox import Inbox
from navfilter.app.links.sources import whole_lines
from navfilter.app.links.status import Status

if TYPE_CHECKING:
    from navfilter.filters import Model

MOST_UNSENT = 10_000
_PATIENCE = 5.0  # seconds to wait for the broker at the start and at the end
_MOST_TARGETS = 100_000
_DENIED = ("Bad user name or password", "Not authorized")


def topic_level(name: str) -> str:
    """A name as one level of a topic, with %XX for each character that MQTT forbids or gives a meaning."""
    special = {c for c in name if c in "/+#%" or not c.isprintable()}
    return "".join(quote(c, safe="", errors="surrogatepass") if c in special else c for c in name)


class _Connection:
    """A client that connects in the background. `denied` is the broker's reason for refusing the login."""

    def __init__(self, address: Address, status: Status, on_connect: Callable[[Client], None]) -> None:
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        self.answered = threading.Event()
        self.denied: str | None = None
        self._address, self._status, self._closing = address, status, False

        def connected(client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
            if not reason.is_failure:
                on_connect(client)
            elif str(reason) in _DENIED and not self.answered.is_set():
                self.denied = str(reason)
            else:
                status.down(reason)
            self.answered.set()

        def lost(*_: Any) -> None:
            if not (self._closing or self.denied):
                status.down("no connection to the broker")
            self.answered.set()

        client.on_connect, client.on_disconnect, client.on_connect_fail = connected, lost, lost
        client.reconnect_delay_set(1, 5)
        if address.user:
            client.username_pw_set(address.user, address.password)
        if address.scheme == "mqtts":
            client.tls_set()

    def open(self) -> None:
        """Start, and wait for the first attempt to end."""
        self.client.connect_async(self._address.host, self._address.port, keepalive=20)
        self.client.loop_start()
        self.answered.wait(_PATIENCE)
        if self.denied:
            self.close()
            cure = "write mqtt://USER@host, and set NAVFILTER_MQTT_PASSWORD"
            raise self._address.fault(f"the broker says: {self.denied}; {cure}", "unauthorized")

    def close(self) -> None:
        """Disconnect, and stop the thread."""
        self._closing = True
        self.client.disconnect()
        self.client.loop_stop()


@contextmanager
def subscribed(address: Address, inbox: Inbox, status: Status) -> Iterator[None]:
    """Fill the inbox with a topic's messages while the block runs. Its wildcards tell the senders apart."""
    levels = address.path.split("/")
    if not re.fullmatch(r"(?:(?:[^/+#\0]*|\+)/)*(?:[^/+#\0]+|\+|#)", address.path):
        raise address.fault("give a topic after the port, such as /dwm/node/+/uplink/location or /site/#")
    connections = 0

    def subscribe(client: Client) -> None:
        nonlocal connections
        connections += 1
        client.subscribe(address.path)

    def answered(client: Client, data: Any, mid: int, reasons: Any, properties: Any) -> None:
        if reasons[0].is_failure:
            inbox.close(address.fault("the broker refuses this topic to this user", "forbidden"))
        else:
            status.up("Reading")

    def received(client: Client, data: Any, message: MQTTMessage) -> None:
        payload = bytes(message.payload)
        # A retained message is old, and an estimate may be this feed's own.
        if (message.retain and connections > 1) or home_assistant.is_own(message.topic, payload):
            return
        parts = message.topic.split("/")
        sender = [part for k, part in enumerate(parts) if levels[min(k, len(levels) - 1)] in ("+", "#")]
        at = math.nan if message.retain else time.time()
        inbox.put(Arrival(whole_lines(payload), at, message.topic, "/".join(sender)))

    connection = _Connection(address, status, subscribe)
    connection.client.on_message, connection.client.on_subscribe = received, answered
    connection.open()
    try:
        yield
    finally:
        connection.close()


class MqttSink:
    """Publishes each estimate at PREFIX/TARGET, and tells Home Assistant of each target.

    While the broker is away, up to `MOST_UNSENT` estimates wait. Beyond that a live feed drops them.
    """

    def __init__(self, address: Address, status: Status, live: bool) -> None:
        self._prefix = address.path.strip("/") or "navfilter"
        self._discovery = address.settings.get("discovery", ["homeassistant"])[-1].strip("/")
        if re.search("[+#\0]", self._prefix + self._discovery):
            raise address.fault("a topic to publish at cannot hold + or #")
        self._address, self._status, self._live = address, status, live
        self._every = address.number("every", 0)
        self._sent: dict[str, float] = {}
        self._announced: set[str] = set()
        self._unsent, self._dropped, self._changed = 0, 0, threading.Condition()
        self._connection = _Connection(address, status, self._connected)
        self._connection.client.on_publish = self._delivered
        self._connection.open()

    def send(self, model: Model, target: str, estimate: dict[str, Any]) -> None:
        """Publish one estimate, unless `every` holds it back. One with an event always goes."""
        if 0 <= estimate["t"] - self._sent.get(target, -math.inf) < self._every and not estimate.get(
            "events"
        ):
            return
        if len(self._sent) > _MOST_TARGETS:
            self._sent.clear()
            self._announced.clear()
        self._sent[target] = estimate["t"]
        topic = f"{self._prefix}/{topic_level(target)}"
        if self._discovery not in ("", "off") and target not in self._announced:
            self._announced.add(target)
            for path, config in home_assistant.configurations(model, target, topic):
                self._publish(f"{self._discovery}/{path}", config, retain=True)
        self._publish(topic, {"type": "estimate", "target": target, **estimate})

    def close(self) -> None:
        """Wait until all is delivered, or nothing has been for a while."""
        with self._changed:
            while self._unsent and self._changed.wait(_PATIENCE):
                pass
        self._connection.close()
        if lost := self._unsent + self._dropped:
            raise self._address.fault(f"{lost:,} messages did not reach the broker", "unreachable")

    def _connected(self, client: Client) -> None:
        self._announced = set()  # the broker may have lost what it had retained
        self._status.up("Publishing to")

    def _delivered(self, *_: Any) -> None:
        with self._changed:
            self._unsent -= 1
            self._changed.notify_all()

    def _publish(self, topic: str, document: dict[str, Any], retain: bool = False) -> None:
        with self._changed:
            patience = 0 if self._live or self._dropped else _PATIENCE
            if not self._changed.wait_for(lambda: self._unsent < MOST_UNSENT, patience):
                self._dropped += 1
                if self._dropped == 1:
                    self._status.warn(
                        f"{MOST_UNSENT:,} messages wait for the broker, so newer ones are dropped"
                    )
                return
            self._unsent += 1
        self._connection.client.publish(topic, orjson.dumps(document), qos=1, retain=retain)
