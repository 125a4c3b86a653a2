"""A running filter, and whole runs at once."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np

from navfilter.filters import outside
from navfilter.filters.errors import FilterError
from navfilter.filters.fitting import choice
from navfilter.filters.fitting.fit import Progress, fit
from navfilter.filters.model import Model
from navfilter.filters.model.changes import check_change
from navfilter.filters.revision import REVISION, revision_of
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.runtime.plan import Plan, plan_of
from navfilter.filters.state import checkpoint
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import Fold, beginning
from navfilter.filters.state.history import History
from navfilter.filters.state.single import SingleEpoch
from navfilter.filters.state.transfer import transfer
from navfilter.filters.summary.counts import summarise
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tables.pages import share_pages
from navfilter.filters.tables.results import ALL_FIELDS, checked_fields

ModelLike = Model | Mapping[str, Any]
Fields = Collection[str] | None
EpochsLike = Epochs | Iterable[Mapping[str, Any]] | outside.Table


class Track:
    """A filter that takes epochs as they come. A refused epoch raises FilterError and changes nothing.

    The estimates are the same, bit for bit, however the epochs are divided between calls and snapshots.
    Use a track from one thread at a time.
    """

    __slots__ = ("_history", "_plan", "_revision", "_seq")

    def __init__(self, model: ModelLike) -> None:
        self._plan = plan_of(model)
        self._history, self._seq, self._revision = History(beginning(self._plan)), 0, REVISION

    @property
    def model(self) -> Model:
        return self._plan.model

    @property
    def t(self) -> float | None:
        """The filter's time, or None if it has none yet."""
        t = self._history.fold.t
        return t if t == t else None

    @property
    def revision(self) -> int:
        """The revision of the estimator that began this track, or wrote the snapshot that it was restored from."""
        return self._revision

    def run(self, epochs: EpochsLike, *, fields: Fields = None) -> Estimates:
        """Take a batch, all or nothing, in the order given. `fields` is as for `replay`."""
        wanted, batch = checked_fields(fields), _numbered(as_epochs(self._plan, epochs), self._seq)
        self._history, out = self._history.run(batch, wanted)
        out._keep(wanted)
        if len(batch):
            self._seq = int(batch.seq[-1])
        return out

    def step(self, epoch: Mapping[str, Any] | None = None, /, **keys: Any) -> dict[str, Any]:
        """Take one epoch, as a mapping or as keywords, and return its estimate in JSON form."""
        if keys or epoch is None:
            epoch = {**(epoch or {}), **keys}
        batch = SingleEpoch.open(self._plan, epoch, self._seq)
        self._history, out = self._history.step(batch, self._plan.late)
        self._seq = batch.seq
        return batch.answer(out)

    def smooth(self, epochs: EpochsLike) -> Estimates:
        """What `replay` with `smooth` gives for these epochs, begun from this track. The track is not changed."""
        return _replay(self._history.fold, self._seq, as_epochs(self._plan, epochs), smooth=True)

    def predict(self, t: float | str) -> Estimates:
        """The one estimate that an empty epoch at `t` would get. The track is not changed."""
        epochs, fold = Epochs.from_dicts(self.model, [{"t": t}]), self._history.fold
        if epochs.t[0] < fold.t:
            message = f"t = {float(epochs.t[0])!r} is before the filter's time, {fold.t!r}"
            raise FilterError("out_of_order", message, "t")
        batch = Batch(dataclasses.replace(epochs, seq=np.array([self._seq])), lag=False)
        fold.run(batch)
        return batch.out

    def summary(self) -> dict[str, Any]:
        """Counts, the variance factor, each source's residuals, and `messages` about what does not fit."""
        return summarise(self._history.fold.memories)

    def copy(self) -> Track:
        """An independent track at the same point. It costs less than an epoch."""
        other = object.__new__(Track)
        other._plan, other._history, other._seq, other._revision = (
            self._plan,
            self._history,
            self._seq,
            self._revision,
        )
        return other

    def with_model(self, model: ModelLike) -> Track:
        """This track under a model with other beacons, zones or noise values, from its next epoch on.

        Any other difference raises FilterError. This track is not changed.
        """
        other, plan = self.copy(), plan_of(model)
        if plan.model != self.model:
            check_change(self.model, plan.model)
            other._plan, other._history = plan, History(transfer(self._history.fold, plan))
        return other

    def snapshot(self) -> bytes:
        """The whole track, versioned and checksummed. Every later release can `restore` it."""
        return checkpoint.pack(self.model, self._seq, self._history)

    @staticmethod
    def restore(model: ModelLike, snapshot: bytes) -> Track:
        """The track that gave this snapshot. `model` must be its model."""
        track = object.__new__(Track)
        track._plan = plan_of(model)
        track._seq, track._history = checkpoint.unpack(track._plan, snapshot)
        track._revision = revision_of(snapshot)
        return track

    def __reduce__(self) -> tuple[Any, ...]:
        return Track.restore, (self.model.to_dict(), self.snapshot())


def memory_of(track: Track) -> Memory:
    """All but the `seq` of a track whose model `many.serves`."""
    return track._history.fold.memories[0]


def track_of(memory: Memory, seq: int) -> Track:
    """The track that has this `memory_of`, and whose last epoch was `seq`."""
    track = object.__new__(Track)
    track._plan, track._history, track._seq, track._revision = (
        memory.plan,
        History(Fold((memory,))),
        seq,
        REVISION,
    )
    return track


