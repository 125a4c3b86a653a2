"""Some epochs and the room for their estimates, bound for compiled code."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from navfilter.filters.epoch.system import Outputs
from navfilter.filters.model import Model
from navfilter.filters.runtime.workspace import observations_of
from navfilter.filters.tables.columns import PER_EPOCH, PER_OBSERVATION
from navfilter.filters.tables.decode import Decoder
from navfilter.filters.tables.encode import Encoder
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates

NO_OUTPUTS = Outputs()


def _outputs_of(out: Estimates, **more: Any) -> Outputs:
    return Outputs(
        outcomes=out._outcomes,
        states=out.state,
        covariances=out.covariance,
        corrections=out.correction,
        navigation=out._navigation,
        results=out._results,
        gains=out._gains,
        **more,
    )


class Batch:
    """`estimates` and `outputs` have an entry for the model's form, and one for each of `compare`."""

    def __init__(self, epochs: Epochs, *, lag: bool = True) -> None:
        model, self.count = epochs.model, len(epochs)
        self.model, self.ids, self._epochs = model, epochs.ids, epochs
        self.observations = observations_of(epochs)
        self.estimates = [Estimates._allocate(epochs) for _ in range(1 + len(model.compare))]
        self.outputs = [_outputs_of(each) for each in self.estimates]
        self.out, self.lagged = self.estimates[0], NO_OUTPUTS
        self.out.compare = dict(zip(model.compare, self.estimates[1:], strict=True))
        if lag and model.lag:
            blank = epochs._keeping(np.zeros(len(epochs.value), bool))
            lagged = Estimates._allocate(dataclasses.replace(blank, t=epochs.t.copy(), seq=epochs.seq.copy()))
            lagged._outcomes[:], lagged.correction[:] = 0, np.nan
            self.out.lagged, self.lagged = lagged, _outputs_of(lagged, t=lagged.t, seq=lagged.seq)

    @property
    def epochs(self) -> Epochs:
        """The epochs as arrays."""
        return self._epochs

    def kept(self, count: int) -> Epochs | Decoder:
        """A copy of the last `count` epochs, or of all if there are fewer."""
        return self._epochs[-count:]


class SingleEpoch(Batch):
    """A batch of one epoch, whose arrays serve one step after another: making them costs more than the step."""

    def __init__(self, model: Model, count: int, idle: list[SingleEpoch]) -> None:
        t, seq, value = np.zeros(1), np.zeros(1, np.int64), np.zeros(count)
        super().__init__(Epochs(model, t, seq, np.array([0, count]), (), np.arange(count), value))
        self._t, self._seq, self._value, self._idle = t.data, seq.data, value, idle
        self._optional, self.encoder = False, Encoder(self.out)

    @staticmethod
    def open(decoder: Decoder) -> SingleEpoch:
        """A batch that holds this one epoch. `close` it once its estimate has been read."""
        model = decoder.model
        idle = _idle(model._shape, len(decoder.value))
        try:
            batch = idle.pop()
        except IndexError:
            batch = SingleEpoch(model, len(decoder.value), idle)
        batch._decoder, batch._t[0], batch._seq[0] = decoder, decoder.t[0], decoder.seq[0]  # type: ignore[call-overload]
        batch._value[:] = decoder.value
        batch.model, batch.ids = model, tuple(decoder.places)
        for each in batch.estimates:
            each._model, each._ids = model, batch.ids
        if decoder.sparse or batch._optional:
            columns, batch._optional = decoder.optional(), bool(decoder.sparse)
            batch.out._at = columns.get("at")
            for name in (*PER_EPOCH, *PER_OBSERVATION):
                if name in columns or len(getattr(batch.observations, name)):
                    setattr(batch.observations, name, columns.get(name))
        return batch

    def close(self) -> None:
        """Let another step have it."""
        for each in self.estimates:
            each._events.clear()
        self._idle.append(self)

    _decoder: Decoder

    @property
    def epochs(self) -> Epochs:
        return self._decoder.finish(Epochs)

    def kept(self, count: int) -> Epochs | Decoder:
        return self._decoder


@functools.lru_cache(maxsize=64)
def _idle(shape: str, count: int) -> list[SingleEpoch]:
    return []
