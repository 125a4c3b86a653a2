"""What all the filters of one session or fleet share: the store, and the model in each of its editions.

Edition 0 is the model in the header. Edition N is commit N of the log's branch `models`. It holds for the commits
that name it, so one that was stored and never taken up does no harm.
"""

from __future__ import annotations

import asyncio
import logging
import time
from typing import Any

import orjson

from navfilter.app.limits import covariances
from navfilter.app.sessions.folding import Epoch
from navfilter.app.sessions.pacing import Pacer
from navfilter.app.stores import Commit, Header, Store, StoreError, branch
from navfilter.filters import FilterError, Model

logger = logging.getLogger(__name__)

SMALL_MODEL = 1 << 14  # bytes; a larger one is parsed in a thread
_KEPT_EDITIONS = 8


async def parsed(text: bytes) -> Model:
    """A stored model."""

    def parse() -> Model:
        return Model.parse(orjson.loads(text))

    return parse() if len(text) < SMALL_MODEL else await asyncio.to_thread(parse)


def merged(document: Any, changes: Any) -> Any:
    """A JSON merge patch (RFC 7396): objects are merged, null removes, and anything else replaces."""
    if not isinstance(changes, dict):
        return changes
    result = dict(document) if isinstance(document, dict) else {}
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = merged(result.get(key), value)
    return result


class Basis:
    __slots__ = ("_editions", "_warned", "first", "header", "interval", "pacer", "slice", "small", "store")

    def __init__(self, store: Store, header: Header, model: Model) -> None:
        self.store = store
        self.header = header
        self.first = model
        # How many epochs can be encoded in a few milliseconds.
        self.slice = max(1, min(256, 16384 // (covariances(model) * (1 + model.lag // 16))))
        self.small = self.slice >= 64  # a whole estimate costs little, whatever fields are wanted
        self.interval = max(64, min(4 * self.slice, 512), 2 * model.lag)  # epochs between checkpoints
        self.pacer = Pacer(self.slice)
        self._editions: dict[int, Model] = {}
        self._warned = False

    @property
    def names(self) -> dict[str, str]:
        """Which session or fleet this is, as fields for the server's log."""
        return names_of(self.header)

    async def model(self, edition: int) -> Model:
        """The model in that edition."""
        if not edition:
            return self.first
        if (model := self._editions.get(edition)) is None:
            commits = await self.store.read(branch(self.header.log, "models"), edition - 1, 1)
            if not commits or commits[0].seq != edition:
                await self.store.head(self.header.log)  # raises if the session was deleted
                raise StoreError("damaged_log", "a changed model is missing; restore a backup")
            model = self._editions[edition] = await parsed(commits[0].epochs)
            if len(self._editions) > _KEPT_EDITIONS:
                del self._editions[next(iter(self._editions))]
        return model

    async def add(self, model: Model) -> int:
        """Store a model as a new edition, and return its number. Raises `Conflict` if another node is too."""
        log = branch(self.header.log, "models")
        last = await self.store.head(log)
        await self.store.append(log, Commit(last, last + 1, time.time_ns(), orjson.dumps(model.to_dict())))
        return last + 1

    def refused(self, epoch: Epoch, error: FilterError) -> None:
        """Log, once, that this release does not take a stored epoch."""
        if not self._warned:
            message = "this release refuses the stored epoch %d (%s), so its observations are not used"
            logger.warning(message, epoch["seq"], error, extra=self.names)
        self._warned = True


def names_of(header: Header) -> dict[str, str]:
    """The owner and the id, as fields for the server's log. A fleet's owner is stored as `OWNER:fleet`."""
    owner, _, kind = header.owner.partition(":")
    return {"owner": owner, kind or "session": header.id}
