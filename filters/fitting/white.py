"""Fitting white noise, by the maximum likelihood of the filter's own innovations.

Outliers must not drag the fit, and which observations are outliers depends on the settings. So:

1. A coarse search maximises a likelihood with heavy tails, under which a blunder costs little.
2. The gate, at those settings, marks the outliers. They are set aside.
3. The Gaussian likelihood of the rest is maximised. Steps 2 and 3 repeat until the outliers settle.

With no outliers, that is the plain maximum-likelihood estimate.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import records
from navfilter.filters.errors import FilterError
from navfilter.filters.fitting.following import with_follow
from navfilter.filters.fitting.search import sigmas_of
from navfilter.filters.matrices import Array, ud_factors
from navfilter.filters.model import Model
from navfilter.filters.model.automatic import get, put
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.runtime.plan import Plan, plan_of
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.sensors import sensor_of
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import advance
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tables.estimates import Estimates
from navfilter.filters.tracking.phases import SETTLING

FEWEST = 10  # observations that can be compared with a prediction
REACH = math.log(1e8)  # how far a sigma may move from its start, either way
OUTLIERS = 1e-4  # the significance at which an observation is set aside
ROWS = 6  # the most `linear` observations in an epoch that each get a factor of their own
TAILS = 4.0  # degrees of freedom of the coarse search's Student t


def _power(path: str) -> int:
    """2 for a setting that is a variance or a density, and 1 for a standard deviation."""
    return 2 if path.startswith("dynamics") and "sigma" not in path else 1


class _Fix(NamedTuple):
    t: float
    x: Array
    U: Array
    d: Array


class _Problem:
    """The likelihood as a function of the logarithms of the factors on each setting's standard deviation."""

    def __init__(self, model: Model, epochs: Epochs) -> None:
        self.model, self.epochs = model, epochs
        self.starts: dict[str, Any] = {}
        self.legs: list[tuple[Epochs, _Fix | None]] = []
        self.origin: Array | None = None
        for key, value in model.dynamics.noises().items():
            if np.any(value):  # zero is the user's statement that there is no such noise
                self.starts[f"dynamics.{key}"] = np.array(value)
        stated = model.to_dict()
        own = np.zeros(len(epochs.value), bool) if epochs.sigma is None else ~np.isnan(epochs.sigma)
        for i in np.unique(epochs.index[~own]).tolist():
            kind, source = sensor_of(epochs.ids[i]), model._layout.source(epochs.ids[i])
            self.starts[".".join(["sensors", kind.name, *kind.sigma_path(source)])] = np.array(source.sigma)
        weighted = [epochs.ids[i] for i in np.unique(epochs.index[own]).tolist()]
        rows = 1 + max(
            (int(id.partition(":")[2]) for id in weighted if sensor_of(id).name == "linear"), default=0
        )
        for kind in dict.fromkeys(map(sensor_of, weighted)):
            if kind.Settings and "factor" in kind.Settings.model_fields:
                path, start = (
                    f"sensors.{kind.name}.factor",
                    get(stated, ("sensors", kind.name, "factor")) or 1.0,
                )
                if kind.name == "linear" and 1 < rows <= ROWS:
                    self.starts |= {
                        f"{path}.{i}": np.array(each) for i, each in enumerate(np.resize(start, rows))
                    }
                else:
                    self.starts[path] = np.array(start)

    def settings(self, logs: Array) -> dict[str, Any]:
        return {
            path: (start * math.exp(_power(path) * log)).tolist()
            for (path, start), log in zip(self.starts.items(), logs, strict=True)
        }

    def document(self, logs: Array) -> dict[str, Any]:
        document = self.model.to_dict()
        for path, value in self.settings(logs).items():
            *keys, last = path.split(".")
            if last.isdigit() and keys[-1] == "factor":  # one of a list, whose entries come in order
                put(document, tuple(keys), [*get(document, tuple(keys)), value] if int(last) else [value])
            else:
                put(document, (*keys, last), value)
        return document

    def plan(self, logs: Array, policy: str, *, restart: bool, follow: bool = False) -> Plan:
        outliers = {"policy": policy, "alpha": OUTLIERS, "restart": restart}
        document = {**self.document(logs), "outliers": outliers, "compare": [], "lag": 0}
        return plan_of(
            {**document, "movement": "follow" if follow and self.model._movement != "off" else "off"}
        )

    def _run(self, plan: Plan, epochs: Epochs, fix: _Fix | None) -> tuple[Memory, Estimates]:
        space = Workspace.begin(plan, self.model.filter)
        if fix:
            space.origin, space.track.head.t, space.track.now.settle = self.origin, fix.t, SETTLING
            space.start(fix.x, fix.U, fix.d)
        batch = Batch(dataclasses.replace(epochs, model=plan.model))
        return advance(space.close(), batch, raw=True), batch.out

    def divide(self, logs: Array, policy: str) -> NDArray[np.bool_]:
        """Run once, and cut the epochs into legs at each fix or movement. Returns which observations passed.

        Each leg begins from its fix as found here. That keeps the likelihood smooth, and cheap.
        """
        plan = self.plan(logs, policy, restart=self.model.outliers.restart, follow=True)
        last, out = self._run(plan, self.epochs, None)
        passed: NDArray[np.bool_] = out._results["status"] != records.REJECTED
        clean = self.epochs._keeping(passed & (out._results["reason"] != records.NO_FIX))
        fixes = [
            k
            for k, events in out._events.items()
            if any(event["type"] in ("restarted", "moved") for event in events)
        ]
        self.legs, self.origin = [], last.origin
        if any(sensor_of(id).to_beacon for id in self.epochs.ids) and not self.model.initial:
            fixes += np.flatnonzero(out._outcomes["status"] != records.STARTING)[:1].tolist()
        else:  # the first leg's start is exact under any settings, and costs little
            self.legs.append((clean[: min(fixes, default=len(clean))], None))
        for k, stop in itertools.pairwise([*sorted(fixes), len(clean)]):
            if np.isfinite(out.covariance[k]).all():
                self.legs.append(
                    (clean[k + 1 : stop], _Fix(out.t[k], out.state[k], *ud_factors(out.covariance[k])))
                )
        return passed

    def terms(self, logs: Array, robust: bool) -> Array:
        """Minus the log-likelihood of each observation that is compared with a prediction."""
        plan, terms = self.plan(logs, "huber" if robust else "flag", restart=False), [np.zeros(0)]
        for epochs, fix in self.legs:
            out = self._run(plan, epochs, fix)[1]
            results, compared = out._results, np.isfinite(out._results["alpha"])
            if robust:  # against the prediction and the rest of its epoch; the MDB is a multiple of w's sigma
                term = 2 * np.log(results["mdb"]) + (TAILS + 1) * np.log1p(results["w"] ** 2 / TAILS)
            else:
                term = np.log(2 * np.pi * results["alpha"]) + np.repeat(
                    out.nis / np.maximum(out.dof, 1), epochs.counts
                )
            terms.append(term[compared] / 2)
        return np.concatenate(terms)

    def cost(self, logs: Array, robust: bool = False) -> float:
        try:
            with np.errstate(all="ignore"):
                terms = self.terms(logs, robust)
        except FilterError as error:
            if error.code not in ("overflow", "bad_model"):
                raise
            return math.inf
        return float(np.nan_to_num(terms.mean(), nan=math.inf, posinf=math.inf)) if len(terms) else math.inf


