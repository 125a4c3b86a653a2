"""The checks that every batch passes, from a file or from a feed."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from navfilter.app.formats import fixes, targets
from navfilter.app.formats.batches import Batch, Floats, Rows
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.plausibility import clock, scales
from navfilter.app.formats.plausibility.codes import RANGE, Codes, of_kind
from navfilter.app.formats.source import Source, spot

if TYPE_CHECKING:
    from navfilter.filters import Model

MOST_TARGETS = 100_000  # that are remembered
_SAMPLE = 4000  # rows that the units are judged by
_LIVE_SAMPLES = (25, 100, 1000)  # a feed is judged when it has had this many


class Screen:
    """Gives times to data that has none, removes what is no reading, and checks the units.

    A file is judged by its first batch, and put right where that is certain. A `live` feed has gone on by the
    time that it can be judged, so it gets a warning. `heard` are the targets met, chosen or not, and `rounded`
    says that a file's times need `clock.spread`.
    """

    def __init__(
        self, model: Model, source: Source, notes: Notes, options: Options, live: bool = False
    ) -> None:
        self._model, self._source, self._notes, self._options = model, source, notes, options
        self._live = live
        self._codes = Codes(model, notes, options, live)
        self._cycles: dict[str, tuple[int, set[str]]] = {}  # by target: its epoch, and what that has
        self._time_unit: scales.Unit | None = None
        self._range_unit = scales.METRES
        self._sample: list[Rows] = []
        self._due = list(_LIVE_SAMPLES if live else [1])
        self.heard: dict[str, None] = {}
        self.rounded = False

    def check(self, batch: Batch, arrived: Floats | None = None) -> Batch:
        """The batch as the filter should have it. `arrived` are the rows' times of arrival, if they are live."""
        bare = batch.bare_times and not np.isnan(batch.t).all()
        batch = self._timed(self._in_seconds(batch) if bare else batch, arrived)
        if (only := self._options.only) is not None and batch.targets is not None:
            if len(self.heard) < MOST_TARGETS:
                self.heard.update(dict.fromkeys(batch.targets.tolist()))
            batch = batch.take(np.flatnonzero((batch.targets == only) | (batch.targets == "")))
        batch, readings = self._without_codes(batch)
        if self._due and len(batch):
            self._judge(readings, bare and self._time_unit is None)
        if self._range_unit is not scales.METRES:
            batch = batch.scaled(
                self._model, np.where(of_kind(readings, RANGE), 1 / self._range_unit.per_base, 1)
            )
        return batch

    def _in_seconds(self, batch: Batch) -> Batch:
        t, model = batch.t, self._model
        if self._time_unit is None and (huge := t > scales.MILLENNIA).mean() > 0.5:
            start = model.initial.t if model.initial else None
            if model.dynamics.type == "linear" or (start or 0) > scales.MILLENNIA:
                return batch  # such a model steps once an epoch, or counts in the same unit
            line, first = int(batch.lines[huge][0]), t[huge][0]
            self._time_unit = unit = scales.posix_unit(t[huge]) if self._live or huge.sum() > 1 else None
            if unit is None:
                cure = (
                    "give --time-unit ms, us or ns, or put (ms), (us), (ns) or (ymd) after the column's name"
                )
                if isinstance(batch, Rows) and not self._live:
                    raise self._source.fault(f"{first:.0f} s is millennia; {cure}", line)
                self._notes.remark(f"{first:.0f} s at {spot(line)} is millennia; {cure}", topic="time unit")
            else:
                self._notes.remark(
                    f"the times, such as {first:.0f} at {spot(line)}, were read as {unit.name} since 1970; "
                    f"--time-unit {unit.symbol} says so"
                )
        return batch if self._time_unit is None else batch.at_times(t / self._time_unit.per_base)

    def _timed(self, batch: Batch, arrived: Floats | None) -> Batch:
        untimed, rate = np.isnan(batch.t), self._options.rate
        if not untimed.any():
            if rate and len(batch):
                self._notes.remark("--rate was not used, since the data has its own times")
            return batch
        if rate:
            return batch.at_times(np.where(untimed, self._counted(batch) / rate, batch.t))
        line = int(batch.lines[untimed][0])
        if arrived is None:
            cure = "give --rate with the epochs a second, or name its column or key, as in --columns t=Zeit"
            raise self._source.fault(f"there is no time `t` here; {cure}", line, "bad_epoch")
        batch = batch.at_times(np.where(untimed, arrived, batch.t))
        if (stale := np.isnan(batch.t)).any():
            self._notes.skip("reading", "that the broker had retained, with no time", line, int(stale.sum()))
            batch = batch.take(np.flatnonzero(~stale))
        return batch

    def _counted(self, batch: Batch) -> Floats:
        """The number of each row's epoch within its target. Long rows are one epoch until a beacon repeats."""
        names = [""] * len(batch) if batch.targets is None else batch.targets.tolist()
        holds: list[set[str]] = [{""}] * len(batch)
        if isinstance(batch, Rows) and batch.joins:
            holds = [{batch.ids[place] for place in own} for own in batch.indices()]
        if len(self._cycles) > MOST_TARGETS and self._live:
            self._cycles.clear()
        numbers = np.empty(len(batch))
        for row, (name, own) in enumerate(zip(names, holds, strict=True)):
            number, seen = self._cycles.get(name, (0, set()))
            number, seen = self._cycles[name] = (number + 1, own) if seen & own else (number, seen | own)
            numbers[row] = number
        return numbers

    def _without_codes(self, batch: Batch) -> tuple[Batch, Rows]:
        model = self._model
        readings = batch.readings(model)
        is_table = isinstance(batch, Rows)  # JSON keeps every epoch, and its zeros, which the filter reports
        no_fix, unlisted = self._codes.null_island(readings), self._codes.unlisted(readings)
        removed = unlisted | self._codes.absent(readings, zeros=is_table)
        if not (removed.any() or no_fix.any()):
            return batch, readings
        batch = batch.scaled(model, np.where(removed | no_fix[readings.owners], np.nan, 1))
        if is_table:
            strange = np.bincount(readings.owners[unlisted], minlength=len(batch))
            batch = batch.take(np.flatnonzero(~no_fix & ((strange == 0) | (strange < readings.counts))))
        return batch, batch.readings(model)

    def _judge(self, readings: Rows, bare_times: bool) -> None:
        """Check the units, on the target with the most rows in the sample."""
        self._sample.append(readings.take(np.arange(min(len(readings), _SAMPLE))))
        if sum(map(len, self._sample)) < self._due[0]:
            return
        sample = max(targets.split(Rows.concat(self._sample)).values(), key=len)
        del self._due[0]
        self._sample = self._sample if self._due else []
        model, notes, start = self._model, self._notes, spot(sample.lines[0])
        sample = replace(sample, value=np.where(abs(sample.value) < 1e12, sample.value, 0))  # refused later
        if not self._options.length_unit:
            sample = self._judge_ranges(sample)
        if not fixes.moves(model):
            return
        moving = scales.speed(sample, model)
        if bare_times and (unit := scales.counter_unit(sample.t, moving)):
            notes.remark(
                f"the times, from {start} on, may be {unit.name}: as seconds they give a speed of "
                f"{moving:.2g} m/s. Give --time-unit {unit.symbol}, or --time-unit s if they are seconds",
                topic="time unit",
            )
        elif not self._options.length_unit and scales.positions_in_millimetres(sample, model, moving):
            notes.remark(
                f"the positions, from {start} on, may be millimetres: as metres they give a speed of "
                f"{moving:,.0f} m/s. Give --length-unit mm, or --length-unit m if they are metres",
                topic="length unit",
            )
        elif clock.is_rounded(sample, model):
            self.rounded = not self._live
            cure = (
                "send finer times, or none"
                if self._live
                else "those of each second were spread evenly over it"
            )
            notes.remark(
                f"the times, from {start} on, are whole seconds, and several epochs share each; {cure}",
                topic="rounded",
            )

    def _judge_ranges(self, sample: Rows) -> Rows:
        unit, certain = scales.range_unit(sample, self._model)
        if unit is scales.METRES:
            return sample
        found = f"the ranges, from {spot(sample.lines[0])} on, fit the beacons as {unit.name}, not as metres"
        if certain and not self._live:
            self._range_unit = unit
            self._notes.remark(f"{found}, and were read so; --length-unit {unit.symbol} says so")
        else:
            self._notes.remark(f"{found}; give --length-unit {unit.symbol}", topic="length unit")
        return sample.scaled(self._model, np.where(of_kind(sample, RANGE), 1 / unit.per_base, 1))
