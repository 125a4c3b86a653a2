"""Some epochs and the room for their estimates, bound for compiled code."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from navfilter.filters.epoch.system import Outputs
from navfilter.filters.runtime.memory import Ids
from navfilter.filters.runtime.workspace import observations_of
from navfilter.filters.tables.decode import Decoder
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tables.results import ALL_FIELDS

NO_OUTPUTS = Outputs()


def _outputs_of(out: Estimates, fields: frozenset[str] = ALL_FIELDS, **more: Any) -> Outputs:
    return Outputs(
        outcomes=out._outcomes,
        states=out.state,
        covariances=out.covariance,
        corrections=out.correction if "correction" in fields else None,
        navigation=out._navigation if "navigation" in fields else np.empty((len(out), 0)),
        modes=out.modes,
        results=out._results if "observations" in fields else None,
        gains=out._gains if "gain" in fields else None,
        **more,
    )


class Batch:
    """`estimates` and `outputs` have an entry for the model's form, and one for each of `compare`.

    The loop may leave out the columns that are not among the `fields`.
    """

    def __init__(self, epochs: Epochs, *, lag: bool = True, fields: frozenset[str] = ALL_FIELDS) -> None:
        model, self.count = epochs.model, len(epochs)
        self.model, self.ids, self._epochs = model, epochs.ids, epochs
        self.observations = observations_of(epochs)
        self.bound: Ids | None = None  # the tallies that observations.sources refers to
        own = ALL_FIELDS if lag and model.lag else fields  # a later lagged estimate has this one's tests
        each_fields = [own, *[ALL_FIELDS] * len(model.compare)]
        self.estimates = [Estimates._allocate(epochs, each) for each in each_fields]
        self.outputs = list(map(_outputs_of, self.estimates, each_fields))
        self.out, self.lagged = self.estimates[0], NO_OUTPUTS
        self.out.compare = dict(zip(model.compare, self.estimates[1:], strict=True))
        if lag and model.lag:
            blank = epochs._keeping(np.zeros(len(epochs.value), bool))
            lagged = Estimates._allocate(dataclasses.replace(blank, t=epochs.t.copy(), seq=epochs.seq.copy()))
            lagged.modes = None
            lagged._outcomes[:], lagged.correction[:] = 0, np.nan
            self.out.lagged, self.lagged = lagged, _outputs_of(lagged, t=lagged.t, seq=lagged.seq)

    @property
    def epochs(self) -> Epochs:
        """The epochs as arrays."""
        return self._epochs

    def kept(self, count: int) -> Epochs | Decoder:
        """A copy of the last `count` epochs, or of all if there are fewer."""
        return self._epochs[-count:]
