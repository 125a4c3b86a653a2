"""A running filter, and whole runs at once."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.model import Model
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.outputs.pages import share_pages
from navfilter.filters.outputs.summary import summarise
from navfilter.filters.state import checkpoint
from navfilter.filters.state.fold import Fold
from navfilter.filters.state.history import History
from navfilter.filters.state.plan import Plan, plan_of
from navfilter.filters.state.step import Packed

ModelLike = Model | Mapping[str, Any]
EpochsLike = Epochs | Iterable[Mapping[str, Any]]


class Track:
    """A filter that takes epochs as they come. A refused epoch raises FilterError and changes nothing.

    The estimates are the same, bit for bit, however the epochs are divided between calls and snapshots.
    Use a track from one thread at a time.
    """

    __slots__ = ("_past", "_plan", "_seq")

    def __init__(self, model: ModelLike) -> None:
        self._plan = plan_of(model)
        self._past: History | Packed = History(_beginning(self._plan))
        self._seq = 0

    @property
    def model(self) -> Model:
        return self._plan.model

    @property
    def _history(self) -> History:
        return self._past.history() if isinstance(self._past, Packed) else self._past

    def run(self, epochs: EpochsLike) -> Estimates:
        """Take a batch, all or nothing, in the order given."""
        batch = _numbered(as_epochs(self._plan, epochs), self._seq)
        self._past, out = self._history.run(batch)
        if len(batch):
            self._seq = int(batch.seq[-1])
        return out

    def step(self, epoch: Mapping[str, Any] | None = None, /, **keys: Any) -> dict[str, Any]:
        """Take one epoch, as a mapping or as keywords, and return its estimate in JSON form."""
        if keys or epoch is None:
            epoch = {**(epoch or {}), **keys}
        packed = self._past if isinstance(self._past, Packed) else Packed.of(self._past)
        if not (stepped := packed and packed.step(epoch, self._seq)):
            return self.run([epoch]).to_dicts()[0]
        self._past, estimate = stepped
        self._seq = estimate["seq"]
        return estimate

    def predict(self, t: float | str) -> Estimates:
        """The one estimate that an empty epoch at `t` would get. The track is not changed."""
        epochs, fold = Epochs.from_dicts(self.model, [{"t": t}]), self._history.fold
        if epochs.t[0] < fold.t:
            message = f"t = {float(epochs.t[0])!r} is before the filter's time, {fold.t!r}"
            raise FilterError("out_of_order", message, "t")
        out = fold.run(dataclasses.replace(epochs, seq=np.array([self._seq])))[1]
        out.lagged = None
        return out

    def summary(self) -> dict[str, Any]:
        """Counts, the variance factor, each source's residuals, and `messages` about what does not fit."""
        return summarise(self._history.fold.memories)

    def copy(self) -> Track:
        """An independent track at the same point. It costs less than an epoch."""
        other = object.__new__(Track)
        other._plan, other._past, other._seq = self._plan, self._past, self._seq
        return other

    def snapshot(self) -> bytes:
        """The whole track, versioned and checksummed. Every later release can `restore` it."""
        return checkpoint.pack(self.model, self._seq, self._history)

    @staticmethod
    def restore(model: ModelLike, snapshot: bytes) -> Track:
        track = object.__new__(Track)
        track._plan = plan_of(model)
        track._seq, track._past = checkpoint.unpack(track._plan, snapshot)
        return track

    def __reduce__(self) -> tuple[Any, ...]:
        return Track.restore, (self.model.to_dict(), self.snapshot())


def replay(model: ModelLike, epochs: EpochsLike, *, smooth: bool = False) -> Estimates:
    """Filter a whole run, sorted by time. With `smooth`, each state and covariance uses every epoch."""
    plan = plan_of(model)
    batch, order = as_epochs(plan, epochs), None
    if (batch.t[1:] < batch.t[:-1]).any():
        order = np.argsort(batch.t, kind="stable")
        batch = batch[order]
    try:
        fold, out = _beginning(plan).run(_numbered(batch, 0), smooth=smooth)
    except FilterError as error:
        if order is None or error.index is None:
            raise
        raise FilterError(error.code, error.message, error.path, int(order[error.index])) from None
    out._summary = functools.partial(summarise, fold.memories)
    return out


def replay_many(model: ModelLike, runs: Iterable[EpochsLike], *, smooth: bool = False) -> list[Estimates]:
    """`replay` for each of many independent runs, spread over the processor's cores."""
    parsed, waiting, cores = Model.parse(model), list(runs), os.cpu_count() or 1
    size = 1 + len(waiting) // (16 * cores)  # each handing over of a share takes the GIL from a worker

    def share(start: int) -> list[Estimates]:
        return [replay(parsed, epochs, smooth=smooth) for epochs in waiting[start : start + size]]

    with ThreadPoolExecutor(cores, initializer=share_pages) as pool:
        return [out for done in pool.map(share, range(0, len(waiting), size)) for out in done]


@functools.lru_cache(maxsize=32)
def _beginning(plan: Plan) -> Fold:
    return Fold.begin(plan)


def as_epochs(plan: Plan, epochs: EpochsLike) -> Epochs:
    if not isinstance(epochs, Epochs):
        return Epochs.from_dicts(plan.model, epochs)
    if epochs.model is plan.model or epochs.model == plan.model:
        return epochs
    if _observing(epochs.model) != _observing(plan.model):
        raise FilterError(
            "bad_model", "these Epochs were built for a model with other states, beacons or sensors"
        )
    return dataclasses.replace(epochs, model=plan.model)


def _observing(model: Model) -> Any:
    """All of a model that the validity and the columns of its Epochs depend on."""
    weighted = {kind: sensor and sensor.sigma is not None for kind, sensor in model.sensors}
    matrices = [getattr(model.dynamics, name, None) for name in ("G", "B")]
    needs_initial = not model._order and not model.initial
    place = (model.frame, model.height, model.axes, set(model.beacons))
    return model.states, model.dynamics.type, matrices, weighted, needs_initial, place


def _numbered(epochs: Epochs, last: int) -> Epochs:
    """Epochs with no `seq` are numbered on from the one before."""
    seq = epochs.seq
    given = np.count_nonzero(seq)
    if given == len(seq):
        return epochs
    places = np.arange(1, len(seq) + 1)
    if given:
        anchors = np.maximum.accumulate(np.where(seq > 0, places, 0))
        return dataclasses.replace(epochs, seq=np.append(last, seq)[anchors] + places - anchors)
    return dataclasses.replace(epochs, seq=places + last)
