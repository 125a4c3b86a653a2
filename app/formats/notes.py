"""The warnings about one file: what was skipped, and what was assumed."""

from __future__ import annotations

from collections.abc import Callable

from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.source import spot

_MOST_NOTES = 100


class Notes:
    """What was skipped or assumed while reading one file, and the `geoid` that it told of.

    A `listener` hears each warning when it first arises.
    """

    def __init__(
        self, name: str, geoid: Geoid | None = None, listener: Callable[[str], None] | None = None
    ) -> None:
        self._name, self._listener = name, listener
        self._skipped: dict[tuple[str, str], tuple[int, int]] = {}
        self._remarks: dict[str, str] = {}
        self.geoid = geoid or Geoid()

    def skip(self, what: str, why: str, line: int, count: int = 1) -> None:
        """Count `count` of `what` (a singular noun) as skipped; `line` holds the first."""
        if (what, why) not in self._skipped and len(self._skipped) >= _MOST_NOTES:
            why = "for other reasons"
        before, first = self._skipped.get((what, why), (0, line))
        self._skipped[what, why] = (before + count, first)
        if self._listener and not before:
            self._listener(f"{self._name}: {_skipped(what, why, count, line)}")

    def remark(self, sentence: str, topic: str | None = None) -> None:
        """Note something that was assumed. Only the first sentence on a `topic` is kept."""
        if (topic or sentence) not in self._remarks and len(self._remarks) < _MOST_NOTES:
            self._remarks[topic or sentence] = sentence
            if self._listener:
                self._listener(f"{self._name}: {sentence}")

    def sentences(self) -> list[str]:
        """The warnings, each beginning with the file's name."""
        return [f"{self._name}: {sentence}" for sentence in self._sentences()]

    def with_cause(self, message: str) -> str:
        """A message about there being nothing to use, followed by what was skipped."""
        return "; ".join([message, *self._sentences()])

    def _sentences(self) -> list[str]:
        skipped = [_skipped(what, why, *found) for (what, why), found in self._skipped.items()]
        return [*self._remarks.values(), *skipped]


def _skipped(what: str, why: str, count: int, line: int) -> str:
    if count == 1:
        return f"skipped 1 {what} {why} ({spot(line)})"
    return f"skipped {count:,} {what}s {why} (the first at {spot(line)})"
