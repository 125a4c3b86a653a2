"""What every route needs: the service and the caller, a bounded body, and replies."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, ExitStack
from typing import Any

import orjson
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from navfilter.app import wire
from navfilter.app.api.guard import Caller
from navfilter.app.fleets import Fleet
from navfilter.app.limits import estimate_bytes
from navfilter.app.service import Service
from navfilter.app.sessions import Session, pace
from navfilter.app.sessions.arrival import Arrival, stamp
from navfilter.app.settings import Settings
from navfilter.filters import Model
from navfilter.filters.limits import MAX_OBSERVATIONS

JSON = "application/json"

_RESERVE_SECONDS = 30
_PART_BYTES = 1 << 18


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


def open_fleet(connection: HTTPConnection, id: str) -> AbstractAsyncContextManager[Fleet]:
    """The caller's fleet, kept in memory for the length of the block."""
    return service_of(connection).fleets.open(caller_of(connection).owner, id)


def admission(request: Request) -> AbstractContextManager[None]:
    """A place in the caller's queue of heavy jobs."""
    return service_of(request).jobs.admission(caller_of(request).owner)


async def reserve(request: Request, size: int) -> AbstractContextManager[object]:
    """Memory for a reply of about that size. The request is refused if none comes free soon."""
    service = service_of(request)
    try:
        async with asyncio.timeout(_RESERVE_SECONDS):
            return await service.pending.reserve(caller_of(request).owner, size)
    except TimeoutError:
        finding = "too many large replies are waiting to be read, so try again shortly"
        raise service.settings.refusal("max_pending_bytes", finding, "busy") from None


async def stream_body(request: Request) -> AsyncIterator[bytes]:
    """The body as it arrives, unless it pauses for too long."""
    settings, chunks = service_of(request).settings, request.stream()
    while True:
        try:
            async with asyncio.timeout(settings.body_timeout_seconds):
                chunk = await anext(chunks, None)
        except TimeoutError:
            raise settings.refusal("body_timeout_seconds", "the body stopped arriving", "timeout") from None
        if chunk is None:
            return
        yield chunk


async def read_body(request: Request, limit: str) -> list[bytes]:
    """The body in chunks, refused as soon as it is known to be past the setting named `limit`."""
    settings = service_of(request).settings
    most, declared = getattr(settings, limit), request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > most:
        raise settings.refusal(limit, f"the body has {int(declared):,} bytes")
    chunks, size = [], 0
    async for chunk in stream_body(request):
        size += len(chunk)
        if size > most:
            raise settings.refusal(limit, f"the body has at least {size:,} bytes")
        chunks.append(chunk)
    return chunks


def answer_bytes(data: bytes, count: int, model: Model) -> int:
    """About how long the answer is to a frame of `count` epochs. Each observation brings at least one comma."""
    return count * estimate_bytes(model, min(data.count(b",") / max(count, 1), MAX_OBSERVATIONS))


def memory_for(data: bytes, model: Model) -> int:
    """About how many bytes a frame takes from its decoding until it is answered."""
    return 10 * len(data) + answer_bytes(data, data.count(b'"t"'), model)


def decode_epoch(data: bytes, arrived: float, settings: Settings) -> Any:
    """A frame that holds one object."""
    epoch = wire.decode_one(data, settings)
    if epoch.get("t") == "now":
        epoch["t"] = Arrival(arrived)
    return epoch


async def decode_epochs(data: bytes, arrived: float, model: Model, settings: Settings) -> Any:
    """One epoch or a list, unless there are too many or their answer would be too long."""
    if data[:64].lstrip().startswith(b"{"):
        return decode_epoch(data, arrived, settings)
    epochs = []
    for number, piece in enumerate(wire.decode_in_pieces(data, settings)):
        if not isinstance(piece, list):
            return piece
        epochs += piece
        if len(epochs) > settings.max_epochs:
            raise settings.refusal(
                "max_epochs", "there are too many epochs in one array, so send it in parts"
            )
        if number:
            await pace()
    if (size := answer_bytes(data, len(epochs), model)) > settings.max_reply_bytes:
        finding = f"the answer to {len(epochs):,} epochs could take {size:,} bytes, so send them in parts"
        raise settings.refusal("max_reply_bytes", finding)
    if b'"now"' in data:
        stamp(epochs, arrived)
    return epochs


async def joined(items: list[bytes]) -> list[bytes]:
    """The items in parts, with commas between those of a part. `items` is emptied, so memory does not double."""
    parts = []
    while items:
        count = max(1, min(1024, _PART_BYTES // len(items[-1])))
        parts.append(b",".join(items[-count:]))
        del items[-count:]
        if items:
            await pace()
    return parts[::-1]


def separated(parts: Iterable[bytes]) -> list[bytes]:
    """The parts, with a comma as a further part between each two."""
    return [chunk for part in parts for chunk in (b",", part)][1:]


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


def list_response(key: str, parts: Iterable[bytes], place: ExitStack, **rest: object) -> Response:
    """`{key: [...], **rest}`, from parts as `joined` makes them. A long one takes over what `place` holds."""
    opening, _, closing = orjson.dumps({key: [], **rest}).partition(b"[")
    chunks = [opening + b"[", *separated(parts), closing]
    if sum(map(len, chunks)) > _PART_BYTES:
        return Chunks(chunks, JSON, place.pop_all())
    return Response(b"".join(chunks), media_type=JSON)
