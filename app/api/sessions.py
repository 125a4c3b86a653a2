"""The routes of sessions, but for their sockets."""

from functools import partial
from typing import Annotated

import orjson
from fastapi import APIRouter, Query, Request, Response

from navfilter.app.api import common, schemas
from navfilter.app.api.exchange import (
    admission,
    caller_of,
    json_response,
    open_session,
    service_of,
    stream_body,
)
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Ahead, Id, Listing, Naming, Paging, Trimmed
from navfilter.app.api.rendering import FILE_TYPES
from navfilter.app.sessions import Fields, archive
from navfilter.filters import FilterError, Model

router = APIRouter(prefix="/v1/sessions", tags=["sessions"])


async def _describe(request: Request, id: str, status: int = 200, fields: Fields = None) -> Response:
    async with open_session(request, id) as session:
        filter = await session.series.current()
        latest = await session.series.latest(filter.seq) if filter.seq else None
        trimmed = await session.series.trimmed() if filter.seq else 0
    response = common.description(
        session,
        filter.seq,
        status,
        latest=latest and orjson.Fragment(latest.frames(fields)[0]),
        summary=await common.summary(filter.track, filter.seq),
        **({"trimmed": trimmed} if trimmed else {}),
    )
    return common.located(response, f"{router.prefix}/{id}")


@router.post("", **documented(Model, schemas.Session, statuses=[201]))
async def create_session(request: Request) -> Response:
    """Start a session with a model. The server chooses its id."""
    return await _describe(request, *await common.create(request, service_of(request).sessions, None))


@router.get("", **documented(response=schemas.SessionPage))
async def list_sessions(request: Request, query: Annotated[Listing, Query()]) -> Response:
    """Your sessions, in order of id."""
    return await common.listing(request, service_of(request).sessions, query)


@router.post(
    "/import", **documented(response=schemas.Session, takes=[common.JSON_LINES, "text/plain"], statuses=[201])
)
async def import_session(request: Request, query: Annotated[Naming, Query()]) -> Response:
    """Make a session from an export, whole or not at all. It never replaces one."""
    service = service_of(request)
    with admission(request):
        source = archive.Import(stream_body(request), service.settings, service.sessions.quota)
        id, model = await source.open()
        fill = partial(source.fill, prepare=service.compiler.ensure)
        id, new = await service.sessions.create(caller_of(request).owner, query.id or id, model, fill)
    if not new:
        raise FilterError("session_exists", f"session {id!r} exists; delete it, or import under another id")
    return await _describe(request, id, 201)


@router.put("/{id}", **documented(Model, schemas.Session, statuses=[200, 201]))
async def put_session(request: Request, id: Id) -> Response:
    """Start a session under an id of your own. Repeating it is harmless; another model is 409."""
    return await _describe(request, *await common.create(request, service_of(request).sessions, id))


@router.get("/{id}", **documented(response=schemas.Session))
async def get_session(request: Request, id: Id, query: Annotated[Trimmed, Query()]) -> Response:
    """The model, the latest estimate and the summary."""
    return await _describe(request, id, fields=query.kept)


@router.patch("/{id}", **documented(schemas.Patch, schemas.Session))
async def patch_session(request: Request, id: Id) -> Response:
    """Change beacons, zones or noise values from the next epoch on. The history stays as it was."""
    await common.patch(request, service_of(request).sessions, id)
    return await _describe(request, id)


@router.delete("/{id}", **documented(response=None, statuses=[204]))
async def delete_session(request: Request, id: Id) -> Response:
    """Delete a session and all its epochs."""
    await service_of(request).sessions.delete(caller_of(request).owner, id)
    return Response(status_code=204)


@router.post("/{id}/epochs", **documented(list[schemas.Epoch], schemas.Estimates))
async def post_epochs(request: Request, id: Id, query: Annotated[Trimmed, Query()]) -> Response:
    """Add an array of epochs, all or none. The answer leaves once they are on disk."""
    async with open_session(request, id) as session:
        return await common.post_epochs(request, session, query.kept)


@router.get("/{id}/estimates", **documented(response=schemas.EstimatePage, gives=FILE_TYPES))
async def get_estimates(request: Request, id: Id, query: Annotated[Paging, Query()]) -> Response:
    """The estimates after a seq. `next` is the `after` of the following page, or null on the last."""
    async with open_session(request, id) as session:
        return await common.estimates(request, session.series, query)


@router.get("/{id}/prediction", **documented(response=schemas.Estimate))
async def get_prediction(request: Request, id: Id, query: Annotated[Ahead, Query()]) -> Response:
    """The estimate at a later time. It changes nothing."""
    async with open_session(request, id) as session:
        return json_response(await common.prediction(session, session.series, query))


@router.get("/{id}/summary", **documented())
async def get_summary(request: Request, id: Id) -> Response:
    """Counts, the variance factor and its test, and each beacon's bias and rejections."""
    async with open_session(request, id) as session:
        filter = await session.series.current()
    return json_response(await common.summary(filter.track, filter.seq))


@router.get("/{id}/export", **documented(response=None, gives=[common.JSON_LINES]))
async def export_session(request: Request, id: Id) -> Response:
    """The model and every epoch, as versioned JSON Lines."""
    async with open_session(request, id) as session:
        return common.export(session, session.series)
