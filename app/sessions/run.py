"""Estimates on their way to the writer and the watchers."""

from __future__ import annotations

from typing import Any, TypeAlias

import orjson

from navfilter.filters import Estimates
from navfilter.filters.tables.encode import trimmed
from navfilter.filters.tables.text import as_texts

Fields: TypeAlias = frozenset[str] | None


class Run:
    """The `count` estimates of the epochs that take a log from position `after` to `seq`."""

    __slots__ = ("_estimates", "_frames", "after", "count", "seq")

    def __init__(self, after: int, estimates: Estimates | dict[str, Any], fields: Fields = None) -> None:
        self.after = after
        self._frames: dict[Fields, list[bytes]] | bytes
        if isinstance(estimates, dict):  # a lone step: print it while it is in the processor's cache
            self.seq: int = estimates["seq"]
            self.count, self._estimates, self._frames = 1, None, orjson.dumps(estimates)
            if fields is not None:
                self._frames = {None: [self._frames], fields: [orjson.dumps(trimmed(estimates, fields))]}
        else:
            self.seq, self.count = int(estimates.seq[-1]), len(estimates)
            self._estimates, self._frames = estimates, {}

    @property
    def estimates(self) -> Estimates:
        """The arrays of a run that is not a lone step."""
        assert self._estimates is not None
        return self._estimates

    def frames(self, fields: Fields) -> list[bytes]:
        """Each estimate as JSON, encoded once for all who ask for the same fields."""
        if isinstance(self._frames, bytes):
            if fields is None:
                return [self._frames]
            self._frames = {None: [self._frames]}
        if fields not in self._frames:
            if self._estimates is None:
                self._frames[fields] = [orjson.dumps(trimmed(orjson.loads(self._frames[None][0]), fields))]
            else:
                self._frames[fields] = as_texts(self._estimates, fields)
        return self._frames[fields]

    def last(self) -> Run:
        """The run of the last estimate alone."""
        if self._estimates is None:
            return self
        return Run(int(self._estimates.seq[-2]) if self.count > 1 else self.after, self._estimates[-1])
