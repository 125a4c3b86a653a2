"""All sessions, or all fleets: creating, finding and deleting them, and which of them are in memory."""

from __future__ import annotations

import logging
import re
import secrets
import time
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import orjson
from prometheus_client import Gauge

from navfilter.app.sessions.basis import Basis, names_of, parsed
from navfilter.app.sessions.compiler import Compiler
from navfilter.app.sessions.live_log import LiveLog
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.quota import Quota
from navfilter.app.settings import Settings
from navfilter.app.stores import Gone, Header, Store, StoreError
from navfilter.filters import FilterError, Model
from navfilter.filters.errors import quote

logger = logging.getLogger(__name__)

ID = "[A-Za-z0-9][A-Za-z0-9._-]{0,127}"

L = TypeVar("L", bound=LiveLog[Any])
Fill: TypeAlias = Callable[[Basis], Awaitable[None]]


class Registry(ABC, Generic[L]):
    kind: str
    _suffix = ""  # of the owner's name in the store, which keeps the kinds apart
    _gauge: Gauge

    def __init__(
        self, store: Store, compiler: Compiler, settings: Settings, quota: Quota | None = None
    ) -> None:
        self.quota = quota or Quota(store, settings)
        self._store = store
        self._compiler = compiler
        self._settings = settings
        self._loaded: OrderedDict[str, L] = OrderedDict()  # by log, least recently opened first
        self._models: WeakValueDictionary[bytes, Model] = WeakValueDictionary()
        self._creating: Counter[str] = Counter()

    async def create(
        self, owner: str, id: str | None, model: Model, fill: Fill | None = None
    ) -> tuple[str, bool]:
        """The id, and whether it is new. `fill` writes a history, before anyone else can see it.

        An id that is held is refused unless `model` is its first model, or its present one.
        """
        id = secrets.token_hex(8) if id is None else id
        if not re.fullmatch(ID, id):
            rule = "up to 128 letters, digits, '.', '_' and '-', starting with a letter or digit"
            raise FilterError("bad_id", f"{quote(id)} cannot be an id; use {rule}", "id")
        text = orjson.dumps(model.to_dict())
        header = Header(owner + self._suffix, id, secrets.token_hex(16), text, time.time_ns())
        held = await self._store.get(header.owner, id) or await self._add(header, model, fill)
        if held != header and (first := await self.model(held)) != model:
            edition = (await self._store.end(held.log)).edition
            if await Basis(self._store, held, first).model(edition) != model:
                cure = "change it with PATCH, delete it, or choose another id"
                raise FilterError(
                    "model_conflict", f"{self.kind} {quote(id)} exists with another model; {cure}"
                )
        return id, held == header

    @asynccontextmanager
    async def open(self, owner: str, id: str) -> AsyncIterator[L]:
        """It is up to date, and is kept in memory for the length of the block."""
        header = await self._header(owner, id)
        live = self._loaded.get(header.log) or await self._load(header)
        self._loaded.move_to_end(header.log)
        live.users += 1
        try:
            await live.refresh()
            yield live
        finally:
            live.users -= 1
            live.used = time.monotonic()
            self._limit_loaded()

    async def page(self, owner: str, after: str, limit: int) -> list[tuple[Header, int]]:
        """Headers in order of id, each with its last seq."""
        found: list[tuple[Header, int]] = []
        while len(found) < limit:
            headers = await self._store.page(owner + self._suffix, after, min(limit - len(found), 100))
            if not headers:
                break
            for header in headers:
                with suppress(Gone):
                    found.append((header, await self._store.head(header.log)))
            after = headers[-1].id
            await pace()
        return found

    async def delete(self, owner: str, id: str) -> None:
        """Delete it, and close its sockets."""
        await self._delete(await self._header(owner, id), "")

    async def model(self, header: Header) -> Model:
        """The header's model, parsed once for all that share it."""
        if (model := self._models.get(header.model)) is None:
            model = self._models[header.model] = await parsed(header.model)
        return model

    async def unload(self, idle_since: float) -> None:
        """Take out of memory those that were last used before that monotonic time."""
        for live in list(self._loaded.values()):
            if live.used < idle_since:
                if live.users:
                    await live.unload()
                else:
                    self._forget(live.header.log)
            await pace()

    async def expire(self, since: int) -> None:
        """Delete those that have had no epoch since then (in nanoseconds), unless they are open."""
        for header in await self._older(since):
            live = self._loaded.get(header.log)
            if not (live and live.users) and not await self._written_since(header, since):
                await self._delete(header, " that outlived NAVFILTER_RETENTION_DAYS")

    async def trim(self, before: int) -> None:
        """Remove the epochs that were committed before that time, in nanoseconds."""
        headers = await self._older(2**62)
        for header in headers:
            try:
                if header.created < before:
                    loaded = self._loaded.get(header.log)
                    live = loaded or await self._build(header)
                    await live.refresh()
                    await live.trim(before)
            except Gone:
                pass
            except StoreError as error:
                logger.warning("old epochs could not be trimmed: %s", error, extra=names_of(header))
            await pace()
        for owner in {header.owner for header in headers}:
            self.quota.changed(owner)

    @abstractmethod
    def _make(self, basis: Basis) -> L:
        """One that has yet to read its log."""

    async def _older(self, since: int) -> list[Header]:
        headers = await self._store.untouched(since)
        return [header for header in headers if self.kind in names_of(header)]

    async def _written_since(self, header: Header, since: int) -> bool:
        """Look again: a long list takes a while to delete, and a session may be written to meanwhile."""
        with suppress(Gone):
            head = await self._store.head(header.log)
            return any(last.time >= since for last in await self._store.read(header.log, max(head - 1, 0), 1))
        return False

    async def _add(self, header: Header, model: Model, fill: Fill | None) -> Header:
        await self._compiler.ensure(model)
        ahead = self._creating[header.owner]
        self._creating[header.owner] += 1
        try:
            if await self._store.count(header.owner) + ahead >= self._settings.max_sessions:
                finding = f"this owner has too many {self.kind}s, so delete some"
                raise self._settings.refusal("max_sessions", finding, "too_many_sessions")
            await self.quota.admit(header.owner, len(header.model))
            return await self._store.create(header, fill and partial(fill, Basis(self._store, header, model)))
        except BaseException:
            if fill:
                self.quota.changed(header.owner)
            raise
        finally:
            self._creating[header.owner] -= 1

    async def _header(self, owner: str, id: str) -> Header:
        header = await self._store.get(owner + self._suffix, id) if re.fullmatch(ID, id) else None
        if header is None:
            raise FilterError("not_found", f"there is no {self.kind} {quote(id)}; create it first")
        return header

    async def _build(self, header: Header) -> L:
        model = await self.model(header)
        await self._compiler.ensure(model)
        return self._make(Basis(self._store, header, model))

    async def _load(self, header: Header) -> L:
        built = await self._build(header)
        live = self._loaded.setdefault(header.log, built)  # another request may have been quicker
        self._gauge.set(len(self._loaded))
        return live

    async def _delete(self, header: Header, why: str) -> None:
        await self._store.delete(header)
        logger.info("deleted a %s%s", self.kind, why, extra=names_of(header))
        self.quota.changed(header.owner)
        if live := self._forget(header.log):
            live.deleted()

    def _forget(self, log: str) -> L | None:
        live = self._loaded.pop(log, None)
        self._gauge.set(len(self._loaded))
        return live

    def _limit_loaded(self) -> None:
        """Keep to `max_loaded_sessions`, as far as they are not in use."""
        excess = len(self._loaded) - self._settings.max_loaded_sessions
        for log, live in list(islice(self._loaded.items(), min(2 * excess, 100))) if excess > 0 else ():
            if live.users:
                self._loaded.move_to_end(log)
            elif len(self._loaded) > self._settings.max_loaded_sessions:
                self._forget(log)
