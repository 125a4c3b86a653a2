"""The batch of `Track.step`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from navfilter.filters.matrices import Array
from navfilter.filters.model import Model
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.state.batch import Batch
from navfilter.filters.tables import plain
from navfilter.filters.tables.columns import PER_EPOCH, PER_OBSERVATION
from navfilter.filters.tables.decode import Decoder, decode
from navfilter.filters.tables.encode import Encoder
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tables.plain import Row


class SingleEpoch(Batch):
    """A batch of one epoch, whose arrays serve one step after another: making them costs more than the step."""

    def __init__(self, model: Model, count: int, idle: list[SingleEpoch]) -> None:
        self._row = row = Row(t=np.zeros(1), seq=np.zeros(1, np.int64), value=np.zeros(count))
        super().__init__(Epochs(model, row.t, row.seq, np.array([0, count]), (), np.arange(count), row.value))
        self._idle, self._optional, self._encoder = idle, False, Encoder(self.out)
        self._events = [each._events for each in self.estimates]
        self._read = plain.read.entry().short
        self._decoder: Decoder | None = None
        self.seq = 0

    @staticmethod
    def open(plan: Plan, epoch: Any, last: int, again: bool = False) -> SingleEpoch:
        """A batch that holds this epoch, numbered on from `last` if need be. Its `answer` frees it.

        The layout of the last plain epoch is tried first and then, `again`, this epoch's own.
        """
        layout, idle = plan.usual
        if layout is not None:
            try:
                batch: SingleEpoch = idle.pop()
            except IndexError:
                batch = SingleEpoch(plan.model, len(layout.ids), idle)
            batch.seq = seq = batch._read(layout, epoch, last, batch._row)
            if seq:
                if batch.ids is not layout.ids or batch.model is not plan.model or batch._decoder is not None:
                    batch._hold(plan.model, layout.ids, None)
                return batch
            idle.append(batch)
        if not again and (own := plan.layout_of(plain.outline_of(epoch))) and own is not layout:
            plan.usual = own, _idle(plan.shape, len(own.ids))
            return SingleEpoch.open(plan, epoch, last, True)
        return SingleEpoch._decoded(plan, epoch, last)

    @staticmethod
    def _decoded(plan: Plan, epoch: Any, last: int) -> SingleEpoch:
        decoder = decode(plan.model, (epoch,))
        idle = _idle(plan.shape, len(decoder.value))
        try:
            batch = idle.pop()
        except IndexError:
            batch = SingleEpoch(plan.model, len(decoder.value), idle)
        row = batch._row
        batch.seq = decoder.seq[0] = row.seq[0] = decoder.seq[0] or last + 1
        row.t[0], row.value[:] = decoder.t[0], decoder.value
        batch._hold(plan.model, tuple(decoder.places), decoder)
        return batch

    @property
    def t(self) -> float:
        """The epoch's time."""
        return float(self._row.t.item())

    def _hold(self, model: Model, ids: tuple[str, ...], decoder: Decoder | None) -> None:
        """Make the rest agree with the row, which came from this decoder if the epoch was not plain."""
        self.model, self.ids, self.bound, self._decoder = model, ids, None, decoder
        for each in self.estimates:
            each._model, each._ids = model, ids
        if self._optional or (decoder is not None and decoder.sparse):
            self._bind({} if decoder is None else decoder.optional())

    def _bind(self, columns: dict[str, Array]) -> None:
        self._optional, self.out._at = bool(columns), columns.get("at")
        for name in (*PER_EPOCH, *PER_OBSERVATION):
            if name in columns or len(getattr(self.observations, name)):
                setattr(self.observations, name, columns.get(name))

    def answer(self, out: Estimates) -> dict[str, Any]:
        """The one estimate of `out` as a dictionary. Another step may then have the batch."""
        (estimate,) = (self._encoder if out is self.out else Encoder(out)).dicts()
        for events in self._events:
            events.clear()
        self._idle.append(self)
        return estimate

    @property
    def epochs(self) -> Epochs:
        return self.kept(1).finish(Epochs)

    def kept(self, count: int) -> Decoder:
        return self._decoder or plain.decoder_of(
            self.model, self.t, self.seq, self.ids, self._row.value.tolist()
        )


@functools.lru_cache(maxsize=64)
def _idle(shape: str, count: int) -> list[SingleEpoch]:
    return []
