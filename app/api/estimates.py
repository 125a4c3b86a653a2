"""Epochs into a session over HTTP, and its estimates out: past, smoothed and predicted."""

import re
from contextlib import ExitStack, aclosing
from typing import Annotated, cast
from urllib.parse import urlencode

import numpy as np
import orjson
from fastapi import APIRouter, Query, Request, Response

from navfilter.app.api import schemas
from navfilter.app.api.errors import error_response
from navfilter.app.api.exchange import (
    decode_epochs,
    estimates_response,
    json_response,
    open_session,
    read_body,
    service_of,
)
from navfilter.app.api.heavy import Reply, respond
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Ahead, Id, Paging, Trimmed
from navfilter.app.api.rendering import FILE_TYPES, check_size, render
from navfilter.app.formats import writers
from navfilter.app.sessions import Session, pace
from navfilter.app.sessions.folding import usable
from navfilter.app.settings import Settings
from navfilter.filters import Epochs, Estimates, FilterError, Model, Track, replay

router = APIRouter(prefix="/v1/sessions/{id}", tags=["estimates"])

_PAGE = 1000
_PAGE_BYTES = 1 << 26


@router.post("/epochs", **documented(list[schemas.Epoch], schemas.Estimates))
async def post_epochs(request: Request, id: Id, query: Annotated[Trimmed, Query()]) -> Response:
    """Add an array of epochs, all or none. The answer leaves once they are on disk."""
    async with open_session(request, id) as session:
        body = b"".join(await read_body(request, "max_frame_bytes"))
        epochs = await decode_epochs(body, session.model, service_of(request).settings)
        if not isinstance(epochs, list):
            raise FilterError("bad_epoch", 'the body should be an array of epochs, such as [{"t": 0}]')
        try:
            replies = await session.submit(epochs, query.kept, atomic=True)
        except FilterError as error:
            return error_response(error, None if error.index is None else epochs[error.index])
    parts, size = [], session.history.slice
    for start in range(0, len(replies), size):
        parts.append(b",".join(cast(list[bytes], replies[start : start + size])))
        await pace()
    return estimates_response(parts)


@router.get("/estimates", **documented(response=schemas.EstimatePage, gives=FILE_TYPES))
async def get_estimates(request: Request, id: Id, query: Annotated[Paging, Query()]) -> Response:
    """The estimates after a seq. `next` is the `after` of the following page, or null on the last."""
    async with open_session(request, id) as session:
        if query.smooth or query.format != "json":
            return await _refiltered(request, session, query)
        room = min(_PAGE_BYTES, service_of(request).settings.max_reply_bytes)
        parts, wanted, until = [], query.limit or _PAGE, session.seq
        last = until
        async with aclosing(session.history.estimates(query.after, until)) as slices:
            async for estimates in slices:
                page = estimates[:wanted].to_dicts(query.kept)
                parts.append(orjson.dumps(page)[1:-1])
                wanted, room, last = wanted - len(page), room - len(parts[-1]), page[-1]["seq"]
                if not wanted or room <= 0:
                    break
    return estimates_response(parts, next=last if last < until else None)


@router.get("/prediction", **documented(response=schemas.Estimate))
async def get_prediction(request: Request, id: Id, query: Annotated[Ahead, Query()]) -> Response:
    """The estimate at a later time. It changes nothing."""
    try:
        t: float | str = float(query.t)
    except ValueError:
        t = re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d(:?\d\d)?$)", r"\1+", query.t)  # a bare + reads as a space
    async with open_session(request, id) as session:
        track, _ = await session.current()
    return json_response(track.predict(t).to_dicts(query.kept)[0])


async def _refiltered(request: Request, session: Session, query: Paging) -> Response:
    """Hand the epochs to a worker: all of them to smooth, otherwise those of the page."""
    service, history, until = service_of(request), session.history, session.seq
    writers.check(query.format, session.model)
    with ExitStack() as place:
        place.enter_context(service.jobs.admission())
        after = 0 if query.smooth else min(query.after, until)
        start = None if query.smooth else (await history.restore(after))[0].snapshot()
        chunks, count, size = [], 0, 0
        async with aclosing(history.lines(after, until)) as stretches:
            async for lines in stretches:
                chunks.append(b",".join(lines))
                count, size = count + len(lines), size + len(chunks[-1])
                if size > service.settings.max_body_bytes:
                    cure = "export it and use `navfilter replay`" if query.smooth else "give a `limit`"
                    raise service.settings.refusal("max_body_bytes", f"the session is too long, so {cure}")
                if not query.smooth and query.limit and count > query.limit:
                    break
        arguments = (session.model, start, chunks, query, service.settings)
        response = await respond(request, place, _refilter, *arguments)
    if query.format != "json":
        response.headers["Content-Disposition"] = f'attachment; filename="{session.header.id}.{query.format}"'
    return response


def _refilter(
    model: Model, start: bytes | None, chunks: list[bytes], query: Paging, settings: Settings
) -> Reply:
    def filtered(epochs: Epochs) -> Estimates:
        check_size(model, len(epochs), settings)
        return track.run(epochs) if start else replay(model, epochs, smooth=True)

    track = Track.restore(model, start) if start else Track(model)
    try:
        parts = [Epochs.from_dicts(model, orjson.loads(b"[%b]" % chunk)) for chunk in chunks or [b""]]
        estimates = filtered(Epochs.concat(parts))
    except FilterError as error:
        if error.code == "too_large":
            raise
        estimates = filtered(
            Epochs.from_dicts(model, usable(track, orjson.loads(b"[%b]" % b",".join(chunks))))
        )
    # Smoothing puts a late epoch in its place in time, while pages go by seq.
    order = estimates.seq.argsort()
    order = order[estimates.seq[order] > query.after]
    limit = query.limit or (_PAGE if query.format == "json" else len(order))
    following = int(estimates.seq[order[limit - 1]]) if len(order) > limit else None
    if query.format == "json":
        page = estimates[order[:limit]].to_dicts(query.kept)
        return Reply(orjson.dumps({"estimates": page, "next": following}))
    reply = render(model, estimates[np.sort(order[:limit])], query, settings)
    link = urlencode({**query.model_dump(exclude_defaults=True), "after": following})
    return reply._replace(headers={"Link": f'<?{link}>; rel="next"'}) if following else reply