def replay(
    model: ModelLike,
    epochs: EpochsLike,
    *,
    smooth: bool = False,
    fields: Fields = None,
    progress: Progress | None = None,
) -> Estimates:
    """Filter a whole run, sorted by time. With `smooth`, each state and covariance uses every epoch.

    Noise that the model leaves open is first fitted to the whole run, and the result is `fitted`. The fit calls
    `progress` with the share that is done, from 0 to 1.

    With `fields`, such as `["state", "covariance"]`, the other columns are left empty, which saves time and memory.
    """
    wanted, batch, fitted = checked_fields(fields), whole_run(model, epochs), None
    if batch.model.learns:
        with in_time_order(batch) as ordered:
            fitted = fit(ordered, progress).model
        batch = choice.for_model(Model.parse(fitted), batch)
    out = _replay(beginning(plan_of(batch.model)), 0, batch, smooth=smooth, fields=wanted)
    out.fitted = fitted
    return out


def whole_run(model: ModelLike, epochs: EpochsLike) -> Epochs:
    """A whole run as a batch. A model with no `dynamics` may first gain what the epochs need."""
    model = Model.parse(model)
    if outside.is_table(epochs):
        return cast(Epochs, outside.read(model, epochs, whole_run=True))
    if model.learns and not isinstance(epochs, Epochs):
        model, epochs = choice.before_decoding(model, epochs)
    return as_epochs(plan_of(model), epochs)


@contextlib.contextmanager
def in_time_order(batch: Epochs) -> Iterator[Epochs]:
    """The batch sorted by time. A refusal of one of its epochs is given that epoch's place in the input."""
    order = None
    if (batch.t[1:] < batch.t[:-1]).any():
        order = np.argsort(batch.t, kind="stable")
        batch = batch[order]
    try:
        yield batch
    except FilterError as error:
        if order is None or error.index is None:
            raise
        raise FilterError(error.code, error.message, error.path, int(order[error.index])) from None


def _replay(
    fold: Fold, last: int, epochs: Epochs, *, smooth: bool, fields: frozenset[str] = ALL_FIELDS
) -> Estimates:
    with in_time_order(epochs) as batch:
        if smooth:
            fold, out = fold.smooth(_numbered(batch, last))
        else:
            bound = Batch(_numbered(batch, last), fields=fields)
            fold, out = fold.run(bound), bound.out
    out._keep(fields)
    out._summary = functools.partial(summarise, fold.memories)
    return out


def replay_many(
    model: ModelLike, runs: Iterable[EpochsLike], *, smooth: bool = False, fields: Fields = None
) -> list[Estimates]:
    """`replay` for each of many independent runs, spread over the processor's cores."""
    parsed, waiting, cores = Model.parse(model), list(runs), os.cpu_count() or 1
    size = 1 + len(waiting) // (16 * cores)  # each handing over of a share takes the GIL from a worker

    def share(start: int) -> list[Estimates]:
        return [
            replay(parsed, epochs, smooth=smooth, fields=fields) for epochs in waiting[start : start + size]
        ]

    with ThreadPoolExecutor(cores, initializer=share_pages) as pool:
        return [out for done in pool.map(share, range(0, len(waiting), size)) for out in done]


def as_epochs(plan: Plan, epochs: EpochsLike) -> Epochs:
    """Epochs in any form, as a batch for this plan's model."""
    if not isinstance(epochs, Epochs):
        if outside.is_table(epochs):
            return cast(Epochs, outside.read(plan.model, epochs))
        return Epochs.from_dicts(plan.model, cast(Any, epochs))
    if epochs.model is plan.model or epochs.model == plan.model:
        return epochs
    modelled = epochs.model.learns or plan.noise  # a fit may have added states and changed the dynamics
    if modelled and choice.can_take(plan.model, epochs):
        return choice.for_model(plan.model, epochs)
    if _observing(epochs.model) != _observing(plan.model):
        raise FilterError(
            "bad_model", "these Epochs were built for a model with other states, beacons or sensors"
        )
    return dataclasses.replace(epochs, model=plan.model)


def _observing(model: Model) -> Any:
    """All of a model that the validity and the columns of its Epochs depend on."""
    weighted = {
        kind: sensor and getattr(sensor, "sigma", sensor) is not None for kind, sensor in model.sensors
    }
    matrices = [getattr(model.dynamics, name, None) for name in ("G", "B", "controls")]
    matrices.append(
        [(name, each.sigma is None) for name, each in getattr(model.sensors.custom, "root", {}).items()]
    )
    needs_initial = not model._order and not model.initial
    place = (model.frame, model.height, model.axes, set(model.beacons))
    return model.states, model.dynamics.type, matrices, weighted, needs_initial, place


def _numbered(epochs: Epochs, last: int) -> Epochs:
    """Epochs with no `seq` are numbered on from the one before."""
    seq = epochs.seq
    given = np.count_nonzero(seq)
    if given == len(seq):
        return epochs
    if not given:
        return dataclasses.replace(epochs, seq=np.arange(last + 1, last + len(seq) + 1))
    places = np.arange(1, len(seq) + 1)
    anchors = np.maximum.accumulate(np.where(seq > 0, places, 0))
    return dataclasses.replace(epochs, seq=np.append(last, seq)[anchors] + places - anchors)
