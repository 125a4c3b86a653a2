"""Where a memory is unpacked to be worked on.

Making and binding some fifty small arrays costs a hundred times as much as a small filter's epoch. So they are
made once for each size of model, and a run copies the track's bytes in and, if it succeeds, out again.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters import frames, matrices
from navfilter.filters.epoch.readings import Observations
from navfilter.filters.epoch.system import System
from navfilter.filters.forms import FORMS
from navfilter.filters.forms.base import Gaussian
from navfilter.filters.matrices import Array
from navfilter.filters.motion.step import FACTORS, Step
from navfilter.filters.noise import setup
from navfilter.filters.runtime.memory import MAX_IDS, Ids, Memory, Past, ids_of, layout, new_tuple
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.runtime.reckoned import reckoner_over
from navfilter.filters.runtime.variety import room_for
from navfilter.filters.site import Site, locate
from navfilter.filters.smoothing.trace import Smoothed, Trace
from navfilter.filters.tables.columns import PER_EPOCH, PER_OBSERVATION, Columns
from navfilter.filters.tracking import monitoring, phases
from navfilter.filters.tracking.doubt import Doubt
from navfilter.filters.tracking.tallies import SAMPLES, TALLY, Tallies
from navfilter.filters.tracking.track import TrackState

_GAUSSIAN = ("x", "S", "s", "standing")
_NEW_TALLY = np.full(SAMPLES, np.nan).tobytes().ljust(TALLY.itemsize, b"\0")


def observations_of(epochs: Columns, sources: Any = None) -> Observations:
    """A batch's columns for compiled code, with the SOURCE records of its ids."""
    columns = {name: getattr(epochs, name) for name in ("t", "seq", "bounds", "index", "value")}
    optional = {
        name: column
        for name in (*PER_EPOCH, *PER_OBSERVATION)
        if (column := getattr(epochs, name)) is not None
    }
    return Observations(**columns, **optional, sources=sources)


