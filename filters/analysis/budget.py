"""The actual errors of a filter whose gains come from the wrong model (Bierman VIII and IX).

Let d be the true state's departure from its mean, T select the filter's states from it, and e be the
estimate's error about its own mean. With the filter's F, H and K, and the truth's Ft, Ht, w and v,

    d <- Ft d + w,    e <- F e + (F T - T Ft) d - T w,    e <- e + K (-H e + (Ht - H T) d + v).

This is linear, so each independent source of error is carried through it alone. What is drawn once, at the
start, is carried as a sensitivity; a wide prior then cancels in its square root and not in its square.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from navfilter.filters.analysis.response import Response
from navfilter.filters.analysis.schedule import MAX_NUMBERS, check_size
from navfilter.filters.analysis.world import World
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.matrices import Array, Integers
from navfilter.filters.sensors import sensor_of
from navfilter.filters.tables.epochs import Epochs

MAX_APART = 64  # observation ids whose noise is budgeted apart; any more are grouped by kind
MAX_OPERATIONS = 1e11


class Errors(NamedTuple):
    covariance: Array  # (N, n, n)
    budget: dict[str, Array]  # variances (N, n)
    sensitivity: dict[str, Array]  # (N, n)


class Sources:
    """The independent causes of error, by name.

    A *parameter* is drawn once: a true initial state, or a beacon's coordinate. A *noise* is drawn anew at
    every epoch. A Gauss-Markov state is both.
    """

    def __init__(
        self, world: World, beacon_sigma: float | dict[str, float | list[float]], factors: dict[str, float]
    ) -> None:
        truth = world.truth
        plan, epochs, states = truth.plan, truth.epochs, truth.model.states
        kinds, beacons = (
            zip(*(id.partition(":")[::2] for id in epochs.ids), strict=True) if epochs.ids else ((), ())
        )
        sighted = [
            name if sensor_of(kind).to_beacon else "" for kind, name in zip(kinds, beacons, strict=True)
        ]

        self.parameters = [f"state:{name}" for name in states]
        self.owners = ["initial"] * plan.moving + self.parameters[plan.moving :]
        self.beacon_columns = np.full((len(epochs.ids), 3), -1)
        deviations: list[float] = []
        for name, sigmas in _beacon_sigmas(world, sighted, beacon_sigma).items():
            for axis in np.flatnonzero(sigmas):
                self.beacon_columns[np.array(sighted) == name, axis] = len(self.parameters)
                self.parameters.append(f"beacon:{name}:{plan.layout.frame.letters[axis]}")
                self.owners.append(f"beacon:{name}")
                deviations.append(sigmas[axis])
        check_size(len(self.parameters) ** 2, MAX_NUMBERS, "the beacons' errors would take {} numbers")
        self.spread = np.diag(np.append(np.zeros(plan.n), deviations))
        self.spread[: plan.n, : plan.n] = world.spread

        apart = len(epochs.ids) <= MAX_APART
        groups = [
            id if name and apart else kind for id, kind, name in zip(epochs.ids, kinds, sighted, strict=True)
        ]
        self.driven = np.flatnonzero([extra.tau is not None for extra in truth.model._extras]) + plan.moving
        self.noises = ["process", "clock", *(self.parameters[i] for i in self.driven)]
        self.noises += [f"noise:{group}" for group in dict.fromkeys(groups)]
        self.noise_of: Integers = np.array([self.noises.index(f"noise:{g}") for g in groups], int)[
            epochs.index
        ]

        for key in factors.keys() - {*kinds, *epochs.ids}:
            message = (
                f"nothing in the schedule is called {quote(key)}; {choices(key, [*set(kinds), *epochs.ids])}"
            )
            raise FilterError("unknown_key", message, f"noise_factors.{key}")
        by_id = [factors.get(id, factors.get(kind, 1.0)) for id, kind in zip(epochs.ids, kinds, strict=True)]
        self.factors = np.array(by_id)[epochs.index]

    def check_size(self, world: World) -> None:
        """Refuse an analysis that would take too much memory or time."""
        (n, true), count = world.select.shape, len(world.steps)
        columns, noises, size = len(self.parameters), len(self.noises), n + true
        check_size(
            count * n * (2 * n + 2 * columns + noises), MAX_NUMBERS, "the answer would have {} numbers"
        )
        operations = count * (4 * noises * size**3 + 2 * size**2 * columns + n * columns**2)
        check_size(operations, MAX_OPERATIONS, "the analysis would take {} multiplications")


def _beacon_sigmas(
    world: World, sighted: list[str], given: float | dict[str, float | list[float]]
) -> dict[str, Array]:
    model, names = world.truth.model, list(filter(None, dict.fromkeys(sighted)))
    sigmas = {}
    for name, sigma in (given if isinstance(given, dict) else dict.fromkeys(names, given)).items():
        if name not in names and name not in model.beacons:
            message = f"unknown beacon {quote(name)}; {choices(name, {*names, *model.beacons})}"
            raise FilterError("unknown_beacon", message, f"beacon_sigma.{name}")
        size = len(model.beacons.get(name, ())) or (model.axes if model.height is None else 3)
        if isinstance(sigma, list) and len(sigma) != size:
            message = f"expected one sigma, or one for each of its {size} coordinates"
            raise FilterError("bad_shape", message, f"beacon_sigma.{name}")
        sigmas[name] = np.broadcast_to(sigma, size)
    return sigmas


class _Recursion:
    """[e, d]: its derivatives by the parameters, and its covariance from each noise."""

    def __init__(self, world: World, response: Response, sources: Sources) -> None:
        self.world, self.response, self.sources = world, response, sources
        self.n, true = world.select.shape
        self.entry = np.vstack([-world.select, np.eye(true)])  # how a change in the true state enters
        self.slopes = self.entry @ np.eye(true, len(sources.parameters))
        self.covariances = np.zeros((len(sources.noises), self.n + true, self.n + true))
        rows = world.truth.rows(world.nominal[1:])
        self.Ht, self.variances = rows.H, np.where(response.gains.any(axis=1), rows.variance, 0.0)
        # Shared states have the filter's geometry: the analysis holds the path, however large d grows.
        self.Ht[world.truth.epochs.bounds[response.start + 1] :, world.select.any(axis=0)] = 0.0
        self.by_beacon = world.truth.by_beacon(world.nominal[1:]) if len(sources.parameters) > true else None

    def _apply(self, A: Array) -> None:
        self.slopes, self.covariances = A @ self.slopes, A @ self.covariances @ A.T

    def predict(self, k: int) -> None:
        world, n, dt = self.world, self.n, self.world.steps[k]
        T, plan, true = world.select, world.truth.plan, world.truth.step(k, dt, world.nominal[k])
        F = modelled = world.filter.step(k, dt, T @ world.nominal[k]).F
        if k <= self.response.start:  # e gathers the estimate that the start will make
            F = modelled = np.eye(n)
        elif k and not world.filter.model.dynamics.is_linear:
            F = world.filter.step(k, dt, self.response.states[k - 1]).F
        A = np.zeros(self.covariances.shape[1:])
        A[:n, :n], A[:n, n:], A[n:, n:] = F, modelled @ T - T @ true.F, true.F
        self._apply(A)
        vectors, clock = true.G @ self.entry.T, true.G[:, plan.motion :].any(axis=1)
        for source, chosen in enumerate((vectors[~clock], vectors[clock])):
            self.covariances[source] += chosen.T @ chosen
        for source, i in enumerate(self.sources.driven, 2):
            self.covariances[source] += true.drive[i] * np.outer(self.entry[:, i], self.entry[:, i])

    def update(self, k: int) -> None:
        epochs, sources, n = self.world.truth.epochs, self.sources, self.n
        these = slice(epochs.bounds[k], epochs.bounds[k + 1])
        K, A = self.response.gains[these].T, np.eye(len(self.entry))
        A[:n, :n] -= K @ self.response.H[these]
        A[:n, n:] = K @ self.Ht[these]
        self._apply(A)
        if self.by_beacon is not None:
            D = np.zeros((K.shape[1], len(sources.parameters) + 1))  # the last column takes what has none
            np.put_along_axis(D, sources.beacon_columns[epochs.index[these]], self.by_beacon[these], axis=1)
            self.slopes[:n] += K @ D[:, :-1]
        K = K * sources.factors[these]
        weighted = K @ _noise(epochs, these, self.variances[these])
        present, places = np.unique(sources.noise_of[these], return_inverse=True)
        self.covariances[present, :n, :n] += (weighted * np.eye(len(present))[:, None, places]) @ K.T


def _noise(epochs: Epochs, these: slice, variances: Array) -> Array:
    R = np.diag(variances)
    if epochs.band is not None:
        j, c = np.nonzero(epochs.band[these])
        R[j, j - 1 - c] = R[j - 1 - c, j] = epochs.band[these][j, c]
    return R


def propagate(world: World, response: Response, sources: Sources, outward: Array) -> Errors:
    """`outward` (N, n, n) takes each epoch's errors from the loop's coordinates to the user's."""
    recursion, count, n = _Recursion(world, response, sources), *response.states.shape
    covariance = np.full((count, n, n), np.nan)
    slopes = np.full((len(sources.parameters), count, n), np.nan)
    drawn, noisy = slopes.copy(), np.full((len(sources.noises), count, n), np.nan)
    for k in range(count):
        recursion.predict(k)
        recursion.update(k)
        if k >= response.start:
            J = outward[k]
            slopes[:, k] = (J @ recursion.slopes[:n]).T
            rows, parts = sources.spread @ slopes[:, k], J @ recursion.covariances[:, :n, :n] @ J.T
            drawn[:, k], noisy[:, k] = rows**2, parts.diagonal(axis1=1, axis2=2)
            covariance[k] = rows.T @ rows + parts.sum(axis=0)
    if not np.isfinite(covariance[-1]).all():
        raise FilterError("overflow", "the actual error overflows; check the truth's dynamics and sigmas")
    budget: dict[str, Array] = {}
    for name, variances in zip(sources.owners + sources.noises, [*drawn, *noisy], strict=True):
        if np.nanmax(variances) > 0:
            budget[name] = budget.get(name, 0.0) + np.maximum(variances, 0.0)
    symmetric = (covariance + covariance.swapaxes(1, 2)) / 2
    return Errors(symmetric, budget, dict(zip(sources.parameters, slopes, strict=True)))
