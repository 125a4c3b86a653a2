"""The connection to NATS. It reconnects for as long as the node runs."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeAlias
from urllib.parse import unquote, urlsplit

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error

from navfilter.app.stores.protocol import StoreError

logger = logging.getLogger(__name__)

PATIENCE = 15.0  # seconds for which an outage is waited out; an election takes up to 10
_OLDEST = (2, 11)  # for reading messages in batches

_Listener: TypeAlias = tuple[str, Callable[[Msg], Awaitable[None]]]


def unavailable(message: str) -> StoreError:
    """The error for a store that cannot be reached."""
    return StoreError("store_unavailable", message)


def parse(address: str) -> tuple[list[str], dict[str, Any]]:
    """The servers, and apart from them the credentials, which hold for all and must reach no message."""
    servers: list[str] = []
    credentials: dict[str, Any] = {}
    for place, entry in enumerate(filter(None, map(str.strip, address.split(","))), 1):
        try:
            url = urlsplit(entry)
            if url.scheme not in ("nats", "tls") or not url.hostname or url.path.strip("/") or url.port == 0:
                raise ValueError
        except ValueError:
            form = "nats://HOST:PORT or tls://HOST:PORT, with USER:PASSWORD@ percent-encoded"
            raise unavailable(f"entry {place} of the store's address should be {form}") from None
        host = f"[{url.hostname}]" if ":" in url.hostname else url.hostname
        servers.append(f"{url.scheme}://{host}:{url.port or 4222}")
        if url.password is not None:
            credentials = {"user": unquote(url.username or ""), "password": unquote(url.password)}
        elif url.username:
            credentials = {"token": unquote(url.username)}
    if not servers:
        raise unavailable("the store's address names no server; give nats://HOST:PORT")
    return servers, credentials


class Connection:
    def __init__(self, address: str) -> None:
        self.client = Client()
        self.on_return: Callable[[], None] = lambda: None
        self._servers, self._credentials = parse(address)
        self._listeners: dict[_Listener, Subscription | None] = {}
        self._fault = "no answer"
        self._quiet_until = 0.0
        self._starting: asyncio.Timeout | None = None
        self._renewal: asyncio.Task[None] | None = None
        self._closing = False

    async def open(self) -> None:
        """Connect, or raise once `PATIENCE` has passed."""
        try:
            async with asyncio.timeout(PATIENCE) as self._starting:
                await self._connect()
        except (TimeoutError, OSError, Error):
            raise unavailable(
                f"cannot connect to NATS at {', '.join(self._servers)}: {self._fault}"
            ) from None
        finally:
            self._starting = None
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST:
            needed = ".".join(map(str, _OLDEST))
            raise unavailable(
                f"nats-server {version.major}.{version.minor} is too old; use {needed} or later"
            )

    @asynccontextmanager
    async def listening(self, subject: str, notify: Callable[[], None]) -> AsyncIterator[None]:
        """Within the block, call `notify` for each message on the subject."""

        async def heard(_: Msg) -> None:
            notify()

        listener = subject, heard
        self._listeners[listener] = None
        try:
            await self._subscribe(listener)
            yield
        finally:
            if subscription := self._listeners.pop(listener):
                with suppress(Error):
                    await subscription.unsubscribe()

    async def close(self) -> None:
        """Disconnect for good."""
        self._closing = True
        if self._renewal:
            self._renewal.cancel()
        with suppress(TimeoutError, OSError, Error, AttributeError):  # nats-py 2.10, if it never connected
            async with asyncio.timeout(2):
                await self.client.close()

    async def _connect(self) -> None:
        await self.client.connect(
            self._servers,
            name="navfilter",
            error_cb=self._failed,
            reconnected_cb=self._returned,
            closed_cb=self._closed,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            flush_timeout=2,
            ping_interval=1,  # a server that has frozen, or lost its network, is left after 5 s
            max_outstanding_pings=4,
            **self._credentials,
        )

    async def _subscribe(self, listener: _Listener) -> None:
        with suppress(Error):  # the client is closed, and its successor will subscribe
            self._listeners[listener] = await self.client.subscribe(listener[0], cb=listener[1])

    async def _failed(self, error: Exception) -> None:
        fault = str(error).removeprefix("nats: ") or "timed out"
        if self._starting and not self._starting.expired() and "authorization" in fault.lower():
            self._starting.reschedule(0)  # waiting does not mend a password
        elif time.monotonic() > self._quiet_until and not self._closing:
            logger.warning("the connection to NATS has failed (%s); trying again", fault)
            self._quiet_until = time.monotonic() + 60
        self._fault = fault

    async def _returned(self) -> None:
        logger.info("connected to NATS again")
        self._quiet_until = 0.0
        self.on_return()

    async def _closed(self) -> None:
        """The client reconnects by itself, but not if the server has sent it away with an error."""
        if not self._closing and not self._starting:
            await self._failed(self.client.last_error or Error())
            self._renewal = asyncio.create_task(self._renew())

    async def _renew(self) -> None:
        await asyncio.sleep(1)
        self.client = Client()
        await self._connect()
        for listener in list(self._listeners):
            if listener in self._listeners:
                await self._subscribe(listener)
        await self._returned()
