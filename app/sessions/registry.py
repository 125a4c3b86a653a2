"""All sessions: creating, finding and deleting them, and which of them are in memory."""

from __future__ import annotations

import asyncio
import logging
import re
import secrets
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import islice
from weakref import WeakValueDictionary

import orjson

from navfilter.app import metrics
from navfilter.app.sessions.compiler import Compiler
from navfilter.app.sessions.history import History, pace
from navfilter.app.sessions.session import Session
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Commit, Gone, Header, Store
from navfilter.filters import FilterError, Model
from navfilter.filters.errors import quote

logger = logging.getLogger(__name__)

ID = "[A-Za-z0-9][A-Za-z0-9._-]{0,127}"


def _not_found(id: str) -> FilterError:
    return FilterError("not_found", f"there is no session {quote(id)}; create it first")


class Sessions:
    def __init__(self, store: Store, compiler: Compiler, settings: Settings) -> None:
        self._store = store
        self._compiler = compiler
        self._settings = settings
        self._loaded: OrderedDict[str, Session] = OrderedDict()  # by log, least recently opened first
        self._models: WeakValueDictionary[bytes, Model] = WeakValueDictionary()  # a fleet shares one
        self._creating: Counter[str] = Counter()

    async def create(
        self,
        owner: str,
        id: str | None,
        model: Model,
        commits: Sequence[Commit] = (),
        checkpoints: Sequence[Checkpoint] = (),
    ) -> tuple[str, bool]:
        """The id, and whether the session is new. An id that is held by another model is refused."""
        id = secrets.token_hex(8) if id is None else id
        if not re.fullmatch(ID, id):
            rule = "up to 128 letters, digits, '.', '_' and '-', starting with a letter or digit"
            raise FilterError("bad_id", f"{quote(id)} cannot be an id; use {rule}", "id")
        header = Header(owner, id, secrets.token_hex(16), orjson.dumps(model.to_dict()), time.time_ns())
        held = await self._store.get(owner, id) or await self._add(header, model, commits)
        if held != header and self.model(held) != model:
            cure = "delete it, or choose another id"
            raise FilterError("model_conflict", f"session {quote(id)} exists with another model; {cure}")
        if held == header:
            history = History(self._store, header, model)
            for start in range(0, len(checkpoints), 64):
                await history.keep(checkpoints[start : start + 64])
        return id, held == header

    @asynccontextmanager
    async def open(self, owner: str, id: str) -> AsyncIterator[Session]:
        """The session, up to date, and kept in memory for the length of the block."""
        header = await self._header(owner, id)
        session = self._loaded.get(header.log) or await self._load(header)
        self._loaded.move_to_end(header.log)
        session.users += 1
        try:
            await session.refresh()
            yield session
        finally:
            session.users -= 1
            session.used = time.monotonic()
            self._trim()

    async def page(self, owner: str, after: str, limit: int) -> list[tuple[Header, int]]:
        """Headers in order of id, each with its last seq."""
        found: list[tuple[Header, int]] = []
        while len(found) < limit:
            headers = await self._store.page(owner, after, min(limit - len(found), 100))
            if not headers:
                break
            for header in headers:
                with suppress(Gone):
                    found.append((header, await self._store.head(header.log)))
            after = headers[-1].id
            await pace()
        return found

    async def delete(self, owner: str, id: str) -> None:
        """Delete a session, and close its sockets."""
        await self._delete(await self._header(owner, id))

    def model(self, header: Header) -> Model:
        """The header's model, parsed once for all sessions that share it."""
        if (model := self._models.get(header.model)) is None:
            model = self._models[header.model] = Model.parse(orjson.loads(header.model))
        return model

    async def unload(self, idle_since: float) -> None:
        """Take out of memory the sessions that were last used before that monotonic time."""
        for count, session in enumerate(list(self._loaded.values())):
            if session.used < idle_since:
                if session.users:
                    session.unload()
                else:
                    self._forget(session.header.log)
            if count % 500 == 499:
                await asyncio.sleep(0)

    async def expire(self, since: int) -> None:
        """Delete the sessions that have had no epoch since then (in nanoseconds), unless they are open."""
        for header in await self._store.untouched(since):
            session = self._loaded.get(header.log)
            if (session and session.users) or await self._written_since(header, since):
                continue
            await self._delete(header)
            names = {"owner": header.owner, "session": header.id}
            logger.info("deleted a session that outlived NAVFILTER_RETENTION_DAYS", extra=names)

    async def _written_since(self, header: Header, since: int) -> bool:
        """Look again: a long list takes a while to delete, and a session may come back to life meanwhile."""
        with suppress(Gone):
            head = await self._store.head(header.log)
            return any(last.time >= since for last in await self._store.read(header.log, max(head - 1, 0), 1))
        return False

    async def _add(self, header: Header, model: Model, commits: Sequence[Commit]) -> Header:
        await self._compiler.ensure(model)
        ahead = self._creating[header.owner]
        self._creating[header.owner] += 1
        try:
            if await self._store.count(header.owner) + ahead >= self._settings.max_sessions:
                finding = "this owner has too many sessions, so delete some"
                raise self._settings.refusal("max_sessions", finding, "too_many_sessions")
            return await self._store.create(header, commits)
        finally:
            self._creating[header.owner] -= 1

    async def _header(self, owner: str, id: str) -> Header:
        header = await self._store.get(owner, id) if re.fullmatch(ID, id) else None
        if header is None:
            raise _not_found(id)
        return header

    async def _load(self, header: Header) -> Session:
        model = self.model(header)
        await self._compiler.ensure(model)
        session = Session(
            History(self._store, header, model), self._settings, await self._store.head(header.log)
        )
        session = self._loaded.setdefault(header.log, session)  # another request may have been quicker
        metrics.SESSIONS.set(len(self._loaded))
        return session

    async def _delete(self, header: Header) -> None:
        await self._store.delete(header)
        if session := self._forget(header.log):
            session.deleted()

    def _forget(self, log: str) -> Session | None:
        session = self._loaded.pop(log, None)
        metrics.SESSIONS.set(len(self._loaded))
        return session

    def _trim(self) -> None:
        """Keep to `max_loaded_sessions`, as far as sessions are not in use."""
        excess = len(self._loaded) - self._settings.max_loaded_sessions
        for log, session in list(islice(self._loaded.items(), min(2 * excess, 100))) if excess > 0 else ():
            if session.users:
                self._loaded.move_to_end(log)
            elif len(self._loaded) > self._settings.max_loaded_sessions:
                self._forget(log)
