"""Compiling ahead of need."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from navfilter.filters.forms import srif
from navfilter.filters.kernels import geodesy, loop, navigation, press, trial
from navfilter.filters.kernels import smooth as smoother
from navfilter.filters.model import Model
from navfilter.filters.native import ANY, Build, Routine
from navfilter.filters.state.plan import plan_of

# Between them, these need every build of the default form that a small model can.
_USUAL = [{"dynamics": {"type": "constant_velocity", "axes": axes}} for axes in (1, 2)]


def _needed(given: Model | Mapping[str, Any] | None, smooth: bool) -> list[tuple[Routine[Any], Build]]:
    if given is None:
        return [piece for model in _USUAL for piece in _needed(model, smooth)]
    plan = plan_of(given)
    model = plan.model
    forms = {model.filter, *model.compare}
    # These may have to start with no prior, for which a covariance form borrows srif.
    free = any(bias.sigma is None for bias in model.biases)
    if (free and forms != {"friedland"}) or (not model.initial and (model.biases or not model._order)):
        forms.add("srif")
    needed: list[tuple[Routine[Any], Build]]
    needed = [(routine, ANY) for routine in (loop.run, trial.descend, geodesy.locate_state, press.press)]
    needed += [piece for form in sorted(forms) for piece in plan.routines(form).values()]
    if smooth or model.lag:
        needed += [(smoother.smooth, plan.build), (navigation.navigate_all, ANY)]
        needed += [(srif.smoother_step, ANY)] if forms & {"srif", "bayes"} else []
    return needed


def prepare(
    model: Model | Mapping[str, Any] | None = None, *, smooth: bool = False, cached_only: bool = False
) -> bool:
    """Compile, or load from the disk cache, all that a model needs; by default, the usual `ud` models.

    This is optional, since each piece is otherwise compiled when it is first used. `smooth` includes the
    smoother. With `cached_only`, nothing is compiled. Returns whether the model is now ready.
    """
    return all(routine.load(build, compiling=not cached_only) for routine, build in _needed(model, smooth))


def prepare_share(share: int) -> None:
    """Half of `prepare()`, for two processes to do at once: 0 is the loop, and 1 all that it calls."""
    for routine, build in _needed(None, False):
        if (routine is not loop.run) == share:
            routine.load(build)


def is_prepared(model: Model | Mapping[str, Any] | None = None) -> bool:
    """Whether `prepare` has nothing left to do in this process."""
    return all(routine.ready(build) for routine, build in _needed(model, False))