def maximise(epochs: Epochs, *, near: bool = False) -> dict[str, Any]:
    """What `tune` answers, for epochs in time order whose noise is white. Their model's values may be `near`."""
    problem = _Problem(epochs.model, epochs)
    if not problem.starts or (
        len(epochs.value) < FEWEST and all("factor" in path for path in problem.starts)
    ):
        message = "there is nothing to tune: q is 0, and every observation brings its own sigma"
        raise FilterError("unsupported", message)
    logs = np.zeros(len(problem.starts))
    problem.divide(logs, "flag")
    if (usable := len(problem.terms(logs, False))) < FEWEST:
        message = (
            f"tuning needs at least {FEWEST} observations after the filter has started, and has {usable}"
        )
        raise FilterError("too_few", message, "epochs")
    # A t distribution's scale is a little under its standard deviation.
    logs, passed = (
        logs if near else _coarse(functools.partial(problem.cost, robust=True), len(logs)) + 0.2,
        None,
    )
    for _ in range(4):
        before, passed = passed, problem.divide(logs, "reject")
        logs = _minimise(problem.cost, logs, 0.1, 1e-3)
        if before is not None and (passed != before).sum() <= 0.002 * len(passed):
            break
    assert passed is not None
    result = _result(problem, logs, int((~passed).sum()))
    return result | {"model": with_follow(result["model"], problem.epochs)}