class Workspace:
    """One track, unpacked. Get one from `open`, and `close` it to let another run have it."""

    plan: Plan
    form: str
    acting_form: str
    ids: Ids

    def __init__(self, sizes: tuple[Any, ...]) -> None:
        n, motion, moving, constants, axes, frame, variety, reckons, noise, *_ = sizes
        self._size = layout(sizes).itemsize
        buffer = np.zeros(self._size + (MAX_IDS + 1) * TALLY.itemsize, np.uint8)
        self._bytes, self._used = buffer.data, buffer.data[:0]
        self._held = b""  # the memory that it was closed with, which its bytes still equal
        fields, rows = buffer[: self._size].view(layout(sizes))[0], buffer[self._size :].view(TALLY)
        state = Gaussian(n=n, constants=constants, **{name: fields[name] for name in _GAUSSIAN})
        if variety:
            state.modes = fields["modes"]
        samples = buffer[self._size :].view(np.float64).reshape(len(rows), -1)
        ring = {name: fields["trace"][name] for name in fields["trace"].dtype.names}
        self.reckoner = reckoner_over(fields["reckoning"] if reckons else None)
        self.members = fields["zones"]
        self.ring = Trace(**ring, smoothed=Smoothed.allocate(n))
        self.track = TrackState.allocate(
            n,
            **{name: fields[name] for name in ("head", "now", "odometer")},
            state=state,
            tallies=Tallies(hearing=fields["hearing"], rows=rows, samples=samples),
            movement=monitoring.bound(fields["movement"]),
            doubt=Doubt.allocate(
                n,
                contest=fields["rival"]["contest"],
                prior=Gaussian.allocate(n, constants=constants),
                rival=Gaussian(
                    n=n, constants=constants, **{name: fields["rival"][name] for name in _GAUSSIAN}
                ),
            ),
            trace=self.ring,
            noise=noise and setup.bind(fields["noise"], n, motion, moving, noise),
            room=room_for(
                variety,
                n,
                site=Site.allocate(
                    n, frame=frame, axes=axes, origin=fields["origin"], weather=fields["weather"]
                ),
                step=Step.allocate(n, motion=motion, moving=moving, factors=noise and np.ones(FACTORS + n)),
                hidden=noise and np.zeros((noise.shown, noise.shown)),
            ),
        )

    @staticmethod
    def open(memory: Memory) -> Workspace:
        """A workspace that holds this memory."""
        plan, form, acting_form, data, ids, _ = memory
        try:
            space: Workspace = plan.idle.pop()
        except IndexError:
            space = Workspace(plan.sizes)
        space.plan, space.form, space.acting_form, space.ids = plan, form, acting_form, ids
        if data is not space._held:
            if len(space._used) != len(data):
                space._used = space._bytes[: len(data)]
                space.track.tallies.count = len(space.ids.names)
            space._used[:] = data
        return space

    @staticmethod
    def begin(plan: Plan, form: str) -> Workspace:
        """A workspace that holds the track before its first epoch."""
        space = Workspace.open(Memory(plan, form, form, bytes(layout(plan.sizes).itemsize), ids_of(plan, ())))
        track = space.track
        track.head.t = track.odometer.x = np.nan
        track.tallies.hearing.stride, space.origin = 1, plan.first_origin
        phases.on_nothing_known(track.now)
        if plan.noise:
            plan.noise.begin(track.noise)
        if plan.model.initial:
            space._take_initial()
        elif not plan.model._order:
            space.forget()
        return space

    def close(self, window: Past = ()) -> Memory:
        """The track as it now is. The workspace must not be used again."""
        self._held = data = self._used.tobytes()
        fields = self.plan, self.form, self.acting_form, data, self.ids, window
        self.plan.idle.append(self)
        return new_tuple(Memory, fields)

    def add_ids(self, used: list[str]) -> None:
        """Give a tally to each of these that has none."""
        held, self.ids = len(self.ids.names), self.ids.extended(used)
        start, self._used = len(self._used), self._bytes[: self._size + len(self.ids.names) * TALLY.itemsize]
        self._used[start:] = _NEW_TALLY * (len(self.ids.names) - held)
        self.track.tallies.count = len(self.ids.names)

    @property
    def origin(self) -> Array | None:
        """The origin of the map, if there is one."""
        return self.track.room.site.origin if self.track.head.mapped else None

    @origin.setter
    def origin(self, origin: Array | None) -> None:
        self.track.head.mapped, self.track.room.site.origin[:] = (
            origin is not None,
            0.0 if origin is None else origin,
        )

    @property
    def system(self) -> System:
        """The model in the acting form, with the room made ready for it."""
        system, room = self.plan.program(self.acting_form).system, self.track.room
        room.site.height, room.step.cached = system.height, np.nan
        return system

    def factors(self) -> tuple[Array, Array]:
        """U, with its columns as rows, and d. The state must be determined."""
        room = self.track.room
        self.system.form.factor(self.track.state, room.factors, room.form)
        return room.factors.U.copy(), room.factors.d.copy()

    def load(self, x: Array, U: Array, d: Array) -> None:
        """Put in this state and these factors. An infinite d is a state with no prior."""
        free, state, room = np.flatnonzero(np.isinf(d)), self.track.state, self.track.room
        able = FORMS[self.form].information or (
            self.form == "friedland" and (free >= self.plan.constants).all()
        )
        self.track.head.borrowed = borrowed = len(free) > 0 and not able
        self.acting_form, state.standing.rank = "srif" if borrowed else self.form, len(d) - len(free)
        state.x[:], room.factors.U[:], room.factors.d[:] = x, U, d
        self.system.form.load(state, room.factors, room.form)

    def start(self, x: Array, U: Array, d: Array) -> None:
        """Run on from this state and these factors, with no failure held against any source."""
        self.load(x, U, d)
        phases.on_start(self.track.now)
        self.track.doubt.contest.alive = 0
        self.track.tallies.rows["streak"][: len(self.ids.names)] = 0

    def start_rival(self, x: Array, U: Array, d: Array, log_odds: float) -> None:
        """Carry this state as a second hypothesis, if the model can."""
        doubt, room = self.track.doubt, self.track.room
        if self.plan.contested and np.isfinite(d).all():
            doubt.rival.x[:], room.factors.U[:], room.factors.d[:] = x, U, d
            doubt.rival.standing.rank, doubt.rival.standing.log_weight = len(d), log_odds
            self.system.form.load(doubt.rival, room.factors, room.form)
            doubt.contest.alive, doubt.contest.age = 1, 0

    def start_motion(self, state: Array, P: Array) -> None:
        """Run on from these dynamic states, with the other states at their priors."""
        plan = self.plan
        x, U = np.zeros(plan.n), np.eye(plan.n)
        x[: plan.motion] = state
        U[: plan.motion, : plan.motion], d = matrices.ud_factors(P)
        self.start(x, U, np.append(d, plan.priors))

    def forget(self) -> None:
        """Run on with no prior at all for the dynamic states."""
        self.start_motion(np.zeros(self.plan.motion), np.diag(np.full(self.plan.motion, np.inf)))

    def _take_initial(self) -> None:
        model, frame, track = self.plan.model, self.plan.layout.frame, self.track
        assert model.initial
        state = np.array(model.initial.state)
        P = matrices.covariance(model.initial.covariance, "initial.covariance", len(state))
        point = frame.place(frames.padded([state[: model.axes].tolist()]))
        if (origin := self.origin) is not None:
            state[:2] = frames.to_map(origin, *frame.degrees(state[None]))[0]
            # The rest was given on the grid or, for `geodetic`, in true metres.
            track.room.site.height = model.height or 0.0
            locate(track.room.site, state)
            outward = frame.outward(origin, state[None])[1][0] if frame.grid else track.room.site.J[:2, :2]
            T = np.eye(len(state))
            for first in range(0, model.axes * model._order, model.axes):
                T[first : first + 2, first : first + 2] = np.linalg.inv(outward)
            state[2:], P = (T @ state)[2:], T @ P @ T.T
        if model.initial.t is not None:
            track.head.t = model.initial.t
            track.odometer.x, track.odometer.y, track.odometer.z = point[0]
        self.start_motion(state, P)
