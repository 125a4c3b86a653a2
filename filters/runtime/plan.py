"""A model, turned into the structs and routines that compiled code works from."""

from __future__ import annotations

import functools
import math
import threading
import weakref
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any, Literal, get_args

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.epoch import navigation, predict, sweep, update
from navfilter.filters.epoch.readings import SensorCall
from navfilter.filters.epoch.system import Rules, System
from navfilter.filters.forms import FORMS
from navfilter.filters.forms.base import Form
from navfilter.filters.matrices import Array
from navfilter.filters.model import Model
from navfilter.filters.model.declaration import SIDES
from navfilter.filters.model.zones import outlines
from navfilter.filters.motion import reckoning
from navfilter.filters.motion.step import INSTANT, Dynamics, Process
from navfilter.filters.native import ANY, FOUR, LARGE, Build, Entry, Routine
from navfilter.filters.noise.setup import NoisePlan
from navfilter.filters.runtime.variety import Variety
from navfilter.filters.sensors import SENSORS, sensor_of
from navfilter.filters.smoothing import backward, information, two_filter
from navfilter.filters.smoothing.trace import Smoother, record_epoch
from navfilter.filters.tables.plain import Layout, layout_of
from navfilter.filters.tracking import clock, curvature, loop, mirror, monitoring, rival, zones
from navfilter.filters.tracking.doubt import MAX_CONTESTED
from navfilter.filters.tracking.track import Program

# What a run is for: filtering; filtering with the model's `lag`; or a trace of the optimal filter, to be smoothed.
Purpose = Literal["filter", "lag", "smooth"]
Piece = tuple[Routine[..., Any], Build]


def build_for(n: int, motion: int) -> Build:
    """Four states, as for a velocity in the plane, is common enough to have its loops unrolled."""
    return FOUR if n == motion == 4 else LARGE if n >= 24 else ANY


def _rules(model: Model) -> Rules:
    outliers = model.outliers
    critical = -NormalDist().inv_cdf(outliers.alpha / 2)
    return Rules(
        policy=records.POLICIES.index(outliers.policy),
        reflections=outliers.reflections or math.inf,
        alpha=outliers.alpha,
        critical=critical,
        detectable=critical + NormalDist().inv_cdf(outliers.power),
    )


@functools.lru_cache(maxsize=16)
def idle_workspaces(sizes: tuple[Any, ...]) -> list[Any]:
    """The workspaces that are free for a plan of these sizes."""
    return []


