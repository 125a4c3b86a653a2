"""The WebSockets' routes: `stream` takes epochs and answers them, and `watch` follows a session or a fleet."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Query, WebSocket

from navfilter.app import fleets
from navfilter.app.api.conversation import Source, Stream, Watch
from navfilter.app.api.exchange import open_fleet, open_session
from navfilter.app.api.queries import FleetStreaming, FleetWatching, Streaming, Watching
from navfilter.app.sessions import Fields, Session
from navfilter.app.sessions.run import Run
from navfilter.filters import Model

router = APIRouter(prefix="/v1")


async def _frames(runs: AsyncGenerator[Run | Model], fields: Fields) -> Source:
    async with aclosing(runs):
        async for run in runs:
            yield run if isinstance(run, Model) else run.frames(fields)


async def _resuming(session: Session, after: int | None) -> dict[str, int]:
    """What `hello` adds for a client that resumes."""
    if after is not None and after > session.seq:  # the client knows more, so make sure that this is the end
        await session.confirm()
    trimmed = 0 if after is None else await session.series.trimmed()
    return {"trimmed": trimmed} if trimmed else {}


@router.websocket("/sessions/{id}/stream")
async def stream(websocket: WebSocket, id: str, query: Annotated[Streaming, Query()]) -> None:
    """Answer each frame of epochs."""
    async with open_session(websocket, id) as session:
        if query.confirm:
            await session.confirm()
        more = await _resuming(session, query.after)
        socket, until = Stream(websocket, session, query.kept, query.halt), session.seq
        await socket.greet(until, **more)
        await socket.run(
            None if query.after is None else _frames(session.series.runs(query.after, until), query.kept)
        )


@router.websocket("/sessions/{id}/watch")
async def watch(websocket: WebSocket, id: str, query: Annotated[Watching, Query()]) -> None:
    """Send every estimate once, in order."""
    async with open_session(websocket, id) as session:
        more = await _resuming(session, query.after)
        socket, seq = Watch(websocket, session), session.seq
        await socket.greet(seq, **more)
        runs = session.watch(seq if query.after is None else query.after, query.models)
        await socket.run(_frames(runs, query.kept))


@router.websocket("/fleets/{id}/stream")
async def stream_fleet(websocket: WebSocket, id: str, query: Annotated[FleetStreaming, Query()]) -> None:
    """Answer each frame of epochs, of any targets."""
    async with open_fleet(websocket, id) as fleet:
        if query.confirm:
            await fleet.confirm()
        socket = Stream(websocket, fleet, query.kept, query.halt)
        more = {"seqs": {name: target.seq for name, target in fleet.targets.items()}} if query.seqs else {}
        await socket.greet(fleet.seq, **more)
        more.clear()
        await socket.run()


@router.websocket("/fleets/{id}/watch")
async def watch_fleet(websocket: WebSocket, id: str, query: Annotated[FleetWatching, Query()]) -> None:
    """Send each target's latest estimate, and then the new ones."""
    async with open_fleet(websocket, id) as fleet:
        socket, source = Watch(websocket, fleet), fleets.watch(fleet, query.kept, query.every, query.models)
        async with aclosing(source):
            await anext(source)  # from here on nothing is missed
            await socket.greet(fleet.seq)
            await socket.run(source)
