"""Motion that switches between modes, such as cruising and turning. `epoch/modes.py` is its filter."""

from __future__ import annotations

import functools
import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.motion.base import Motion
from navfilter.filters.motion.continuous import Continuous
from navfilter.filters.motion.custom import Custom
from navfilter.filters.motion.damped import Damped
from navfilter.filters.motion.kinematic import Kinematic
from navfilter.filters.motion.linear import Linear
from navfilter.filters.motion.step import Process, Step, new_noise
from navfilter.filters.motion.turn import Turn
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.schema import Axes, Positive
from navfilter.filters.site import Site

MAX_MODES = 8
TURN_RATE = 10.0  # °/s: the sigma of the rate with which a turn begins


class Mode(Struct):
    """One mode, over the states of all. It has the first `own` of them and, if it `turns`, the last."""

    process: Process
    own: int
    turns: int
    rate: int  # the index of the turn rate, or -1
    no_inputs: Vector


@routine
def transition(mode: Mode, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """The mode's own step. A derivative that it lacks becomes zero, and a turn rate that it lacks becomes unknown."""
    mode.process.transition(mode.process.parameters, site, x, mode.no_inputs, step)
    for i in range(mode.own, step.motion - mode.turns if step.dt != 0.0 else 0):
        step.F[i, i] = step.ahead[i] = 0.0
        if i == mode.rate:
            new_noise(step)[i] = TURN_RATE
    return False


class Switching(Motion):
    """An interacting multiple model filter. `dwell` is the mean time in a mode, in seconds."""

    type: Literal["switching"]
    modes: Annotated[
        list[
            Annotated[Kinematic | Turn | Damped | Linear | Continuous | Custom, Field(discriminator="type")]
        ],
        Field(min_length=2, max_length=MAX_MODES),
    ]
    dwell: Positive = 20.0
    axes: Axes | None = None

    transition = transition
    is_linear = False
    rank = 6

    @model_validator(mode="after")
    def _take_axes(self) -> Self:
        self.__dict__["axes"] = self.axes or next((mode.axes for mode in self.modes if mode.axes), None)
        return self

    @property
    def order(self) -> int:
        return max(mode.order for mode in self.modes)

    def parts(self) -> list[Motion]:
        return list(self.modes)

    @functools.cached_property
    def _turning(self) -> Turn | None:
        return next((mode for mode in self.modes if isinstance(mode, Turn)), None)

    def states(self, letters: str) -> dict[str, str]:
        longest = max(self.modes, key=lambda mode: (mode.order, not isinstance(mode, Turn)))
        return longest.states(letters) | (self._turning.states(letters) if self._turning else {})

    def check(self, frame: Frame) -> None:
        first = self.modes[0]
        for i, mode in enumerate(self.modes):
            path = f"dynamics.modes.{i}"
            if mode.axes not in (None, frame.axes) and (mode.order or mode.axes):
                raise FilterError(
                    "bad_model", f"every mode must have the model's {frame.axes} axes", f"{path}.axes"
                )
            if not (mode.order and first.order) and (
                mode.order or first.order or mode.states("") != first.states("")
            ):
                message = "modes that are matrices or expressions must all be so, and have the same states"
                raise FilterError("bad_model", message, path)
            if getattr(mode, "B", None) or getattr(mode, "controls", None):
                raise FilterError("unsupported", "a mode takes no control input", path)
            try:
                mode.check(frame)
            except FilterError as error:
                own = (error.path or "").replace("dynamics", path, 1)
                raise FilterError(error.code, error.message, own) from None

    def mode(self, which: int, frame: Frame) -> Mode:
        """The parameters with which `transition` runs one mode."""
        mode, letters = self.modes[which], "enu"[: frame.axes]
        turns = isinstance(mode, Turn)
        return Mode(
            process=Process(transition=mode.transition.entry(), parameters=mode.parameters(frame)),
            own=len(mode.states(letters)) - turns,
            turns=turns,
            rate=len(self.states(letters)) - 1 if self._turning else -1,
        )

    def parameters(self, frame: Frame) -> Struct:
        """Where one mode stands for all, as in a fix, it is the widest: the most derivatives, then the most noise."""

        def width(which: int) -> tuple[int, float]:
            mode = self.modes[which]
            return mode.order, sum(map(_total, mode.noises().values()))

        return self.mode(max(range(len(self.modes)), key=width), frame)

    def start_sigmas(self, start: Any) -> list[float]:
        return self._turning.start_sigmas(start) if self._turning else []

    def invertible(self) -> bool:
        return all(mode.invertible() and mode.states("e") == self.states("e") for mode in self.modes)


def _total(noise: Any) -> float:
    return math.fsum(map(_total, noise)) if isinstance(noise, list) else abs(noise)


KIND = Switching
