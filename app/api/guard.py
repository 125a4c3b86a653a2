"""Who may do what. Every request and socket passes here before any route, so none can be left open."""

from __future__ import annotations

import base64
import hashlib
import hmac
import ipaddress
import logging
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from navfilter.app import metrics
from navfilter.app.api.errors import error_response
from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError, quote

logger = logging.getLogger(__name__)

_PROBES = ("/healthz", "/readyz")
GUARDED = ("/v1/", "/metrics")
_BURST = 5
_BEARER_PROTOCOL = "bearer."


class Caller(NamedTuple):
    owner: str
    write: bool


_KEYLESS = Caller("local", write=True)  # a key with this owner reaches what was made before there were keys


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()


def _hostname(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _secret(scope: Scope, headers: Headers) -> bytes:
    """From the header or, since a browser cannot set one on a socket, from a subprotocol."""
    scheme, _, secret = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return secret.strip().encode("latin-1")
    for protocol in scope.get("subprotocols", ()):
        if protocol.startswith(_BEARER_PROTOCOL):
            try:
                return base64.urlsafe_b64decode(protocol.removeprefix(_BEARER_PROTOCOL) + "==")
            except ValueError:
                break
    return b""


def origins_of(settings: Settings) -> list[str]:
    """The allowed origins, as a browser writes them. `*` stands for all."""
    return [origin.lower().rstrip("/") for origin in settings.allowed_origins]


class _Refusals:
    """Logs who was refused: of each kind, a few at once and then one a second, with a count of those left out."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._omitted: Counter[str] = Counter()

    def log(self, code: str, headers: Headers, client: Sequence[object] | None) -> None:
        now = time.monotonic()
        due = max(self._due.get(code, 0), now - _BURST)
        if due > now:
            self._omitted[code] += 1
            return
        self._due[code] = due + 1
        fields = {"code": code, "client": client and client[0], "omitted": self._omitted.pop(code, 0)}
        if header := {"bad_origin": "origin", "bad_host": "host"}.get(code):
            fields[header] = headers.get(header, "")[:200]
        logger.warning("refused a request for its %s", header or "key", extra=fields)


_refusals = _Refusals()


class Cors(CORSMiddleware):
    """It answers a browser's preflight before the guard could, so it logs its own refusals."""

    def preflight_response(self, request_headers: Headers) -> Response:
        if not self.is_allowed_origin(request_headers["origin"]):
            _refusals.log("bad_origin", request_headers, None)
        return super().preflight_response(request_headers)


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._settings = settings
        self._keys = [
            (_digest(key.secret.get_secret_value().encode()), Caller(key.owner, key.write))
            for key in settings.api_keys
        ]
        self._hosts = {"localhost", *map(_hostname, [settings.host, *settings.allowed_hosts])} - {""}
        self._origins = origins_of(settings)
        self._connections = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or scope["path"] in _PROBES:
            await self._app(scope, receive, send)
            return
        started = time.perf_counter()

        async def observed(message: Message) -> None:
            if message["type"] != "websocket.send":
                _observe(scope, message, started)
            await send(message)

        try:
            self._admit(scope)
        except FilterError as error:
            if error.code != "too_many_connections":
                _refusals.log(error.code, Headers(scope=scope), scope.get("client"))
            await error_response(error)(scope, receive, observed)
            return
        self._connections += 1
        metrics.CONNECTIONS.inc()
        try:
            await self._app(scope, receive, observed)
        finally:
            self._connections -= 1
            metrics.CONNECTIONS.dec()

    def _admit(self, scope: Scope) -> None:
        headers, path = Headers(scope=scope), scope["path"]
        method = scope.get("method", "SOCKET")
        if not self._keys:
            self._check_host(headers.get("host", ""))
        if "origin" in headers and method not in ("GET", "HEAD"):
            self._check_origin(headers["origin"], headers.get("host", ""))
        if path.startswith(GUARDED):
            caller = scope.setdefault("state", {})["caller"] = self._identify(_secret(scope, headers))
            reads = path.endswith("/watch") if method == "SOCKET" else method in ("GET", "HEAD")
            if not caller.write and not reads and path.startswith(("/v1/sessions", "/v1/fleets")):
                raise FilterError(
                    "read_only", "this key can read and watch sessions and fleets, but not change them"
                )
        if self._connections >= self._settings.max_connections and path != "/metrics":
            finding = "the server has too many open sockets and requests"
            raise self._settings.refusal("max_connections", finding, "too_many_connections")

    def _identify(self, secret: bytes) -> Caller:
        if not self._keys:
            return _KEYLESS
        digest = _digest(secret)
        matches = [caller for known, caller in self._keys if hmac.compare_digest(known, digest)]
        if not matches:
            finding = "the API key is not known" if secret else "an API key is needed"
            raise FilterError("unauthorized", f"{finding}; send `Authorization: Bearer SECRET`")
        return matches[0]

    def _check_host(self, host: str) -> None:
        """A web page can point a name of its own at this machine, but it cannot own an address."""
        name = _hostname(host)
        if name in self._hosts:
            return
        try:
            if ipaddress.ip_address(name).is_loopback or self._settings.insecure:
                return
        except ValueError:
            pass
        cure = "use 127.0.0.1, set NAVFILTER_API_KEYS, or list the name in NAVFILTER_ALLOWED_HOSTS"
        raise FilterError("bad_host", f"a server without keys does not answer as {quote(host)}; {cure}")

    def _check_origin(self, origin: str, host: str) -> None:
        own = (f"http://{host}".lower(), f"https://{host}".lower())
        if "*" not in self._origins and origin.lower() not in (*own, *self._origins):
            cure = "list it in NAVFILTER_ALLOWED_ORIGINS"
            raise FilterError("bad_origin", f"pages from {quote(origin)} may not use this server; {cure}")


def _observe(scope: Scope, message: Message, started: float) -> None:
    """Count and log the start of a response, by route: a raw path or query could hold anything."""
    if message["type"] == "websocket.accept":
        status = 101
    elif message["type"].endswith("response.start"):
        status = message["status"]
        message["headers"] = [*message.get("headers", ()), (b"x-content-type-options", b"nosniff")]
    else:
        return
    route = getattr(scope.get("route"), "path", "")
    metrics.REQUESTS.labels(route, status).inc()
    if logger.isEnabledFor(logging.DEBUG):
        caller = scope.get("state", {}).get("caller")
        fields = {
            "method": scope.get("method", "SOCKET"),
            "route": route,
            "status": status,
            "owner": caller and caller.owner,
            "session": scope.get("path_params", {}).get("id"),
            "ms": round(1000 * (time.perf_counter() - started), 1),
        }
        logger.debug("request", extra=fields)
