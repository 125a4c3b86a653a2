"""All that one form of the filter remembers between epochs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import frames, matrices
from navfilter.filters.checks import INFORMATION_FORMS
from navfilter.filters.forms import FORMS
from navfilter.filters.inputs.epochs import Epochs, Integers
from navfilter.filters.kernels import records
from navfilter.filters.kernels.geodesy import locate_state
from navfilter.filters.kernels.records import KINDS
from navfilter.filters.kernels.work import Work, with_scratch
from navfilter.filters.matrices import Array
from navfilter.filters.state.plan import Plan

MAX_IDS = 2048  # observation ids that are tallied apart; any more share one row
OTHERS = "others"


@dataclass(slots=True, eq=False)
class Memory:
    plan: Plan
    form: str
    head: NDArray[Any]
    x: Array
    S: Array
    s: Array
    tally: NDArray[Any]
    samples: Array
    # These are replaced, never changed, so copies can share them.
    origin: Array | None = None
    slots: dict[str, int] = field(default_factory=dict)  # an observation id's row of `tally`
    window: Epochs | None = None  # the last `head.trouble` epochs, in which a fix is sought
    last_slots: tuple[tuple[str, ...], Integers] = (
        (),
        np.zeros(0, np.int64),
    )  # the last answer of `slots_for`

    @staticmethod
    def begin(plan: Plan, form: str) -> Memory:
        """The memory before the first epoch."""
        n, model = plan.n, plan.model
        head = np.zeros(1, records.HEAD)
        head["t"] = head["t_used"] = head["x"] = np.nan
        head["stride"] = 1
        tally, samples = np.zeros(0, records.TALLY), np.zeros((0, records.SAMPLES))
        memory = Memory(
            plan, form, head, np.zeros(n), np.zeros((n, n)), np.zeros(n), tally, samples, plan.first_origin
        )
        if model.initial:
            memory._take_initial()
        elif not model._order:
            memory.forget()
        return memory

    def copy(self) -> Memory:
        return Memory(
            self.plan,
            self.form,
            _copy(self.head),
            self.x.copy(),
            self.S.copy(),
            self.s.copy(),
            _copy(self.tally),
            self.samples.copy(),
            self.origin,
            self.slots,
            self.window,
            self.last_slots,
        )

    @property
    def t(self) -> float:
        return float(self.head["t"][0])

    @property
    def acting_form(self) -> str:
        return "srif" if self.head["borrowed"][0] else self.form

    def work(self) -> Work:
        w = with_scratch(self.plan.block(self.acting_form), self.plan.n)
        w.set(
            head=self.head,
            x=self.x,
            S=self.S,
            s=self.s,
            origin=self.origin,
            tally=self.tally,
            samples=self.samples,
        )
        return w

    def factors(self) -> tuple[Array, Array]:
        """U, with its columns as rows, and d. The state must be determined."""
        w = self.work()
        FORMS[self.acting_form].factor(w)
        return w.U.copy(), w.d.copy()

    def load(self, x: Array, U: Array, d: Array) -> None:
        """Run on from this state and these factors. An infinite d is a state with no prior."""
        free = np.flatnonzero(np.isinf(d))
        able = self.form in INFORMATION_FORMS or (
            self.form == "friedland" and (free >= self.plan.constants).all()
        )
        self.head["phase"], self.head["rank"] = records.RUNNING, len(d) - len(free)
        self.head["borrowed"] = len(free) > 0 and not able
        self.x[:] = x
        w = self.work()
        w.U[:], w.d[:] = U, d
        FORMS[self.acting_form].load(w)

    def load_motion(self, state: Array, P: Array) -> None:
        """Run on from these dynamic states, with the other states at their priors."""
        plan = self.plan
        x, U = np.zeros(plan.n), np.eye(plan.n)
        x[: plan.motion] = state
        U[: plan.motion, : plan.motion], d = matrices.ud_factors(P)
        self.load(x, U, np.append(d, plan.priors))

    def forget(self) -> None:
        """Run on with no prior at all for the dynamic states."""
        self.load_motion(np.zeros(self.plan.motion), np.diag(np.full(self.plan.motion, np.inf)))

    def _take_initial(self) -> None:
        model, frame = self.plan.model, self.plan.layout.frame
        assert model.initial
        state = np.array(model.initial.state)
        P = matrices.covariance(model.initial.covariance, "initial.covariance", len(state))
        point = frame.place(frames.padded([state[: model.axes].tolist()]))
        if self.origin is not None:
            state[:2] = frames.to_map(self.origin, *frame.degrees(state[None]))[0]
            # The rest was given on the grid or, for `geodetic`, in true metres.
            outward = frame.outward(self.origin, state[None])[1][0] if frame.grid else self._true_scale(state)
            T = np.eye(len(state))
            for first in range(0, model.axes * model._order, model.axes):
                T[first : first + 2, first : first + 2] = np.linalg.inv(outward)
            state[2:], P = (T @ state)[2:], T @ P @ T.T
        self.head["t"] = np.nan if model.initial.t is None else model.initial.t
        if model.initial.t is not None:
            self.head["x"], self.head["y"], self.head["z"] = point[0]
        self.load_motion(state, P)

    def _true_scale(self, state: Array) -> Array:
        self.x[: len(state)] = state
        w = self.work()
        locate_state(w)
        return w.J[:2, :2].copy()

    def slots_for(self, epochs: Epochs) -> Integers:
        """The row of `tally` for each of the epochs' ids. New ids are given rows in order of appearance."""
        slots = self.slots
        if self.last_slots[0] == epochs.ids:
            return self.last_slots[1]
        if any(id not in slots for id in epochs.ids):
            slots = self.slots = dict(slots)
            for id in _in_order(epochs):
                slots.setdefault(id if id in slots or len(slots) < MAX_IDS else OTHERS, len(slots))
            held, kinds = len(self.tally), [id.partition(":")[0] for id in slots]
            self.tally = _copy(self.tally, len(slots) - held)
            self.tally["kind"][held:] = [
                KINDS.index("range" if kind == OTHERS else kind) for kind in kinds[held:]
            ]
            self.samples = np.concatenate(
                [self.samples, np.full((len(slots) - held, records.SAMPLES), np.nan)]
            )
        rows = np.array([slots.get(id, slots.get(OTHERS, -1)) for id in epochs.ids], np.int64)
        if rows.min(initial=0) >= 0:  # -1 is an id that the epochs list and never use
            self.last_slots = epochs.ids, rows
        return rows


def _in_order(epochs: Epochs) -> list[str]:
    """The ids that are used, in order of appearance. Usually they all appear at once."""
    used = dict.fromkeys(epochs.index[:64].tolist())
    if len(used) < len(epochs.ids):
        first = np.full(len(epochs.ids), len(epochs.index))
        np.minimum.at(first, epochs.index, np.arange(len(epochs.index)))
        used = dict.fromkeys(np.argsort(first)[: np.count_nonzero(first < len(epochs.index))].tolist())
    return [epochs.ids[i] for i in used]


def _copy(rows: NDArray[Any], more: int = 0) -> NDArray[Any]:
    """With `more` rows of zeros. numpy copies records field by field, which takes ten times as long."""
    return np.frombuffer(bytearray(rows.tobytes() + bytes(more * rows.itemsize)), rows.dtype)
