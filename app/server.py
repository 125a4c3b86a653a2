"""The application put together, and the server that runs it."""

from __future__ import annotations

import asyncio
import errno
import ipaddress
import logging
import signal
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.metadata import version

import uvicorn
from fastapi import FastAPI

from navfilter.app import console, logs
from navfilter.app.api import ROUTERS, errors, openapi
from navfilter.app.api.guard import Cors, Guard, origins_of
from navfilter.app.api.heads import BoundedHeads
from navfilter.app.api.transport import socket_protocol
from navfilter.app.service import Service
from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError

logger = logging.getLogger(__name__)

_DESCRIPTION = """\
Stream epochs in; get state, gain and covariance back.

OpenAPI cannot describe WebSockets, so their messages are among the schemas. `/v1/sessions/{id}/stream` takes
`StreamRequest` and sends `StreamMessage`; `/v1/sessions/{id}/watch` sends `WatchMessage`. Under `/v1/fleets/{id}` they
are `FleetStreamRequest`, `FleetStreamMessage` and `FleetWatchMessage`.
"""
_DEAD_PEER_SECONDS = 120
_CLOSE_SECONDS = 3


def create_app(service: Service) -> FastAPI:
    """The ASGI application: routes, the console and the guard."""
    app = FastAPI(
        title="navfilter",
        version=version("navfilter"),
        description=_DESCRIPTION,
        openapi_url=None,  # which also turns off FastAPI's own pages, since they load from a CDN
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.add_route("/openapi.json", openapi.serve, include_in_schema=False)
    errors.install(app)
    for router in ROUTERS:
        app.include_router(router)
    console.mount(app)
    app.add_middleware(Guard, settings=service.settings)
    if origins := origins_of(service.settings):
        app.add_middleware(Cors, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    return app


def listen(settings: Settings) -> socket.socket:
    """The listening socket. Beyond loopback it needs keys, or the operator's word."""
    where = f"{settings.host}:{settings.port}"
    try:
        found = socket.getaddrinfo(
            settings.host or None, settings.port, 0, socket.SOCK_STREAM, 0, socket.AI_PASSIVE
        )
        family, _, _, _, address = min(found)  # IPv4 first, where a name has both
        if not (ipaddress.ip_address(address[0]).is_loopback or settings.api_keys or settings.insecure):
            cure = "set NAVFILTER_API_KEYS=owner:secret, or pass --insecure on a network that you trust"
            raise FilterError(
                "no_keys", f"without API keys, anyone who reaches {where} has full access; {cure}"
            )
        listener = socket.create_server(address, family=family, backlog=4096)
    except (OSError, UnicodeError) as error:
        taken = getattr(error, "errno", None) == errno.EADDRINUSE
        cause = "the port is in use; choose another with --port" if taken else error
        raise FilterError("cannot_listen", f"cannot listen on {where}: {cause}") from None
    # Connections inherit this. It drops a peer that has vanished, or has long since stopped reading.
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        with suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _DEAD_PEER_SECONDS)
    return listener


def url_of(listener: socket.socket) -> str:
    """Where a client on this machine finds the server."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def serve(
    settings: Settings, listener: socket.socket, companion: Callable[[], Awaitable[bool]] | None = None
) -> None:
    """Serve until SIGTERM or Ctrl-C. `companion` runs once the server is ready; True from it stops it too."""
    logs.configure(settings)
    for warning in Settings.misspelt():
        logger.warning("%s", warning)
    _allow_many_files()
    # How long the event loop waits for the GIL while a thread filters. The wait starts again whenever numpy
    # lets the GIL go and takes it back, so with a longer one the loop can be kept out for 100 ms or more.
    sys.setswitchinterval(0.0001)
    with listener, asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(_serve(settings, listener, companion))


async def _serve(
    settings: Settings, listener: socket.socket, companion: Callable[[], Awaitable[bool]] | None
) -> None:
    async with Service.running(settings) as service:
        server = _Server(service)

        def stop(*_: object) -> None:
            server.should_exit = True

        async def accompany() -> None:
            await service.ready.wait()
            leave = True
            try:
                leave = companion is not None and await companion()
            finally:
                if leave:
                    stop()

        # uvicorn passes a signal on when it has finished, and the store has yet to close by then.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
        if server.config.ws == "auto" and hasattr(socket, "TCP_NOTSENT_LOWAT"):
            # Plain ASGI sees only whether a send returns, so the kernel must not take megabytes at a time.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 16)
        logger.info("listening on %s", url_of(listener))
        beside = asyncio.create_task(accompany())
        await server.serve([listener])
        if not beside.cancel():
            beside.result()
    logger.info("stopped; every answered epoch is stored")
    # A thread that is compiling cannot be stopped, and is not worth waiting for.
    if not service.ready.is_set():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


class _Server(uvicorn.Server):
    def __init__(self, service: Service) -> None:
        super().__init__(_configuration(create_app(service), service.settings))
        self._service = service

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Close each WebSocket by a handshake. Dropped while its peer writes, it would lose its close frame."""
        for server in self.servers:
            server.close()
        for leave in list(self._service.sockets):
            leave()
        connections = self.server_state.connections
        for _ in range(50 * _CLOSE_SECONDS):
            if self.force_exit or all(isinstance(each, BoundedHeads) for each in connections):
                break
            await asyncio.sleep(0.02)
        await super().shutdown(sockets)


def _configuration(app: FastAPI, settings: Settings) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        backlog=4096,
        timeout_graceful_shutdown=5,
        http=BoundedHeads.under(settings),
        ws=socket_protocol(settings.plain_asgi),
        ws_max_size=2 * settings.max_frame_bytes,  # a frame a little too long gets an error, not a close
        ws_per_message_deflate=False,
        ws_ping_timeout=None,  # a pong waits behind a fast writer's epochs; TCP finds the dead peers
    )


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:  # it does not exist for Windows
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _allow_many_files() -> None:
    """Each connection is a file, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            most = 65536 if hard == resource.RLIM_INFINITY else hard
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
