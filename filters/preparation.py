"""Compiling ahead of need."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from navfilter.filters.model import Model
from navfilter.filters.native import ANY, LARGE
from navfilter.filters.noise import passes
from navfilter.filters.runtime.plan import Piece, Purpose, plan_of
from navfilter.filters.sensors import SENSORS
from navfilter.filters.starting.descent import descend
from navfilter.filters.tables import dicts, plain
from navfilter.filters.tables.template import fill
from navfilter.filters.tracking import loop

# Between them, these need every build of the default form that a small model can.
_USUAL = [{"dynamics": {"type": "constant_velocity", "axes": axes}} for axes in (1, 2)]


def needed(given: Model | Mapping[str, Any] | None, smooth: bool, fit: bool = False) -> list[Piece]:
    """Every routine that a model may call, in its build. `fit` includes the fit of its noise to a whole run."""
    if given is None:
        return list(dict.fromkeys(piece for model in _USUAL for piece in needed(model, smooth)))
    plan = plan_of(given)
    model = plan.model
    forms = {model.filter, *model.compare}
    # These may have to start with no prior, for which a covariance form borrows srif.
    free = any(bias.sigma is None for bias in model.biases)
    if (free and forms != {"friedland"}) or (not model.initial and (model.biases or not model._order)):
        forms.add("srif")
    purposes: list[Purpose] = ["filter", "smooth"] if smooth or model.lag else ["filter"]
    pieces = [
        piece for form in sorted(forms) for each in purposes for piece in plan.pieces(form, each).values()
    ]
    kinds = [kind for kind in SENSORS.values() if kind.name in model._blocks or not kind.needs_block]
    pieces += [
        (descend, ANY),
        (fill, ANY),
        (dicts.build, ANY),
        (plain.read, ANY),
        *((kind.misfit, ANY) for kind in kinds),
    ]
    if fit and model.learns:
        pieces.append((passes.score, LARGE))
    return list(dict.fromkeys(pieces))


def prepare(
    model: Model | Mapping[str, Any] | None = None, *, smooth: bool = False, cached_only: bool = False
) -> bool:
    """Compile, or load from the disk cache, all that a model needs; by default, the usual `ud` models.

    This is optional, since each piece is otherwise compiled when it is first used. `smooth` includes the
    smoother. With `cached_only`, nothing is compiled. Returns whether the model is now ready.
    """
    return all(routine.load(build, compiling=not cached_only) for routine, build in needed(model, smooth))


def prepare_share(
    share: int, model: Model | Mapping[str, Any] | None = None, smooth: bool = False, fit: bool = False
) -> None:
    """`prepare`, for two processes to do at once. They work from the two ends of one list, and so meet half-way.

    The loop and the noise, which take longest, are at the ends. A routine's builds are side by side, since they share
    its translation.
    """
    pieces = sorted(
        needed(model, smooth, fit),
        key=lambda piece: (piece[0] is not loop.run, piece[0].name.startswith("noise."), piece[0].name),
    )
    for routine, build in pieces[::-1] if share else pieces:
        routine.load(build)


def is_prepared(model: Model | Mapping[str, Any] | None = None) -> bool:
    """Whether `prepare` has nothing left to do in this process."""
    return all(routine.ready(build) for routine, build in needed(model, False))
