"""Reaching a server: one HTTP request, one socket, and the error when either is refused."""

from __future__ import annotations

import asyncio
import http.client
import os
import random
import time
from collections.abc import Mapping
from contextlib import closing
from typing import Any, TypeAlias
from urllib.parse import quote, urlencode, urlsplit

import orjson
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

Json: TypeAlias = dict[str, Any]

# Faults that may end by themselves, so that a request is worth sending again.
TRANSIENT = frozenset(
    [
        "unreachable",
        "commit_unknown",
        "storage_full",
        "store_unavailable",
        "too_many_connections",
        "write_conflict",
    ]
)
_DELETED = 4404
_OPEN_SECONDS = 90  # the server may be compiling a form, or waiting out an election
_ANSWER_SECONDS = 900  # longer than the server lets a job run


class ServiceError(Exception):
    """The server's refusal, with its `code`, `message`, `path` and `seq`, and the HTTP `status` if any.

    The code is `unreachable` when there was no answer.
    """

    def __init__(
        self,
        code: str,
        message: str,
        path: str | None = None,
        seq: int | None = None,
        status: int | None = None,
    ) -> None:
        super().__init__(code, message, path, seq, status)
        self.code, self.message, self.path, self.seq, self.status = code, message, path, seq, status

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


def refusal(error: Json, status: int | None = None) -> ServiceError:
    """The server's error object as an exception."""
    return ServiceError(error["code"], error["message"], error.get("path"), error.get("seq"), status)


def history_lost(held: int, known: int, target: str | None = None) -> ServiceError:
    """The error for a server that ends at seq `held`, though it had reached `known`."""
    whose = "" if target is None else f" of target {target!r}"
    return ServiceError(
        "history_lost",
        f"the server had answered up to seq {known}{whose} and now ends at {held}: a backup was restored, or the "
        f"id was deleted and used again. Open it anew, and go on from seq {held + 1}",
        seq=held,
    )


def _http_refusal(status: int, body: bytes) -> ServiceError:
    try:
        return refusal(orjson.loads(body), status)
    except (ValueError, KeyError, TypeError):  # a proxy's page, or some other server's
        code = "unreachable" if status in (502, 503, 504) else "bad_reply"
        return ServiceError(code, f"the answer is HTTP {status}, and not from navfilter", status=status)


def _plain(value: Any) -> Any:
    """What orjson does not know by itself: a `filters.Model`, any mapping, and a view into an array."""
    if isinstance(value, Mapping):
        return dict(value)
    return value.to_dict() if hasattr(value, "to_dict") else value.tolist()


def encode(document: object) -> bytes:
    """A model or epochs as JSON."""
    return orjson.dumps(document, _plain, orjson.OPT_SERIALIZE_NUMPY)


def session_path(id: str, rest: str = "", fleet: bool = False) -> str:
    """The path of a session's route, or of a fleet's."""
    return f"/v1/{'fleets' if fleet else 'sessions'}/{quote(id, safe='')}{rest}"


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc  # following one could take the key elsewhere


class Endpoint:
    """A server's address and key. `retry_for` is how many seconds a broken socket is tried again."""

    def __init__(self, url: str, key: str | None, retry_for: float) -> None:
        try:
            address = urlsplit(url if "://" in url else f"http://{url}")
            usable = (
                address.scheme in ("http", "https", "ws", "wss") and address.hostname and address.port != 0
            )
        except ValueError:
            usable = False
        if not usable or address.username or address.query:
            raise ServiceError("bad_url", "the URL should look like http://127.0.0.1:8000, with no key in it")
        key = (key or os.environ.get("NAVFILTER_API_KEY", "")).strip()
        if not (key.isascii() and key.isprintable()):
            raise ServiceError("bad_key", "an API key is printable ASCII")
        self.retry_for = retry_for
        self._secure = address.scheme in ("https", "wss")
        self._host = address.netloc
        self._root = address.path.rstrip("/")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}

    def request(self, method: str, path: str, body: bytes | None = None, **query: Any) -> bytes:
        """The body of the answer. A refusal raises `ServiceError`."""
        kind = http.client.HTTPSConnection if self._secure else http.client.HTTPConnection
        headers = {**self._headers, "Content-Type": "application/json"}
        try:
            with closing(kind(self._host, timeout=_ANSWER_SECONDS)) as connection:
                connection.request(method, self._target(path, query), body, headers)
                response = connection.getresponse()
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise self.lost(error) from None
        if response.status >= 300:
            raise _http_refusal(response.status, content)
        return content

    async def socket(self, path: str, **query: Any) -> tuple[ClientConnection, Json]:
        """An open socket and its hello."""
        url = f"{'wss' if self._secure else 'ws'}://{self._host}{self._target(path, query)}"
        try:
            connection = await _Connect(
                url,
                additional_headers=self._headers,
                compression=None,
                max_size=None,
                proxy=None,
                open_timeout=_OPEN_SECONDS,
                close_timeout=2,
            )
            return connection, orjson.loads(await connection.recv(decode=False))
        except InvalidStatus as error:
            raise _http_refusal(error.response.status_code, bytes(error.response.body)) from None
        except (OSError, WebSocketException) as error:
            raise self.lost(error) from None

    def lost(self, cause: Exception) -> ServiceError:
        """The error for a connection that has failed or closed."""
        if isinstance(cause, ConnectionClosed) and cause.rcvd and cause.rcvd.code in (_DELETED, 1009):
            return ServiceError(
                "not_found" if cause.rcvd.code == _DELETED else "too_large", cause.rcvd.reason
            )
        hint = "; is `navfilter serve` running?" if isinstance(cause, ConnectionRefusedError) else ""
        return ServiceError("unreachable", f"no answer from {self._host}: {cause or 'timed out'}{hint}")

    def _target(self, path: str, query: Mapping[str, Any]) -> str:
        given = {name: value for name, value in query.items() if value is not None}
        if not isinstance(given.get("fields", ""), str):
            given["fields"] = ",".join(given["fields"])
        return f"{self._root}{path}?{urlencode(given)}".rstrip("?")


class Backoff:
    """Waits between attempts, and gives up once faults have lasted for `seconds` with no progress."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: float | None = None

    def progress(self) -> None:
        """Note that something has worked, so that the next fault starts a new wait."""
        self._since = None

    async def wait(self, fault: ServiceError) -> None:
        """Pause before another attempt, or raise `fault` if there is to be none."""
        now = time.monotonic()
        self._since = self._since or now
        if fault.code not in TRANSIENT or now - self._since >= self._seconds:
            raise fault
        await asyncio.sleep(min(0.05 + (now - self._since) / 4, 1) * random.uniform(0.5, 1))