class Plan:
    """All that follows from a model alone. Tracks of equal models share one: see `plan_of`."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, model._layout
        points = self.layout.beacons
        self.extent = (
            float(np.linalg.norm(points - points.mean(axis=0), axis=1).max()) if len(points) else 0.0
        )
        self.noise = NoisePlan.of(model, self.extent)
        unshown = self.noise.extras if self.noise else []
        self.shown, extras = len(model.states), model._extras + unshown
        self.n, self.motion = self.shown + len(unshown), len(model._motion)
        self.moving = self.n - len(extras)
        # The prior variance of every state after the dynamic ones.
        own = [variance for process in model._processes for variance in process.variances]
        self.priors = np.array(
            own + [math.inf if extra.sigma is None else extra.sigma**2 for extra in extras]
        )
        self.tau = np.array([0.0] * self.moving + [extra.tau or 0.0 for extra in extras])
        self.constants = int(np.flatnonzero(self.tau).max(initial=self.moving - 1)) + 1
        self.considered = np.array(
            [self.moving + i for i, each in enumerate(extras) if each.consider], np.int64
        )
        self.build = build_for(self.n, self.motion)
        self.rules = _rules(model)
        self.contested = model._order > 0 and self.n <= MAX_CONTESTED
        self.clock = (
            model.states.index("clock") if any("clock" in own.states for own in model._processes) else -1
        )
        self.reckons = model.dynamics.reckons
        fleeting = [next(iter(own.states)) for own in model._processes if own.nuisance]
        self.nuisance = model.states.index(fleeting[0]) if fleeting else 0
        self.variety = Variety.of(model)
        self.kept = 2 * self.moving**2 if self.variety else 0  # numbers of each step that the trace keeps
        self.watched = model._movement != "off"
        # Whether the two-filter smoother serves it.
        self.informed = model.dynamics.decays and not (self.noise or self.variety)
        # Tracks of equal sizes have memories of one layout.
        ring = (model.lag + 1, self.layout.width + self.kept) if model.lag else (0, 0)
        self.sizes: tuple[Any, ...] = (
            self.n,
            self.motion,
            self.moving,
            self.constants,
            model.axes,
            self.layout.frame.kind,
            self.variety,
            self.reckons,
            self.noise and self.noise.shape,
            self.informed,
            model.axes * self.watched,
            len(model.zones),
            *ring,
        )
        self._sensors = {name: SensorCall() for name in SENSORS}
        self._smoother = Smoother(constants=self.constants)
        # A model's attributes are slow to read, so these are here for `Track.step`.
        self.shape, self.zoned, self.gridded = model._shape, bool(model.zones), bool(self.layout.frame.grid)
        self.layout_of = functools.lru_cache(maxsize=1024)(functools.partial(layout_of, model))
        # The layout of the last plain epoch, and its free batches.
        self.usual: tuple[Layout | None, list[Any]] = None, []
        self.late, self.idle = model.late, idle_workspaces(self.sizes)
        self._programs: dict[Purpose, dict[str, Program]] = {purpose: {} for purpose in get_args(Purpose)}

    def __reduce__(self) -> tuple[Any, ...]:
        return plan_of, (self.model.to_dict(),)

    def _build(self, form: str, hot: bool) -> Build:
        """A second build costs compile time, so only the routines that take most of an epoch get one."""
        return self.build if hot and (form == "ud" or self.build.vectors) else ANY

    def pieces(self, form: str, purpose: Purpose) -> dict[str, Piece]:
        """What a run calls, but for its sensors, by the field that holds each one's address."""
        model, hot = self.model, ("propagate", "absorb", "covariance")
        pieces = {name: (each, self._build(form, name in hot)) for name, each in FORMS[form].routines.items()}
        pieces |= {"run": (loop.run, self.build), "predict": (predict.predict, self.build)}
        pieces |= {"update": (update.update, self.build), "motion": (model.dynamics.transition, self.build)}
        pieces |= {f"process {i}": (process.transition, ANY) for i, process in enumerate(model._processes)}
        if model._order:
            pieces["navigate"] = navigation.navigate, ANY
        if self.reckons:
            pieces["reckon"] = reckoning.reckon, ANY
        if model.zones:
            pieces["zones"] = zones.follow, ANY
        pieces["refine"] = curvature.refine, ANY
        if self.contested:
            pieces |= {"check_plane": (mirror.check_plane, ANY), "compare": (rival.compare, ANY)}
            pieces["update_rival"] = rival.update_rival, ANY
        if self.clock >= 0:
            pieces["check_clock"] = clock.check_clock, ANY
        if self.watched:
            pieces["watch"] = monitoring.watch, ANY
        if len(self.considered) and purpose != "smooth":
            pieces["consider"] = sweep.consider, ANY
        if purpose != "filter":
            pieces |= {"record": (record_epoch, self.build), "smooth": (backward.smooth, self.build)}
            if self.informed:
                pieces["record"] = two_filter.record_epoch, ANY
                pieces["two_filter"] = two_filter.step_back, ANY
            if FORMS[form].information:
                pieces["root_step"] = information.root_step, ANY
        if self.variety:
            pieces |= self.variety.pieces(model, purpose != "filter")
        return pieces | (self.noise.pieces() if self.noise else {})

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """How the states move."""
        model, processes, first = self.model, [], self.motion
        for own in model._processes:
            processes.append(Process(transition=own.transition.entry(), parameters=own.parameters(first)))
            first += len(own.states)
        motion = model.dynamics.transition.entry(self.build)
        processes.append(Process(transition=motion, parameters=model.dynamics.parameters(self.layout.frame)))
        return Dynamics(
            processes=processes,
            tau=self.tau,
            stationary=np.append(np.zeros(self.motion), self.priors),
            instant=INSTANT * bool(self.reckons or (self.nuisance and model._order)),
        )

    @functools.cached_property
    def zones(self) -> zones.Zones:
        """The model's zones. It must have some."""
        return zones.zones_of(outlines(self.model.zones, self.layout.frame))

    @functools.cached_property
    def loop(self) -> Entry[..., int]:
        """The epoch loop, in this model's build."""
        return loop.run.entry(self.build)

    def program(self, form: str, purpose: Purpose = "filter") -> Program:
        """What the loop is given for a run in this form. Whatever it lacks is compiled now."""
        try:
            return self._programs[purpose][form]
        except KeyError:
            pass
        program = self._programs[purpose][form] = self._program(form, purpose)
        return program

    def _program(self, form: str, purpose: Purpose) -> Program:
        model = self.model
        entries = {
            name: routine.entry(build) for name, (routine, build) in self.pieces(form, purpose).items()
        }
        for name in entries.keys() & Smoother.fields.keys():
            setattr(self._smoother, name, entries[name])
        system = System(
            n=self.n,
            shown=self.shown,
            order=model._order,
            nuisance=self.nuisance,
            height=model.height or 0.0,
            dynamics=self.dynamics,
            sensors=list(self._sensors.values()),
            form=Form(**{name: entries[name] for name in Form.fields}),
            rules=self.rules,
            considered=self.considered if "consider" in entries else None,
            **{name: entries.get(name) for name in ("consider", "navigate")},
        )
        extended = model.update == "extended"  # sigma points take in the curvature themselves
        return Program(
            system=self.variety.system(model, system, entries) if self.variety else system,
            iterations=(model.iterations or 0) if extended else 1,
            checked=model.iterations != 1 or not model.initial or bool(model.start.side),
            curving=extended and (model.iterations != 1 or bool(model.start.side)),
            contested=self.contested,
            sided=bool(model.start.side),
            side=np.array(SIDES.get(model.start.side or "", (0, 0, 0)), float),
            clock=self.clock,
            restart=model.outliers.restart,
            max_step=model.max_step,
            extent=self.extent,
            weather=self.layout.inputs["weather"].first if "weather" in self.layout.inputs else -1,
            watched=self.watched,
            follows=model._movement == "follow",
            modelled=self.noise is not None,
            errors=self.noise and self.noise.struct(),
            traced=purpose != "filter",
            lag=purpose == "lag",
            smoother=self._smoother,
            **{name: entry for name, entry in entries.items() if name in Program.fields},
        )

    def sources(self, ids: Iterable[str]) -> Any:
        """The SOURCE records of these ids. Their sensors are made ready to be called."""
        ids = tuple(ids)
        for kind in {sensor_of(id) for id in ids}:
            call = self._sensors[kind.name]
            if call.misfit is None:
                call.parameters = kind.parameters(self.layout.context)
                call.misfit = kind.misfit.entry()
        return self.layout.table(ids)

    @property
    def first_origin(self) -> Array | None:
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
