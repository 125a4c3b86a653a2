"""Estimates on their way to the writer and the watchers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import orjson

from navfilter.app.sessions.filter import Filter
from navfilter.filters import Estimates
from navfilter.filters.tables.encode import trimmed
from navfilter.filters.tables.text import as_texts

Fields: TypeAlias = frozenset[str] | None


def as_frame(estimate: dict[str, Any], fields: Fields) -> bytes:
    """A step's estimate as JSON."""
    return orjson.dumps(estimate if fields is None else trimmed(estimate, fields))


class Run(ABC):
    """The `count` estimates of the epochs that take a log from position `after` to `seq`."""

    __slots__ = ("after", "count", "printed", "seq")

    after: int
    seq: int
    count: int
    printed: dict[Fields, list[bytes]] | None

    def frames(self, fields: Fields) -> list[bytes]:
        """Each estimate as JSON, encoded once for all who ask for the same fields."""
        if self.printed is None:
            self.printed = {}
        if fields not in self.printed:
            self.printed[fields] = self._print(fields)
        return self.printed[fields]

    @abstractmethod
    def last(self) -> Run:
        """The run of the last estimate alone."""

    @abstractmethod
    def _print(self, fields: Fields) -> list[bytes]: ...


class Columns(Run):
    """A run that holds its estimates as arrays."""

    __slots__ = ("estimates",)

    def __init__(self, after: int, estimates: Estimates) -> None:
        self.after, self.seq, self.count = after, int(estimates.seq[-1]), len(estimates)
        self.estimates, self.printed = estimates, None

    def last(self) -> Run:
        if self.count == 1:
            return self
        return Columns(int(self.estimates.seq[-2]), self.estimates[-1:])

    def _print(self, fields: Fields) -> list[bytes]:
        return as_texts(self.estimates, fields)


class Steps(Run):
    """A short run that is filtered again for a reader who wants other fields than the writer did.

    It ends the `lines` that follow the filter `before`. That costs less to keep than estimates with every field.
    """

    __slots__ = ("_before", "_lines")

    def __init__(self, after: int, seq: int, count: int, before: Filter, lines: bytes) -> None:
        self.after, self.seq, self.count, self.printed = after, seq, count, None
        self._before, self._lines = before, lines

    def last(self) -> Run:
        if self.count == 1:
            return self
        after = orjson.loads(self._lines.splitlines()[-2])["seq"]
        run = Steps(after, self.seq, 1, self._before, self._lines)
        run.printed = self.printed and {fields: frames[-1:] for fields, frames in self.printed.items()}
        return run

    def _print(self, fields: Fields) -> list[bytes]:
        estimates = list(map(self._before.track.copy().step, map(orjson.loads, self._lines.splitlines())))
        return [as_frame(estimate, fields) for estimate in estimates[-self.count :]]
