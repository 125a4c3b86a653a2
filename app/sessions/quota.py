"""Each owner's share of the disk."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from navfilter.app.settings import Settings
from navfilter.app.stores import Store, StoreError

FLEETS = (
    ":fleet"  # after an owner's name, which cannot hold a colon, it makes the owner of that owner's fleets
)

_ALONE_SECONDS = 600
_SHARED_SECONDS = 10  # other nodes write and delete too


@dataclass
class _Account:
    used: int = 0
    measured: float | None = None  # when
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    task: asyncio.Task[None] | None = None


class Quota:
    """The store is asked now and then what an owner has, and what this process writes meanwhile is added."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.applies = settings.max_owner_bytes is not None
        self._store = store
        self._settings = settings
        self._accounts: defaultdict[str, _Account] = defaultdict(_Account)

    async def admit(self, owner: str, size: int) -> None:
        """Count `size` more bytes for the owner, or raise `quota_exceeded`."""
        if (most := self._settings.max_owner_bytes) is None:
            return
        owner = owner.removesuffix(FLEETS)
        account = self._accounts[owner]
        if account.measured is None:
            async with account.lock:
                if account.measured is None:
                    await self._measure(owner)
        else:
            age = time.monotonic() - account.measured
            old = age > (_SHARED_SECONDS if self._store.shared else _ALONE_SECONDS)
            if old and (account.task is None or account.task.done()):
                account.task = asyncio.create_task(self._measure_quietly(owner))
        if account.used + size > most:
            finding = (
                f"this owner stores {account.used:,} bytes and nothing more was taken, so delete sessions"
            )
            raise StoreError("quota_exceeded", self._settings.refusal("max_owner_bytes", finding).message)
        account.used += size

    def changed(self, owner: str) -> None:
        """Note that the owner has less than was counted, so that its next write measures again."""
        if account := self._accounts.get(owner.removesuffix(FLEETS)):
            account.measured = None

    async def _measure(self, owner: str) -> None:
        account = self._accounts[owner]
        before = account.used
        stored = await self._store.used(owner) + await self._store.used(owner + FLEETS)
        account.used, account.measured = stored + account.used - before, time.monotonic()

    async def _measure_quietly(self, owner: str) -> None:
        with suppress(StoreError):
            async with self._accounts[owner].lock:
                await self._measure(owner)
