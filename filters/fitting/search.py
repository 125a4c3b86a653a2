"""The maximum of a candidate's likelihood over a file, by Fisher scoring with Marquardt's damping."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.errors import FilterError
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.native import LARGE
from navfilter.filters.noise import learning, passes
from navfilter.filters.noise.structs import Candidate
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.runtime.reckoned import reckoned, reckoner_over
from navfilter.filters.runtime.workspace import Workspace, observations_of
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import advance, beginning
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates

SAMPLE, STRETCHES = 40_000, 5  # a longer file is searched on so many readings, in so many stretches
CHUNK = 5000  # epochs of the first run between reports of progress
PASSES = 25
STRIDE = 1.5  # the most that one step changes a logarithm
ENOUGH = 0.05  # of log-likelihood, still to be gained
_BREAKS = ("restarted", "clock_step", "moved")


class Point(NamedTuple):
    """A candidate at some values. `calibration` is what `learning.calibration` says, if it tests for one."""

    values: Array
    log_likelihood: float
    score: Array
    information: Array
    readings: int
    strays: float
    calibration: tuple[float, float, float]

    def sigmas(self) -> Array:
        """Those of the parameters' logarithms."""
        return sigmas_of(self.information)


def sigmas_of(information: Array) -> Array:
    """The roots of the inverse's diagonal. A direction with no information has a sigma of 1,000."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(np.sqrt((vectors**2 / np.maximum(values, 1e-6)).sum(axis=1)))


def _actions(out: Estimates) -> Integers:
    """What the lanes do with each epoch. They start again wherever the filter did, and wait for its velocity."""
    status, marks = out._outcomes["status"], out._outcomes["marks"]
    usable = np.isin(status, (records.TRACKING, records.COASTING)) & (marks & records.UNDETERMINED == 0)
    broken = ~usable | (marks & records.FRESH != 0)
    broken[[k for k, events in out._events.items() if any(event["type"] in _BREAKS for event in events)]] = (
        True
    )
    for k, events in out._events.items():  # a slip is found late, and the readings between are not noise
        for event in events:
            if event["type"] == "moved" and event["kind"] == "slip":
                broken[np.searchsorted(out.t[:k], event["since"]) : k] = True
    heard = np.cumsum(np.diff(out._bounds) > 0)
    since: Integers = heard - np.maximum.accumulate(np.where(broken, heard, heard[:1]))
    return np.where(usable, np.where(since > learning.SETTLE, passes.RUN, passes.START), passes.SKIP)


class Search:
    """Runs the learning filter over the epochs once. Its track then guides the lanes, and its values start them."""

    def __init__(self, epochs: Epochs, progress: Callable[[float], None]) -> None:
        plan, self._progress, self._passes = plan_of(epochs.model), progress, 0
        memory, count, parts = beginning(plan).memories[0], len(epochs), []
        barred = [np.zeros(0, bool)]
        # The stretches lie evenly over the file. Only their part of the run is kept.
        share = min(SAMPLE / max(len(epochs.value), 1), 1.0)
        wanted = (np.arange(count) * STRETCHES / max(count, 1) % 1 < share).nonzero()[0]
        for first in range(0, count, CHUNK):
            batch = Batch(epochs[first : first + CHUNK], lag=False)
            try:
                memory = advance(memory, batch, raw=True)
            except FilterError as error:
                raise FilterError(error.code, error.message, error.path, first + (error.index or 0)) from None
            own, out = wanted[(wanted >= first) & (wanted < first + CHUNK)] - first, batch.out
            parts.append((_actions(out)[own], out.state[own], out.correction[own], out.covariance[own]))
            barred.append(np.isin(out._results["reason"], (records.NO_READING, records.STUCK)))
            progress(0.3 * min((first + CHUNK) / count, 1.0))
        self.space, self.epochs = Workspace.open(memory), epochs._keeping(~np.concatenate(barred))[wanted]
        self.noise, self.errors = self.space.track.noise, plan.program(self.space.acting_form).errors
        self.runs = 0
        if parts:
            actions, states, corrections, covariances = map(np.concatenate, zip(*parts, strict=True))
            actions[(np.diff(wanted, prepend=-2) > 1) & (actions == passes.RUN)] = passes.START
            self._guide = passes.Guide(
                actions=actions,
                states=states,
                corrections=corrections,
                covariances=covariances,
                weather=plan.program(self.space.acting_form).weather,
            )
            self._batch = observations_of(self.epochs, self.space.ids.table_of_any(self.epochs.ids))
            if plan.reckons:
                whole = observations_of(epochs, self.space.ids.table_of_any(epochs.ids))
                self._batch.inputs = reckoned(plan, reckoner_over(), beginning(plan).t, whole).inputs[wanted]
            self.runs = int(self.epochs.counts[actions == passes.RUN].sum())

    def thin(self, interval: float, every: int) -> None:
        """From now on, use only the readings of one in `every` intervals of time."""
        turns = np.floor((self.epochs.t - self.epochs.t[0]) / interval + 0.5) % every == 0
        sources = self._batch.sources
        others = sources["group"][self.epochs.index] + 1 != self.noise.contest.main
        self._batch = observations_of(
            self.epochs._keeping(np.repeat(turns, self.epochs.counts) | others), sources
        )

    def evaluate(self, candidate: Candidate, values: Array) -> Point:
        """One pass over the epochs."""
        noise, track, standing, count = (
            self.noise,
            self.space.track,
            candidate.standing,
            candidate.standing.count,
        )
        candidate.values[:], candidate.score[:], candidate.information[:] = values, 0.0, 0.0
        standing.strays, standing.seen, standing.primed = 0.0, 0, 0
        noise.slots["owner"] = noise.slots["heard"] = noise.progress.filled = noise.progress.readings = 0
        arguments = (
            self.errors,
            noise,
            candidate,
            self.space.system,
            self._batch,
            self._guide,
            track.epoch,
            track.room,
        )
        total = passes.score.entry(LARGE).call(arguments, long=True)
        self._passes += 1
        self._progress(1 - 0.7 * math.exp(-self._passes / PASSES))
        lower = candidate.information[:count, :count]
        with np.errstate(all="ignore"):
            tested = (
                learning.calibration(self.errors, noise, candidate)
                if standing.tests >= 0
                else (0.0, 1.0, 1.0)
            )
        return Point(
            values.copy(),
            total if math.isfinite(total) else -math.inf,
            candidate.score[:count].copy(),
            lower + np.tril(lower, -1).T,
            int(standing.seen),
            float(standing.strays),
            tested,
        )

    def maximise(self, candidate: Candidate, starts: list[Array], rival: float = -math.inf) -> Point:
        """Climb from the best of these values. It gives up once it cannot reach the log-likelihood `rival`."""
        parameters = candidate.parameters[: candidate.standing.count]
        place, lower, upper = (
            (parameters["row"], parameters["column"]),
            parameters["lower"],
            parameters["upper"],
        )
        points = [self.evaluate(candidate, values) for values in starts]
        best, damping, failures = max(points, key=lambda point: point.log_likelihood), 1.0, 0
        for done in range(PASSES if math.isfinite(best.log_likelihood) else 0):
            logs = np.log(best.values[place])
            free = ~(
                ((logs <= lower + 1e-9) & (best.score < 0)) | ((logs >= upper - 1e-9) & (best.score > 0))
            )
            step = np.zeros(len(logs))
            step[free] = np.linalg.solve(
                best.information[free][:, free] + damping * np.eye(free.sum()), best.score[free]
            )
            gain = float(step @ best.score) / 2
            if (
                (done and gain < ENOUGH)
                or failures > 3
                or (done > 2 and best.log_likelihood + 20 * (gain + 5) < rival)
            ):
                break
            values = best.values.copy()
            values[place] = np.exp(
                np.clip(logs + step / max(np.abs(step).max(initial=0) / STRIDE, 1), lower, upper)
            )
            trial = self.evaluate(candidate, values)
            if trial.log_likelihood > best.log_likelihood:
                best, damping = trial, max(damping / 4, 0.3)
            else:
                damping, failures = 8 * damping + 5, failures + 1
        return best