def _minimise(cost: Callable[[Array], float], start: Array, step: float, tolerance: float) -> Array:
    from scipy.optimize import minimize

    start = np.clip(start, step - REACH, REACH - step)
    options = {
        "initial_simplex": np.vstack([start, start + step * np.eye(len(start))]),
        "xatol": tolerance,
        "fatol": math.inf,
        "maxfev": 120 * len(start),
    }
    with np.errstate(invalid="ignore"):
        return np.array(
            minimize(
                cost, start, method="Nelder-Mead", bounds=[(-REACH, REACH)] * len(start), options=options
            ).x
        )


def _coarse(cost: Callable[[Array], float], count: int) -> Array:
    """A start may be wrong by orders of magnitude, and the likelihood is flat where a noise is too small."""
    logs, best = np.zeros(count), cost(np.zeros(count))
    for direction in [np.ones(count), *np.eye(count), *np.eye(count)]:
        for sign in (1, -1):
            trial, misses = logs, 0
            while misses < (3 if sign > 0 else 1) and np.abs(trial).max() < REACH - 2:
                trial = trial + sign * 1.15 * direction
                if (value := cost(trial)) < best - 1e-4:
                    logs, best, misses = trial, value, 0
                else:
                    misses += 1
    return _minimise(cost, logs, 0.5, 0.05)


def _result(problem: _Problem, logs: Array, outliers: int) -> dict[str, Any]:
    count = len(problem.terms(logs, False))
    centre, steps = problem.cost(logs), 0.05 * np.eye(len(logs))
    if not math.isfinite(centre):
        raise FilterError(
            "no_convergence", "no noise settings let the filter follow this data; check the model"
        )

    def curvature(a: Array, b: Array) -> float:
        corners = [i * j * problem.cost(logs + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return count * sum(corners) / (4 * 0.05**2)

    information = np.nan_to_num([[curvature(a, b) for b in steps] for a in steps], posinf=0, neginf=0)
    spreads = sigmas_of(information)
    estimates = {
        path: (problem.starts[path].tolist(), value, spread * _power(path))
        for (path, value), spread in zip(problem.settings(logs).items(), spreads.tolist(), strict=True)
    }
    return answer(problem.document(logs), estimates, -centre * count, count, outliers)


def answer(
    document: dict[str, Any], estimates: dict[str, Any], log_likelihood: float, count: int, outliers: int
) -> dict[str, Any]:
    """What `tune` answers. `estimates` has each setting's start, value and relative uncertainty."""
    parameters, warnings = {}, []
    for path, (start, value, uncertainty) in estimates.items():
        known = uncertainty < 2
        parameters[path] = {"start": start, "value": value, "uncertainty": uncertainty if known else None}
        if not known:
            other = "larger" if path.endswith("tau") else "smaller"
            warnings.append(f"The data hardly determine {path}: any much {other} value fits about as well.")
    if (get(document, ("outliers", "policy")) or "flag") == "flag" and outliers > 2 + 10 * OUTLIERS * count:
        warnings.append(
            f"{outliers} outliers were left out of the fit. To leave them out of the track, use the reject policy."
        )
    return {
        "model": document,
        "parameters": parameters,
        "log_likelihood": log_likelihood,
        "observations": count,
        "outliers": outliers,
        "warnings": warnings,
    }
