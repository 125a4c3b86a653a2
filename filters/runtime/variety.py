"""The system and the room of a model that is unscented, or switches between modes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from navfilter.filters.epoch import modes, predict, unscented, update, variants
from navfilter.filters.epoch.readings import SensorCall
from navfilter.filters.epoch.system import Room, Rules, System
from navfilter.filters.epoch.variants import Kept, Variant, VariantRoom
from navfilter.filters.model import Model
from navfilter.filters.motion.step import Dynamics, Process
from navfilter.filters.motion.switching import Switching
from navfilter.filters.native import ANY, Build, Routine, Struct
from navfilter.filters.records import FLAG
from navfilter.filters.sensors import linear
from navfilter.filters.smoothing import kept

S = TypeVar("S", bound=Struct)


class Variety(NamedTuple):
    """What a model has of the two. `modes` is 0 for one that does not switch."""

    modes: int
    unscented: bool

    @staticmethod
    def of(model: Model) -> Variety | None:
        """None for the extended filter of one mode."""
        variety = Variety(model._modes, model.update == "unscented")
        return variety if any(variety) else None

    def bank(self, n: int) -> tuple[int, int]:
        """The shape of a Gaussian's `modes`."""
        return (2 * self.modes + 1, max(1 + (2 + n) * n, 5)) if self.modes else (0, 0)

    def pieces(self, model: Model, traced: bool) -> dict[str, tuple[Routine[..., Any], Build]]:
        """Those that it adds to a plan's, or puts in their place."""
        own: dict[str, Routine[..., Any]] = {"predict": modes.predict, "read_back": variants.read_back}
        own |= {"plain predict": predict.predict, "plain update": update.update}
        own |= {f"mode {i}": mode.transition for i, mode in enumerate(model.dynamics.parts())}
        if self.unscented:
            own |= {"unscented predict": unscented.predict, "unscented update": unscented.update}
            own["linear"] = linear.misfit
        own["update"] = modes.update if self.modes else unscented.update
        if traced:
            own["record"] = kept.record_epoch
        return {name: (each, ANY) for name, each in own.items()}

    def system(self, model: Model, plain: System, entries: Mapping[str, Any]) -> Variant:
        """The plain system, wrapped. `modes.predict` is outermost even with no modes, since it keeps the step."""
        sampled = self.unscented and not model.dynamics.is_linear
        mode_predict = entries["unscented predict" if sampled else "plain predict"]
        widest = self._single(model, plain, entries)
        last = Process(transition=entries["read_back"], parameters=Kept(first=model._layout.width))
        smoothed = _like(plain.dynamics, Dynamics, processes=[*plain.dynamics.processes, last])
        if not isinstance(model.dynamics, Switching):
            return _like(widest, Variant, dynamics=smoothed, widest=widest, mode_predict=mode_predict)
        own = []
        for i in range(self.modes):
            *others, motion = plain.dynamics.processes
            mode = Process(transition=motion.transition, parameters=model.dynamics.mode(i, model._frame))
            own.append(
                _like(plain, System, dynamics=_like(plain.dynamics, Dynamics, processes=[*others, mode]))
            )
        flagging = _like(plain.rules, Rules, policy=FLAG, reflections=math.inf)
        return _like(
            plain,
            Variant,
            dynamics=smoothed,
            widest=widest,
            mode_predict=mode_predict,
            mode_update=entries["unscented update" if self.unscented else "plain update"],
            modes=[self._single(model, each, entries) for each in own],
            lenient=[self._single(model, _like(each, System, rules=flagging), entries) for each in own],
            dwell=model.dynamics.dwell,
        )

    def _single(self, model: Model, plain: System, entries: Mapping[str, Any]) -> System:
        """The system of one mode."""
        if not self.unscented:
            return plain
        points, n = model.sigma_points, plain.n
        alpha = points.alpha or min(1.0, math.sqrt(3 / n))
        return _like(
            plain,
            Variant,
            inner_predict=entries["plain predict"],
            inner_update=entries["plain update"],
            plain=_like(plain, System, sensors=[SensorCall(misfit=entries["linear"], parameters=Struct())]),
            spread=alpha * math.sqrt(n + points.kappa),
            centre=points.beta - alpha**2,
        )


def _like(struct: Struct, kind: type[S], **changes: Any) -> S:
    """A struct of this kind with the other's fields, but for these."""
    return kind(**{name: each for name, each in vars(struct).items() if name in kind.fields} | changes)


def room_for(variety: Variety | None, n: int, **fields: Any) -> Room:
    """The room of a track with n states."""
    if variety is None:
        return Room.allocate(n, **fields)
    count = max(variety.modes, 1)
    steps = {"chances": (count,), "F": (count, n, n), "G": (count, n, n), "ahead": (count, n)}
    return VariantRoom.allocate(n, **fields, **{name: np.zeros(shape) for name, shape in steps.items()})
