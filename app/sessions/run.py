"""Estimates on their way to the writer and the watchers."""

from __future__ import annotations

from typing import Any

import orjson

from navfilter.app.sessions.history import Fields
from navfilter.filters import Estimates
from navfilter.filters.tables.encode import trimmed
from navfilter.filters.tables.text import as_texts


class Run:
    """The estimates of the epochs that take a log from position `after` to `seq`."""

    __slots__ = ("_estimates", "_frames", "after", "seq")

    def __init__(self, after: int, estimates: Estimates | dict[str, Any]) -> None:
        self.after = after
        self._frames: dict[Fields, list[bytes]]
        if isinstance(estimates, dict):  # a lone step: print it while it is in the processor's cache
            self.seq: int = estimates["seq"]
            self._estimates, self._frames = None, {None: [orjson.dumps(estimates)]}
        else:
            self.seq, self._estimates, self._frames = int(estimates.seq[-1]), estimates, {}

    def frames(self, fields: Fields) -> list[bytes]:
        """Each estimate as JSON, encoded once for all who ask for the same fields."""
        if fields not in self._frames:
            if self._estimates is None:
                self._frames[fields] = [orjson.dumps(trimmed(orjson.loads(self._frames[None][0]), fields))]
            else:
                self._frames[fields] = as_texts(self._estimates, fields)
        return self._frames[fields]
