"""Creating, reading, deleting, exporting and importing sessions."""

import asyncio
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from navfilter.app import wire
from navfilter.app.api import schemas
from navfilter.app.api.exchange import caller_of, json_response, open_session, read_body, service_of
from navfilter.app.api.heavy import run_job
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Id, Listing, Naming, Trimmed
from navfilter.app.limits import parse_model
from navfilter.app.sessions import Fields, archive, pace
from navfilter.app.stores import Checkpoint, Commit, Header
from navfilter.filters import FilterError, Model, Track

router = APIRouter(prefix="/v1/sessions", tags=["sessions"])

_JSON_LINES = "application/x-ndjson"
_SMALL_MODEL = 1 << 14  # bytes


def _entry(header: Header, model: Model, seq: int) -> dict[str, Any]:
    return {"id": header.id, "name": model.name, "seq": seq, "created": header.created / 1e9}


async def _summary(track: Track, seq: int) -> dict[str, Any]:
    """In a thread, since the search for a faulty beacon can be slow where there are many."""
    return await asyncio.to_thread(track.copy().summary) if seq else track.summary()


async def _describe(request: Request, id: str, fields: Fields = None, status: int = 200) -> Response:
    async with open_session(request, id) as session:
        track, seq = await session.current()
        latest = [orjson.Fragment(run.frames(fields)[0]) async for run in session.runs(max(seq - 1, 0), seq)]
    description = {
        **_entry(session.header, session.model, seq),
        "model": session.model.to_dict(),
        "states": session.model.states,
        "latest": latest[0] if latest else None,
        "summary": await _summary(track, seq),
    }
    response = json_response(description, status)
    if status == 201:
        response.headers["Location"] = f"{router.prefix}/{id}"
    return response


async def _create(request: Request, id: str | None) -> Response:
    service = service_of(request)
    body = b"".join(await read_body(request, "max_frame_bytes"))

    def parse() -> Model:
        return parse_model(wire.decode(body, service.settings), service.settings)

    model = parse() if len(body) < _SMALL_MODEL else await asyncio.to_thread(parse)
    id, new = await service.sessions.create(caller_of(request).owner, id, model)
    return await _describe(request, id, status=201 if new else 200)


@router.post("", **documented(Model, schemas.Session, statuses=[201]))
async def create_session(request: Request) -> Response:
    """Start a session with a model. The server chooses its id."""
    return await _create(request, None)


@router.get("", **documented(response=schemas.SessionPage))
async def list_sessions(request: Request, query: Annotated[Listing, Query()]) -> Response:
    """Your sessions, in order of id."""
    sessions = service_of(request).sessions
    found = await sessions.page(caller_of(request).owner, query.after, query.limit + 1)
    entries, models = [], {}
    for header, seq in found[: query.limit]:
        models[header.model] = sessions.model(header)  # held, so that equal models are parsed once
        entries.append(_entry(header, models[header.model], seq))
        await pace()
    return json_response({"sessions": entries, "next": entries[-1]["id"] if found[query.limit :] else None})


@router.post(
    "/import", **documented(response=schemas.Session, takes=[_JSON_LINES, "text/plain"], statuses=[201])
)
async def import_session(request: Request, query: Annotated[Naming, Query()]) -> Response:
    """Make a session from an export, whole or not at all. It never replaces one."""
    service = service_of(request)
    with service.jobs.admission():
        chunks = await read_body(request, "max_body_bytes")
        opening, *parts = await run_job(request, archive.unpack, chunks, service.settings)
        assert isinstance(opening, archive.Opening)
        id, new = await service.sessions.create(
            caller_of(request).owner,
            query.id or opening.id,
            Model.parse(opening.model),
            [part for part in parts if isinstance(part, Commit)],
            [part for part in parts if isinstance(part, Checkpoint)],
        )
    if not new:
        raise FilterError("session_exists", f"session {id!r} exists; delete it, or import under another id")
    return await _describe(request, id, status=201)


@router.put("/{id}", **documented(Model, schemas.Session, statuses=[200, 201]))
async def put_session(request: Request, id: Id) -> Response:
    """Start a session under an id of your own. Repeating it is harmless; another model is 409."""
    return await _create(request, id)


@router.get("/{id}", **documented(response=schemas.Session))
async def get_session(request: Request, id: Id, query: Annotated[Trimmed, Query()]) -> Response:
    """The model, the latest estimate and the summary."""
    return await _describe(request, id, query.kept)


@router.delete("/{id}", **documented(response=None, statuses=[204]))
async def delete_session(request: Request, id: Id) -> Response:
    """Delete a session and all its epochs."""
    await service_of(request).sessions.delete(caller_of(request).owner, id)
    return Response(status_code=204)


@router.get("/{id}/summary", **documented())
async def get_summary(request: Request, id: Id) -> Response:
    """Counts, the variance factor and its test, and each beacon's bias and rejections."""
    async with open_session(request, id) as session:
        return json_response(await _summary(*await session.current()))


@router.get("/{id}/export", **documented(response=None, gives=[_JSON_LINES]))
async def export_session(request: Request, id: Id) -> Response:
    """The model and every epoch, as versioned JSON Lines."""
    async with open_session(request, id) as session:
        headers = {"Content-Disposition": f'attachment; filename="{id}.jsonl"'}
        return StreamingResponse(archive.export(session), headers=headers, media_type=_JSON_LINES)
