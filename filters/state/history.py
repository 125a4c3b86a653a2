"""Late epochs: keep the recent past, and fold it again with the late epoch in its place."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.kernels import records
from navfilter.filters.outputs import estimates
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.state.fold import Fold

MAX_REWIND = 10_000  # epochs
STRETCH = 32  # epochs between the folds that are kept


class Stretch(NamedTuple):
    before: Fold
    epochs: Epochs


class History(NamedTuple):
    """A fold, and the stretches of epochs that led to it. Like a fold, it is never changed."""

    fold: Fold
    stretches: tuple[Stretch, ...] = ()

    def run(self, epochs: Epochs) -> tuple[History, Estimates]:
        """Take epochs in the order in which they arrived."""
        if not epochs.model.late or not len(epochs):
            fold, out = self.fold.run(epochs)
            return History(fold, self.stretches), out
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
        return history, estimates.concat(parts)

    def _extend(self, epochs: Epochs) -> tuple[History, Estimates]:
        """Take epochs that are in time order, and forget what no late epoch can come before."""
        horizon = epochs.t[-1] - epochs.model.late
        settled = max(int(np.searchsorted(epochs.t, horizon, side="right")), len(epochs) - MAX_REWIND)
        if settled > STRETCH:
            fold, older = self.fold.run(epochs[:settled])
            try:
                history, out = History(fold)._append(epochs[settled:])
            except FilterError as error:
                raise FilterError(
                    error.code, error.message, error.path, settled + (error.index or 0)
                ) from None
            return history, estimates.concat([older, out])
        (fold, stretches), out = self._append(epochs[:])
        held = sum(len(stretch.epochs) for stretch in stretches[1:])
        while len(stretches) > 1 and (stretches[1].before.t <= horizon or held > MAX_REWIND):
            stretches, held = stretches[1:], held - len(stretches[1].epochs)
        return History(fold, stretches), out

    def _merge(self, epoch: Epochs) -> tuple[History, Estimates]:
        """Take one late epoch. The estimate is at the newest time, with the late epoch's own observations."""
        t, late, newest = float(epoch.t[0]), epoch.model.late, self.fold.t
        if not self.stretches or t < newest - late:
            if not self.stretches:
                self.fold.run(epoch)  # refuses it for being before `initial.t`
            message = (
                f"t = {t!r} is {newest - t:g} s before the newest epoch, and the model's `late` is {late:g} s"
            )
            raise FilterError("out_of_order", message, "t")
        first = max((i for i, stretch in enumerate(self.stretches) if not stretch.before.t > t), default=0)
        before, past = self.stretches[first].before, Epochs.concat([s.epochs for s in self.stretches[first:]])
        place = int(np.searchsorted(past.t, t, side="right"))
        if len(past) - place > MAX_REWIND or (before.t > t and len(past) >= MAX_REWIND):
            message = f"t = {t!r} is more than {MAX_REWIND} epochs late, which is the limit of a rewind"
            raise FilterError("out_of_order", message, "t")
        history = History(before, self.stretches[:first])
        if place:
            history = history._append(past[:place])[0]
        history, out = history._append(Epochs.concat([epoch, past[place:]]))
        return history, _revised(out[:1], out[-1:])

    def _append(self, epochs: Epochs) -> tuple[History, Estimates]:
        fold, out = self.fold.run(epochs)
        kept, last = self.stretches, Stretch(self.fold, epochs)
        if kept and len(kept[-1].epochs) < STRETCH:
            kept, last = kept[:-1], Stretch(kept[-1].before, Epochs.concat([kept[-1].epochs, epochs]))
        return History(fold, (*kept, last)), out


def _revised(own: Estimates, newest: Estimates) -> Estimates:
    outcomes = own._outcomes.copy()
    outcomes["status"] = newest._outcomes["status"]
    outcomes["marks"] |= records.REVISED | records.BLIND  # its own gain may be undefined
    return dataclasses.replace(
        own,
        t=newest.t,
        state=newest.state,
        covariance=newest.covariance,
        _outcomes=outcomes,
        _navigation=newest._navigation,
        compare={name: _revised(other, newest.compare[name]) for name, other in own.compare.items()},
        lagged=newest.lagged,
    )
