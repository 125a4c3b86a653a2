"""What the routes of sessions and of fleets do alike."""

import asyncio
import re
from collections.abc import Callable
from contextlib import ExitStack, aclosing
from typing import Any, TypeVar, cast

import orjson
from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from navfilter.app import wire
from navfilter.app.api.errors import error_response, error_text
from navfilter.app.api.exchange import (
    caller_of,
    decode_epochs,
    joined,
    json_response,
    list_response,
    memory_for,
    read_body,
    reserve,
    service_of,
)
from navfilter.app.api.queries import Ahead, Listing, Paging
from navfilter.app.api.refiltering import refiltered
from navfilter.app.limits import estimate_bytes, parse_model
from navfilter.app.sessions import Fields, LiveLog, Registry, Series, archive, pace
from navfilter.app.sessions.arrival import Arrival, now
from navfilter.app.sessions.basis import SMALL_MODEL
from navfilter.app.sessions.run import Columns
from navfilter.app.stores import Header
from navfilter.filters import FilterError, Model, Track

T = TypeVar("T")

JSON_LINES = "application/x-ndjson"
PAGE_BYTES = 1 << 26
_PAGE = 1000


def entry(header: Header, model: Model, seq: int) -> dict[str, Any]:
    """A session or a fleet as it is listed."""
    return {"id": header.id, "name": model.name, "seq": seq, "created": header.created / 1e9}


def description(live: LiveLog[Any], seq: int, status: int, **more: object) -> Response:
    """A session or a fleet, with its model."""
    model = live.model
    return json_response(
        {**entry(live.header, model, seq), "model": model.to_dict(), "states": model.states, **more}, status
    )


def located(response: Response, path: str) -> Response:
    """The response, with where to find what it has created."""
    if response.status_code == 201:
        response.headers["Location"] = path
    return response


async def read_document(request: Request, use: Callable[[Any], T]) -> T:
    """`use` of a body that is a model, or a part of one."""
    settings, body = service_of(request).settings, b"".join(await read_body(request, "max_frame_bytes"))

    def parse() -> T:
        return use(wire.decode_one(body, settings))

    return parse() if len(body) < SMALL_MODEL else await asyncio.to_thread(parse)


async def create(request: Request, registry: Registry[Any], id: str | None) -> tuple[str, int]:
    """Create it from the model in the body. Returns its id, and the status to answer with."""
    model = await read_document(request, lambda document: parse_model(document, service_of(request).settings))
    id, new = await registry.create(caller_of(request).owner, id, model)
    return id, 201 if new else 200


async def patch(request: Request, registry: Registry[Any], id: str) -> None:
    """Change its model by the merge patch in the body."""
    async with registry.open(caller_of(request).owner, id) as live:
        changes = await read_document(request, lambda document: document)
        await live.patch(changes, service_of(request).compiler.ensure)


async def listing(request: Request, registry: Registry[Any], query: Listing) -> Response:
    """A page of the caller's own."""
    found = await registry.page(caller_of(request).owner, query.after, query.limit + 1)
    entries, models = [], {}
    for header, seq in found[: query.limit]:
        models[header.model] = await registry.model(header)  # held, so that equal models are parsed once
        entries.append(entry(header, models[header.model], seq))
        await pace()
    return json_response(
        {f"{registry.kind}s": entries, "next": entries[-1]["id"] if found[query.limit :] else None}
    )


async def post_epochs(request: Request, live: LiveLog[Any], fields: Fields) -> Response:
    """Add the array of epochs in the body, all or none."""
    body, arrived = b"".join(await read_body(request, "max_frame_bytes")), now()
    with ExitStack() as place:
        place.enter_context(await reserve(request, memory_for(body, live.model)))
        epochs = await decode_epochs(body, arrived, live.model, service_of(request).settings)
        if not isinstance(epochs, list):
            raise FilterError("bad_epoch", 'the body should be an array of epochs, such as [{"t": 0}]')
        try:
            replies = await live.submit(epochs, fields, atomic=True)
        except FilterError as error:
            return error_response(error, None if error.index is None else epochs[error.index])
        for index, reply in enumerate(replies):
            if isinstance(reply, FilterError):  # a duplicate that has no estimate
                replies[index] = error_text(reply, epochs[index])
        return list_response("estimates", await joined(cast(list[bytes], replies)), place)


async def estimates(request: Request, series: Series, query: Paging, target: str | None = None) -> Response:
    """A page of a filter's estimates, each with `target` if one is given."""
    if query.smooth or query.format != "json":
        return await refiltered(request, series, query, target)
    wanted, until = query.limit or _PAGE, series.seq
    room = min(PAGE_BYTES, service_of(request).settings.max_reply_bytes)
    opening = b'{"target":%b,' % orjson.dumps(target)
    with ExitStack() as place:
        likely = min(wanted, max(until - query.after, 0)) * estimate_bytes(series.basis.first, 8)
        place.enter_context(await reserve(request, min(room, likely)))
        parts, following = [], None
        async with aclosing(series.estimates(query.after, until)) as slices:
            async for found in slices:
                run = Columns(0, found[:wanted] if len(found) > wanted else found)
                frames = run.frames(query.kept)
                parts.append(b",".join(frames if target is None else [opening + each[1:] for each in frames]))
                wanted, room = wanted - run.count, room - len(parts[-1])
                if not wanted or room <= 0:
                    following = run.seq if run.seq < until else None
                    break
        return list_response("estimates", parts, place, next=following)


async def summary(track: Track, seq: int) -> dict[str, Any]:
    """In a thread, since the search for a faulty beacon can be slow where there are many."""
    return await asyncio.to_thread(track.copy().summary) if seq else track.summary()


async def prediction(live: LiveLog[Any], series: Series, query: Ahead) -> dict[str, Any]:
    """The estimate at a later time."""
    filter = (await series.current()).copy()
    await series.switch(filter, max(live.edition, filter.edition))
    try:
        t: float | str = Arrival(now()).after(filter.track.t) if query.t == "now" else float(query.t)
    except ValueError:
        t = re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d(:?\d\d)?$)", r"\1+", query.t)  # a bare + reads as a space
    return filter.track.predict(t).to_dicts(query.kept)[0]


def export(live: LiveLog[Any], series: Series) -> Response:
    """A filter's model and epochs, as a file."""
    headers = {"Content-Disposition": f'attachment; filename="{live.header.id}.jsonl"'}
    return StreamingResponse(archive.export(series, live.edition), headers=headers, media_type=JSON_LINES)
