"""One target's times in a live feed, kept running forward whatever the device's clock does."""

from __future__ import annotations

import math
import statistics
from collections import deque
from typing import Any, NamedTuple

from navfilter.app.formats.notes import Notes
from navfilter.app.formats.plausibility.clock import wrap, wrong_date

_CONFIRMED = 3  # different times in a row, after which a jump is taken to last
_WAIT = 3.0  # seconds, at least, that an epoch is held for the next


class Timed(NamedTuple):
    """An epoch with its time, its line, and the computer's time when it arrived. `moved` was added to `t`."""

    t: float
    line: int
    arrived: float
    epoch: dict[str, Any]
    moved: float = 0.0

    def later(self, seconds: float) -> Timed:
        """The same epoch, so much later."""
        return self._replace(t=self.t + seconds, moved=self.moved + seconds)


class LiveClock:
    """Passes ordinary epochs on at once. One whose time jumps is held until the next show whether it lasts.

    `late` is the model's. `latest` is the time that the filter has already reached, if it has.
    """

    def __init__(self, notes: Notes, late: float, latest: float | None = None) -> None:
        self._notes, self._late = notes, late
        self._last = None if latest is None else Timed(latest, 0, math.nan, {})
        self._steps: deque[float] = deque(maxlen=9)
        self._offset = self._earlier_offset = 0.0
        self._behind = 0  # held epochs that were given up as late, since the last ordinary one
        self.held: list[Timed] = []

    @property
    def _typical(self) -> float:
        return statistics.median(self._steps) if len(self._steps) >= 3 else math.nan

    def push(self, item: Timed) -> list[Timed]:
        """Take one epoch, and return those that can go on, with their corrected times."""
        last = self._last
        if last is None:
            return self._accept([item])
        for offset in (self._offset, self._earlier_offset):
            if self._follows(last, item, offset):
                done = self._reject_held(last)
                self._offset = offset
                return done + self._accept([item])
        before, step = last.t - self._offset, self._steps[-1] if self._steps else 1.0
        typical = step if math.isnan(self._typical) else self._typical
        if item.t < before and (jump := wrap(before, item.t, typical) or wrong_date(before, item.t, typical)):
            done = self._reject_held(last)
            self._notes.remark(f"at line {item.line} {jump.cause}; the times run on", topic=jump.cause)
            self._shift(jump.seconds)
            return done + self._accept([item])
        done = self._reject_held(last) if self.held and not self._follows(self.held[-1], item, 0.0) else []
        self.held.append(item)
        lasts = self._behind + len({held.t for held in self.held}) >= _CONFIRMED or len(self.held) > 1000
        return done + self._confirm_held(last) if lasts else done

    def overdue(self, now: float) -> list[Timed]:
        """The held epochs, if nothing has followed them in time. A jump forward is then believed."""
        last = self._last
        if not (last and self.held and now - self.held[-1].arrived > max(_WAIT, 3 * self._typical)):
            return []
        if self.held[0].t + self._offset > last.t:
            return self._confirm_held(last)
        self._behind += 1
        return self._reject_held(last)

    def _follows(self, last: Timed, item: Timed, offset: float) -> bool:
        """Whether a step is ordinary. The filter catches up by itself after a short one back."""
        step, typical = item.t + offset - last.t, self._typical
        if math.isnan(typical):
            return step >= -max(self._late, 5.0)
        waited = max(0.0, item.arrived - last.arrived)
        return -max(self._late, 20 * typical) <= step <= max(60.0, 100 * typical) + 2 * waited

    def _shift(self, seconds: float) -> None:
        self._earlier_offset, self._offset = self._offset, self._offset + seconds

    def _accept(self, items: list[Timed]) -> list[Timed]:
        done = [item.later(self._offset) for item in items]
        self._behind = 0
        for item in done:
            if self._last is not None and item.t > self._last.t and self._last.line:
                self._steps.append(item.t - self._last.t)
            if self._last is None or item.t >= self._last.t:
                self._last = item
        return done

    def _confirm_held(self, last: Timed) -> list[Timed]:
        held, self.held = self.held, []
        first = held[0]
        if (before := last.t - self._offset) > first.t:
            gap = max(held[-1].t - first.t, 1e-3) / max(len(held) - 1, 1)
            gap = max(gap if math.isnan(self._typical) else self._typical, first.arrived - last.arrived)
            self._shift(before + gap - first.t)
            self._notes.remark(
                f"the clock restarted at line {first.line}, going back from {before:.13g} to {first.t:.13g}; "
                "the later times are moved to follow on"
            )
        elif jump := wrong_date(before, first.t, self._typical):
            self._notes.remark(f"at line {first.line} {jump.cause}; the new date is used", topic=jump.cause)
        return self._accept(held)

    def _reject_held(self, last: Timed) -> list[Timed]:
        """The jump did not last. Epochs from the past go on unchanged, for the filter to refuse."""
        held, self.held, done = self.held, [], []
        for item in held:
            t = item.t + self._offset
            if t < last.t:
                done.append(item.later(self._offset))
            elif jump := wrong_date(last.t, t, self._typical):
                self._notes.remark(f"at line {item.line} {jump.cause}; it was corrected", topic=jump.cause)
                done += self._accept([item.later(jump.seconds)])
                last = done[-1]
            else:
                self._notes.skip("epoch", "whose time was far ahead of those before and after", item.line)
        return done
