"""One ordinary epoch, through the same loop as a batch but without building arrays round it.

Making and binding some thirty small arrays costs fifty times as much as a small filter's arithmetic. So between
steps a track's memory is one string of bytes, and each thread keeps a desk of arrays that stay bound to the loop.
A step that needs more than the loop, such as a fix, a new id or a refusal, is left to `Fold.run`.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.inputs.decode import Decoder
from navfilter.filters.inputs.epochs import PER_EPOCH, PER_OBSERVATION, Epochs
from navfilter.filters.kernels import loop, records
from navfilter.filters.kernels.work import BLANK, Work, bind_estimates, with_scratch
from navfilter.filters.outputs.encode import encode
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.state.fold import Fold
from navfilter.filters.state.history import History
from navfilter.filters.state.memory import OTHERS, Memory
from navfilter.filters.state.plan import Plan

_ARRAYS = ("head", "x", "S", "s", "tally", "samples", "origin")
Shapes = tuple[tuple[str, np.dtype[Any], tuple[int, ...]], ...]


def _unpacked(data: bytearray, shapes: Shapes) -> dict[str, NDArray[Any]]:
    arrays, offset = {}, 0
    for name, dtype, shape in shapes:
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return arrays


class _Mould:
    """What a step cannot change. Tracks of one model that have seen the same ids share it."""

    def __init__(self, plan: Plan, ids: tuple[str, ...], shapes: Shapes) -> None:
        self.plan, self.ids, self.shapes = plan, ids, shapes
        self.slots = {id: slot for slot, id in enumerate(ids)}
        self.size = repr(shapes), plan.model.frame, plan.model._order  # all that a desk's arrays depend on
        sources = Work(source=plan.layout.rows_of(ids), slot=np.arange(len(ids)))
        self.work = plan.block(plan.model.filter).joined(sources)


_mould = functools.lru_cache(maxsize=64)(_Mould)


class _Desk:
    """The arrays of one step with `count` observations."""

    def __init__(self, mould: _Mould, length: int, count: int) -> None:
        self.data = bytearray(length)
        arrays, model = _unpacked(self.data, mould.shapes), mould.plan.model
        self.t, self.seq = np.zeros(1), np.zeros(1, np.int64)
        self.index, self.value = np.zeros(count, np.int64), np.zeros(count)
        epochs = Epochs(model, self.t, self.seq, np.array([0, count]), (), self.index, self.value)
        self.out = Estimates._allocate(epochs)
        own = Work(**arrays, t=self.t, bounds=epochs.bounds, index=self.index, value=self.value)
        bind_estimates(own, self.out)
        self.own = self.work = with_scratch(own, mould.plan.n)
        self.mould: _Mould | None = None  # the one that `work` is joined to
        self.now = self.own.now.view(np.uint8).data
        self.signal, self.trouble = self.own.now["signal"], arrays["head"]["trouble"]
        self.marks = self.out._outcomes["marks"]


class _Desks(threading.local):
    def __init__(self) -> None:
        self.by_size: dict[object, _Desk] = {}


_DESKS = _Desks()
_MOST_DESKS = 64


class Packed(NamedTuple):
    """A history of one memory, which needs no past epochs."""

    mould: _Mould
    data: bytes

    @staticmethod
    def of(history: History) -> Packed | None:
        memory = history.fold.memories[0]
        plan, model = memory.plan, memory.plan.model
        if model.late or model.lag or model.compare or plan.layout.frame.grid:
            return None
        if memory.window is not None or memory.acting_form != memory.form or OTHERS in memory.slots:
            return None
        arrays = {name: array for name in _ARRAYS if (array := getattr(memory, name)) is not None}
        shapes = tuple((name, array.dtype, array.shape) for name, array in arrays.items())
        data = b"".join(array.tobytes() for array in arrays.values())
        return Packed(_mould(plan, tuple(memory.slots), shapes), data)

    def history(self) -> History:
        mould = self.mould
        arrays: dict[str, Any] = _unpacked(bytearray(self.data), mould.shapes)
        return History(Fold((Memory(mould.plan, mould.plan.model.filter, **arrays, slots=mould.slots),)))

    def step(self, epoch: Mapping[str, Any], last: int) -> tuple[Packed, dict[str, Any]] | None:
        """What follows the epoch, and its estimate; or None if it is not ordinary. `last` is the seq so far."""
        mould, data = self
        given = Decoder(mould.plan.layout).take((epoch,))
        try:
            index = [mould.slots[id] for id in given.places]
        except KeyError:
            return None
        desks, size = _DESKS.by_size, (mould.size, len(index))
        if (desk := desks.get(size)) is None:
            if len(desks) == _MOST_DESKS:
                desks.clear()
            desk = desks[size] = _Desk(mould, len(data), len(index))
        if desk.mould is not mould:
            desk.mould, desk.work = mould, mould.work.joined(desk.own)
            desk.out._model, desk.out._ids = mould.plan.model, mould.ids
        if given.sparse:
            epochs, desk.mould = given.finish(), None
            desk.work.set(**{name: getattr(epochs, name) for name in (*PER_EPOCH, *PER_OBSERVATION)})
        desk.data[:], desk.now[:] = data, BLANK
        desk.t[0], desk.seq[0] = given.t[0], given.seq[0] or last + 1
        desk.index[:], desk.value[:] = index, given.value
        loop.run(desk.work)
        if desk.signal.item() != records.DONE or desk.trouble.item() or desk.marks.item() & records.BLIND:
            return None
        return Packed(mould, bytes(desk.data)), encode(desk.out, None)[0]
