"""The filter as a pure function: a memory and some epochs in time order give a new memory and estimates.

The results do not depend on how the epochs are cut into calls.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.kernels import loop, records
from navfilter.filters.kernels.work import bind_epochs, bind_estimates
from navfilter.filters.outputs import estimates
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.outputs.present import present, smoothed
from navfilter.filters.start.review import review
from navfilter.filters.state.memory import Memory
from navfilter.filters.state.plan import Plan

LONG = 200  # epochs from which a run releases the GIL


class Fold(NamedTuple):
    memories: tuple[Memory, ...]  # the model's own form, then those of `compare`
    tail: tuple[Epochs, Estimates] | None = None  # the last `lag` epochs, with what the smoother needs

    @staticmethod
    def begin(plan: Plan) -> Fold:
        return Fold(tuple(Memory.begin(plan, form) for form in (plan.model.filter, *plan.model.compare)))

    @property
    def t(self) -> float:
        return self.memories[0].t

    def run(self, epochs: Epochs, *, smooth: bool = False) -> tuple[Fold, Estimates]:
        memories, results, tail = list[Memory](), list[Estimates](), self.tail
        lag = 0 if smooth else epochs.model.lag
        for before in self.memories:
            memory, out = advance(before, epochs, trace=smooth or (lag > 0 and not memories))
            if smooth:
                out = smoothed(memory, epochs, out)
            else:
                if lag and not memories:
                    tail, out.lagged = self._lagged(memory, epochs, out, lag)
                present(memory, out)
            memories.append(memory)
            results.append(out)
        if len(results) > 1:
            results[0].compare = dict(zip(epochs.model.compare, results[1:], strict=True))
        return Fold(tuple(memories), tail), results[0]

    def _lagged(
        self, memory: Memory, epochs: Epochs, out: Estimates, lag: int
    ) -> tuple[tuple[Epochs, Estimates], Estimates]:
        count = len(epochs)
        if self.tail:
            epochs, out = Epochs.concat([self.tail[0], epochs]), estimates.concat([self.tail[1], out])
        rows = np.arange(len(epochs) - count, len(epochs)) - lag
        lagged: Estimates = smoothed(memory, epochs, out, lag)[np.maximum(rows, 0)]
        lagged.seq[rows < 0] = 0
        return (epochs[-lag:], dataclasses.replace(out[-lag:], _events={})), lagged


def advance(before: Memory, epochs: Epochs, *, trace: bool = False) -> tuple[Memory, Estimates]:
    """Drive the compiled loop over the epochs, doing for it what it cannot do itself."""
    memory, out = before.copy(), Estimates._allocate(epochs, trace=trace)
    slots, k, answer, marks = memory.slots_for(epochs), 0, records.UNASKED, 0
    while True:
        w = memory.work()
        bind_epochs(w, epochs, memory.plan.layout, slots)
        bind_estimates(w, out)
        if trace:
            w.consider = 0  # the smoother is exact only for an optimal filter
        now = w.now[0]
        if k or answer:
            now["k"], now["answer"], now["marks"] = k, answer, marks
        loop.run(w, long=len(epochs) - k >= LONG)
        signal, k = int(now["signal"]), int(now["k"])
        if signal == records.DONE:
            break
        if signal == records.NEEDS_FIX:
            recent = _recent(memory, epochs, k + 1, int(memory.head["trouble"][0]) + 1)
            answer, marks = review(memory, recent, out, k)
        elif signal == records.DETERMINED:
            memory.load(memory.x, *memory.factors())
            answer, marks = records.UNASKED, 0
        else:
            raise _refusal(signal, memory, epochs, k)
    trouble = int(memory.head["trouble"][0])
    memory.window = _recent(memory, epochs, len(epochs), trouble) if trouble else None
    return memory, out


def _recent(memory: Memory, epochs: Epochs, stop: int, count: int) -> Epochs:
    """The `count` epochs before `stop`, reaching back into earlier calls if need be."""
    if count <= stop or memory.window is None:
        return epochs[max(stop - count, 0) : stop]
    return Epochs.concat([memory.window[stop - count :], epochs[:stop]])


def _refusal(signal: int, memory: Memory, epochs: Epochs, k: int) -> FilterError:
    t, model = float(epochs.t[k]), epochs.model
    if signal == records.BACKWARDS:
        message = f"t = {t!r} is before the filter's time, {memory.t!r}; to accept late epochs, set `late` in the model"
        if model.initial and model.initial.t is not None and t < model.initial.t:
            message = f"t = {t!r} is before the model's `initial.t`, {model.initial.t!r}"
        return FilterError("out_of_order", message, "t", k)
    if signal == records.TOO_LONG:
        message = (
            f"t = {t!r} is {t - memory.t:g} s after the filter's time, more than the model's `max_step` of "
            f"{model.max_step:g} s; check the clock and its units"
        )
        return FilterError("step_too_long", message, "t", k)
    if signal == records.SINGULAR:
        message = f"this step's transition is singular, which {memory.acting_form} cannot carry; use a form such as ud"
        return FilterError("unsupported", message, "F", k)
    message = "this epoch would make the state or its covariance overflow; check its values and the dynamics"
    return FilterError("overflow", message, None, k)
