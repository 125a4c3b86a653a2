"""What every route needs: the service and the caller, a bounded body, and replies."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any

import orjson
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from navfilter.app import wire
from navfilter.app.api.guard import Caller
from navfilter.app.limits import estimate_bytes
from navfilter.app.service import Service
from navfilter.app.sessions import Session, pace
from navfilter.app.settings import Settings
from navfilter.filters import Model
from navfilter.filters.limits import MAX_OBSERVATIONS

JSON = "application/json"


def service_of(connection: HTTPConnection) -> Service:
    """The service that this request has reached."""
    service: Service = connection.app.state.service
    return service


def caller_of(connection: HTTPConnection) -> Caller:
    """Whose key the request carries."""
    caller: Caller = connection.state.caller
    return caller


def open_session(connection: HTTPConnection, id: str) -> AbstractAsyncContextManager[Session]:
    """The caller's session, kept in memory for the length of the block."""
    return service_of(connection).sessions.open(caller_of(connection).owner, id)


async def read_body(request: Request, limit: str) -> list[bytes]:
    """The body in chunks, refused as soon as it is known to be past the setting named `limit`."""
    settings = service_of(request).settings
    most, declared = getattr(settings, limit), request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > most:
        raise settings.refusal(limit, f"the body has {int(declared):,} bytes")
    chunks, size, loop = [], 0, asyncio.get_running_loop()
    try:
        async with asyncio.timeout(settings.body_timeout_seconds) as patience:
            async for chunk in request.stream():
                size += len(chunk)
                if size > most:
                    raise settings.refusal(limit, f"the body has at least {size:,} bytes")
                chunks.append(chunk)
                patience.reschedule(loop.time() + settings.body_timeout_seconds)
    except TimeoutError:
        raise settings.refusal("body_timeout_seconds", "the body stopped arriving", "timeout") from None
    return chunks


async def decode_epochs(data: bytes, model: Model, settings: Settings) -> Any:
    """One epoch or a list, unless there are too many or their answer would be too long."""
    if data.startswith(b"{"):
        return wire.decode(data, settings)
    pieces = wire.decode_in_pieces(data, settings)
    epochs = next(pieces)
    if not isinstance(epochs, list):
        return epochs
    while len(epochs) <= settings.max_epochs and (more := next(pieces, None)):
        epochs += more
        await pace()
    if len(epochs) > settings.max_epochs:
        raise settings.refusal("max_epochs", "there are too many epochs in one array, so send it in parts")
    # Each observation brings at least one comma.
    size = len(epochs) * estimate_bytes(model, min(data.count(b",") / max(len(epochs), 1), MAX_OBSERVATIONS))
    if size > settings.max_reply_bytes:
        finding = f"the answer to {len(epochs):,} epochs could take {size:,} bytes, so send them in parts"
        raise settings.refusal("max_reply_bytes", finding)
    return epochs


def json_response(document: object, status: int = 200) -> Response:
    """A response with this document, which may hold numpy arrays."""
    return Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, media_type=JSON)


class Chunks(StreamingResponse):
    """A long body, sent a chunk at a time. `holding` is closed once it has gone, or failed to."""

    def __init__(self, chunks: list[bytes], media_type: str, holding: ExitStack | None = None) -> None:
        async def paced() -> AsyncIterator[bytes]:
            chunks.reverse()
            while chunks:
                yield chunks.pop()
                await pace()

        super().__init__(
            paced(), headers={"Content-Length": str(sum(map(len, chunks)))}, media_type=media_type
        )
        self._holding = holding or ExitStack()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._holding:
            await super().__call__(scope, receive, send)


def estimates_response(parts: Iterable[bytes], **rest: object) -> Response:
    """`{"estimates": [...], **rest}`, from parts that each hold some estimates with commas between them."""
    opening, _, closing = orjson.dumps({"estimates": [], **rest}).partition(b"[")
    chunks = [opening + b"[", *[chunk for part in parts for chunk in (b",", part)][1:], closing]
    return Chunks(chunks, JSON) if len(chunks) > 16 else Response(b"".join(chunks), media_type=JSON)
