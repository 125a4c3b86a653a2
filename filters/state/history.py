"""Late epochs: keep the recent past, and fold it again with the late epoch in its place."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.errors import FilterError
from navfilter.filters.runtime.memory import Memory, Past, joined, new_tuple
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import Fold
from navfilter.filters.state.single import SingleEpoch
from navfilter.filters.tables import results
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates

MAX_REWIND = 10_000  # epochs
STRETCH = 32  # epochs between the folds that are kept


class Stretch(NamedTuple):
    before: Fold
    epochs: Past
    length: int


class History(NamedTuple):
    """A fold, and the stretches of epochs that led to it. Like a fold, it is never changed."""

    fold: Fold
    stretches: tuple[Stretch, ...] = ()

    def step(self, batch: SingleEpoch, late: float) -> tuple[History, Estimates]:
        """Take one epoch, for a model with this `late`."""
        if not late:
            return new_tuple(History, (self.fold.run(batch), ())), batch.out
        if batch.t < self.fold.t:
            return self.run(batch.epochs)
        return self._append(batch)._forgetting(late), batch.out

    def run(self, epochs: Epochs, fields: frozenset[str] = results.ALL_FIELDS) -> tuple[History, Estimates]:
        """Take epochs in the order in which they arrived. The estimates have at least these fields."""
        if not epochs.model.late or not len(epochs):
            batch = Batch(epochs, fields=fields)
            return History(self.fold.run(batch), self.stretches), batch.out
        newest = np.fmax.accumulate(np.append(self.fold.t, epochs.t))
        late = np.flatnonzero(epochs.t < newest[:-1]).tolist()
        history, parts, start = self, [], 0
        for stop in [*late, len(epochs)]:
            try:
                if start < stop:
                    history, out = history._extend(
                        epochs if stop - start == len(epochs) else epochs[start:stop]
                    )
                    parts.append(out)
                start = stop
                if stop < len(epochs):
                    history, out = history._merge(epochs[stop : stop + 1])
                    parts.append(out)
            except FilterError as error:
                index = start + (error.index or 0) if start < stop else stop
                raise FilterError(error.code, error.message, error.path, index) from None
            start = stop + 1
        return history, results.concat(parts)

    def _extend(self, epochs: Epochs) -> tuple[History, Estimates]:
        """Take epochs that are in time order, and forget what no late epoch can come before."""
        horizon = epochs.t[-1] - epochs.model.late
        settled = max(int(np.searchsorted(epochs.t, horizon, side="right")), len(epochs) - MAX_REWIND)
        if settled <= STRETCH:
            batch = Batch(epochs)
            return self._append(batch)._forgetting(epochs.model.late), batch.out
        older, newer = Batch(epochs[:settled]), Batch(epochs[settled:])
        fold = self.fold.run(older)
        try:
            return History(fold)._append(newer), results.concat([older.out, newer.out])
        except FilterError as error:
            raise FilterError(error.code, error.message, error.path, settled + (error.index or 0)) from None

    def _forgetting(self, late: float) -> History:
        """Without the stretches that no late epoch can come before."""
        fold, stretches = self
        if len(stretches) < 2:
            return self
        horizon, held = fold.t - late, sum([stretch.length for stretch in stretches[1:]])
        while len(stretches) > 1 and (stretches[1].before.t <= horizon or held > MAX_REWIND):
            stretches, held = stretches[1:], held - stretches[1].length
        return History(fold, stretches)

    def _merge(self, epoch: Epochs) -> tuple[History, Estimates]:
        """Take one late epoch. The estimate is at the newest time, with the late epoch's own observations."""
        t, late, newest = float(epoch.t[0]), epoch.model.late, self.fold.t
        if not self.stretches or t < newest - late:
            if not self.stretches:
                self.fold.run(Batch(epoch))  # refuses it for being before `initial.t`
            message = (
                f"t = {t!r} is {newest - t:g} s before the newest epoch, and the model's `late` is {late:g} s"
            )
            raise FilterError("out_of_order", message, "t")
        first = max((i for i, stretch in enumerate(self.stretches) if not stretch.before.t > t), default=0)
        before = self.stretches[first].before
        past = joined(tuple(part for stretch in self.stretches[first:] for part in stretch.epochs))
        place = int(np.searchsorted(past.t, t, side="right"))
        if len(past) - place > MAX_REWIND or (before.t > t and len(past) >= MAX_REWIND):
            message = f"t = {t!r} is more than {MAX_REWIND} epochs late, which is the limit of a rewind"
            raise FilterError("out_of_order", message, "t")
        history = History(before, self.stretches[:first])
        if place:
            history = history._append(Batch(past[:place]))
        batch = Batch(Epochs.concat([epoch, past[place:]]))
        return history._append(batch), _revised(batch.out[:1], batch.out[-1:], self.fold.memories)

    def _append(self, batch: Batch) -> History:
        fold, kept, part = self.fold.run(batch), self.stretches, batch.kept(batch.count)
        if kept and kept[-1].length < STRETCH:
            before, parts, length = kept[-1]
            return History(fold, (*kept[:-1], Stretch(before, (*parts, part), length + batch.count)))
        return History(fold, (*kept, Stretch(self.fold, (part,), batch.count)))


def _revised(own: Estimates, newest: Estimates, before: tuple[Memory, ...]) -> Estimates:
    zones = newest._zones
    # A crossing is a change from the last answer, which came from the memories `before`.
    if zones is not None:
        inside = zones & records.INSIDE
        zones = (inside + records.CROSSED * (inside != before[0].fields["zones"]["inside"])).astype(np.uint8)
    outcomes = own._outcomes.copy()
    outcomes["status"] = newest._outcomes["status"]
    outcomes["marks"] |= records.REVISED | records.UNDETERMINED  # its own gain may be undefined
    return dataclasses.replace(
        own,
        t=newest.t,
        state=newest.state,
        covariance=newest.covariance,
        _outcomes=outcomes,
        _navigation=newest._navigation,
        _zones=zones,
        modes=newest.modes,
        compare={
            name: _revised(other, newest.compare[name], before[i:])
            for i, (name, other) in enumerate(own.compare.items(), 1)
        },
        lagged=newest.lagged,
    )
