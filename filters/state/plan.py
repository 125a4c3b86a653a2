"""A model, turned into the tables and routines that compiled code works from."""

from __future__ import annotations

import functools
import math
import threading
import weakref
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from navfilter.filters import frames, matrices
from navfilter.filters.forms import FORMS
from navfilter.filters.inputs.layout import Layout
from navfilter.filters.kernels import records, update
from navfilter.filters.kernels.dynamics import DYNAMICS
from navfilter.filters.kernels.work import Work, build_for
from navfilter.filters.model import Continuous, Linear, Model, Turn
from navfilter.filters.native import ANY, Build, Routine


def _thresholds(alpha: float, power: float) -> dict[str, float]:
    critical = -NormalDist().inv_cdf(alpha / 2)
    return {"alpha": alpha, "critical": critical, "detectable": critical + NormalDist().inv_cdf(power)}


@functools.cache
def _noise_pattern(order: int, piecewise: bool) -> matrices.Array:
    """Noise vectors of one axis for q = 1 and dt = 1. Continuous noise is the integral of g' g over the step."""
    leads = np.arange(order - 1, -1, -1)
    factorials = np.array([math.factorial(lead) for lead in leads], dtype=float)
    if piecewise:
        return np.array([1 / (factorials * (leads + 1))])
    U, d = matrices.ud_factors(1 / (np.outer(factorials, factorials) * (leads[:, None] + leads + 1)))
    return np.asarray(U * np.sqrt(d)[:, None])


def _dynamics(model: Model) -> dict[str, Any]:
    dynamics, roots = model.dynamics, np.zeros(6)
    if receiver := model.sensors.pseudorange:
        roots[4:] = np.sqrt([receiver.clock.q_offset, receiver.clock.q_drift])
    if isinstance(dynamics, Linear | Continuous):
        G = np.array(dynamics.G) if dynamics.G else None
        F = np.array(dynamics.F if isinstance(dynamics, Linear) else dynamics.A)
        Q = matrices.covariance(dynamics.Q, "dynamics.Q", len(F) if G is None else G.shape[1])
        B = np.array(dynamics.B) if isinstance(dynamics, Linear) and dynamics.B else None
        return {"roots": roots, "model_F": F, "model_G": matrices.noise_vectors(Q, G), "model_B": B}
    roots[: model.axes] = np.sqrt(dynamics.q)
    roots[3] = math.sqrt(dynamics.q_turn) if isinstance(dynamics, Turn) else 0.0
    piecewise = dynamics.noise == "piecewise"
    return {"roots": roots, "piecewise": piecewise, "pattern": _noise_pattern(model._order, piecewise)}


class Plan:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = layout = Layout.of(model)
        self.n, self.motion = len(model.states), len(model._motion)
        self.moving = self.n - len(model._extras)
        priors = [extra.prior for extra in model._extras]
        # The prior variance of every state after the dynamic ones. A receiver's clock may be 30 ms off.
        clock = [1e14, 1e6][: self.moving - self.motion]
        self.priors = np.array(clock + [math.inf if p.sigma is None else p.sigma**2 for p in priors])
        tau = np.array([0.0] * self.moving + [prior.tau or 0.0 for prior in priors])
        self.constants = int(np.flatnonzero(tau).max(initial=self.moving - 1)) + 1
        self.considered = np.array([self.moving + i for i, p in enumerate(priors) if p.consider], np.int64)
        self.build = build_for(self.n, self.motion)
        points = layout.beacons
        self._fields = {
            "n": self.n,
            "motion": self.motion,
            "moving": self.moving,
            "constants": self.constants,
            "axes": model.axes,
            "order": model._order,
            "frame": layout.frame.kind,
            "height": model.height or 0.0,
            "policy": records.POLICIES.index(model.outliers.policy),
            "restart": model.outliers.restart,
            "reflections": model.outliers.reflections or math.inf,
            "iterations": model.iterations,
            "max_step": model.max_step,
            "extent": np.linalg.norm(points - points.mean(axis=0), axis=1).max() if len(points) else 0.0,
            "sources": layout.sources,
            "tau": tau,
            "stationary": np.append(np.zeros(self.motion), self.priors),
            "considered": self.considered,
            **_dynamics(model),
            **_thresholds(model.outliers.alpha, model.outliers.power),
        }
        self._blocks: dict[str, Work] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return plan_of, (self.model.to_dict(),)

    def routines(self, form: str) -> dict[str, tuple[Routine[Work], Build]]:
        """What a run in this form calls, by the field of Work that holds its address."""
        routines = {"transition": DYNAMICS[self.model.dynamics.type], **FORMS[form]._asdict()}
        if len(self.considered):
            routines["consider"] = update.consider
        # A second build costs compile time, so only the routines that take most of an epoch get one.
        hot = (
            ("transition", "propagate", "absorb", "covariance") if form == "ud" or self.build.vectors else ()
        )
        return {name: (routine, self.build if name in hot else ANY) for name, routine in routines.items()}

    def block(self, form: str) -> Work:
        """The model's own fields, which all threads share."""
        if form not in self._blocks:
            addresses = {
                name: routine.address(build) for name, (routine, build) in self.routines(form).items()
            }
            self._blocks[form] = Work(**self._fields, **addresses)
        return self._blocks[form]

    @property
    def first_origin(self) -> matrices.Array | None:
        """The origin of the map, if the model settles it. Otherwise the first fix does."""
        model, frame = self.model, self.layout.frame
        known = (
            model.origin
            or (model.initial and model.initial.state)
            or next(iter(model.beacons.values()), None)
        )
        if frame.kind != records.MAP or not known:
            return None
        lat, lon = frame.degrees(np.array([known[:2]]))
        return frames.map_origin(lat[0], lon[0])


_PLANS: weakref.WeakValueDictionary[Model, Plan] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


@functools.lru_cache(maxsize=32)
def _plan(model: Model) -> Plan:
    with _LOCK:
        plan = _PLANS.get(model)
        if plan is None:
            plan = _PLANS[model] = Plan(model)
        return plan


def plan_of(model: Model | Mapping[str, Any]) -> Plan:
    """The one plan that all tracks of equal models share."""
    return _plan(Model.parse(model))
