"""Where estimates go: an MQTT broker, or NMEA over TCP or UDP."""

from __future__ import annotations

import socket
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol

from navfilter.app.formats.heights import Geoid
from navfilter.app.links.address import Address
from navfilter.app.links.sentences import sentences
from navfilter.app.links.sources import bound
from navfilter.app.links.status import Status
from navfilter.filters.errors import quote

if TYPE_CHECKING:
    from navfilter.filters import Model

SCHEMES = {"mqtt": ("discovery", "every"), "mqtts": ("discovery", "every"), "nmea+tcp": (), "nmea+udp": ()}
MOST_CLIENTS = 64


class Sink(Protocol):
    """A link that takes estimates."""

    def send(self, model: Model, target: str, estimate: dict[str, Any]) -> None:
        """Pass on one whole estimate."""

    def close(self) -> None:
        """End the link. It raises if estimates were lost."""


def open_sink(address: Address, status: Status, geoid: Callable[[], Geoid], live: bool) -> Sink:
    """The sink at this address. `geoid` gives what the source has said of the geoid."""
    if address.scheme.startswith("mqtt"):
        from navfilter.app.links.mqtt import MqttSink

        return MqttSink(address, status, live)
    port = (_Listener if address.scheme == "nmea+tcp" else _Datagrams)(address, status)
    return _NmeaSink(port, status, geoid)


def check_model(address: Address, model: Model) -> None:
    """Refuse NMEA for a model that is not on the Earth."""
    if address.scheme.startswith("nmea") and model.frame == "local":
        cure = 'give the model its "frame" (geodetic, ecef or an EPSG code), or use mqtt://'
        raise address.fault(
            f"NMEA holds latitudes and longitudes, and the frame is local; {cure}", "wrong_frame"
        )


class _NmeaSink:
    """NMEA tells of one vessel, so it has the first target that is heard."""

    def __init__(self, port: _Listener | _Datagrams, status: Status, geoid: Callable[[], Geoid]) -> None:
        self._port, self._status, self._geoid = port, status, geoid
        self._target: str | None = None
        self._warned = False

    def send(self, model: Model, target: str, estimate: dict[str, Any]) -> None:
        self._target = self._target or target
        if target == self._target:
            self._port.write(sentences(model, estimate, self._geoid()))
        elif not self._warned:
            self._warned = True
            self._status.warn(
                f"NMEA has room for one target, and gets {quote(self._target)}; choose with --only"
            )

    def close(self) -> None:
        self._port.close()


class _Listener:
    """A TCP server. A client that falls behind by more than its socket's buffer is disconnected."""

    def __init__(self, address: Address, status: Status) -> None:
        self._server = bound(address, socket.SOCK_STREAM)
        self._server.setblocking(False)
        self._clients: list[socket.socket] = []
        status.up("Serving NMEA at")

    def write(self, data: bytes) -> None:
        with suppress(OSError):  # no more clients are waiting
            while len(self._clients) < MOST_CLIENTS:
                client = self._server.accept()[0]
                client.setblocking(False)
                self._clients.append(client)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for client in list(self._clients):
            with suppress(OSError):
                client.recv(1 << 16)  # what a client says is not used, but must not fill the buffer
            with suppress(OSError):
                if client.send(data) == len(data):
                    continue
            self._clients.remove(client)
            client.close()

    def close(self) -> None:
        for each in (*self._clients, self._server):
            each.close()


class _Datagrams:
    """A datagram for each sentence, to one host or to a broadcast address."""

    def __init__(self, address: Address, status: Status) -> None:
        try:
            family, *_, place = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)[0]
        except (OSError, UnicodeError):
            raise address.fault("there is no such host", "unreachable") from None
        self._socket, self._place, self._status = socket.socket(family, socket.SOCK_DGRAM), place, status
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)

    def write(self, data: bytes) -> None:
        try:
            for sentence in data.splitlines(keepends=True):
                self._socket.sendto(sentence, self._place)
            self._status.up("Sending NMEA to")
        except OSError as error:
            self._status.down(error)

    def close(self) -> None:
        self._socket.close()
