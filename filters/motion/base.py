"""What a kind of motion provides."""

from __future__ import annotations

import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.inputs import Input
from navfilter.filters.native import Routine, Struct
from navfilter.filters.records import LOCAL
from navfilter.filters.schema import Part

# The units of a position and of its derivatives.
UNITS = ("m", "m/s", "m/s²", "m/s³")


class Learned(NamedTuple):
    """A setting that may be "auto". Its value is then `start` times the step's factor to this `power`."""

    factor: int  # see `step.factor`
    power: int  # 1 for a standard deviation, 2 for a variance or a density, -1 for a time constant
    start: float  # a cautious value
    implied: bool = False  # whether it is "auto" when it is left out
    vertical: int | None = None  # the factor of the third axis, if the setting has a value for each
    most: float | None = None  # the largest value that is learned


class Motion(Part):
    """A subclass is the schema of `dynamics`, with a literal `type` and an optional `axes`.

    Its first states are the coordinates. If it has an `order`, each further derivative follows for all axes, the
    track can start itself, and the transition must also work for a negative dt.
    """

    if TYPE_CHECKING:
        type: str
        axes: int | None

    transition: ClassVar[Routine[..., bool]]  # see `step.Transition`
    inputs: ClassVar[tuple[Input, ...]] = ()  # in the order of their numbers in the row
    is_linear: ClassVar[bool] = True  # whether F is the same for every state
    learned: ClassVar[Mapping[str, Learned]] = {}  # by key
    needs_initial: ClassVar[bool] = False  # whether it can neither start itself nor start with no prior
    reckons: ClassVar[bool] = False  # whether its inputs pass through `reckoning.reckon`
    rank: ClassVar[int] = 100  # its place in lists of the kinds

    @classmethod
    def types(cls) -> tuple[str, ...]:
        """The values of `type` that choose it. They are stored with every model, so they never change."""
        return typing.get_args(cls.model_fields["type"].annotation)

    @property
    def order(self) -> int:
        """The states for each axis, or 0 if the states are not derivatives of a position."""
        return 0

    @property
    def decays(self) -> bool:
        """Whether a mode may decay with no noise to drive it. Such a run needs the two-filter smoother."""
        return self.order == 0

    def states(self, letters: str) -> dict[str, str]:
        """Its states' names, in order, with their units. `letters` names the model's axes."""
        raise NotImplementedError

    def parts(self) -> list[Motion]:
        """The modes that it switches between, if any."""
        return []

    def own_inputs(self) -> tuple[Input, ...]:
        """Its `inputs`, as this model has them."""
        return self.inputs

    def check_local(self, frame: Frame, n: int) -> None:
        """For a kind whose n states mean nothing on the Earth."""
        if (self.axes or frame.axes) > n:
            message = f"{frame.axes} axes need at least as many states, and there are {n}"
            raise FilterError("bad_model", message, "dynamics.axes")
        if frame.kind != LOCAL:
            raise FilterError("bad_model", f"{self.type} dynamics need the local frame", "frame")

    def check(self, frame: Frame) -> None:
        """Raise FilterError if it does not fit together, or does not fit the frame and its axes."""

    def parameters(self, frame: Frame) -> Struct:
        """The constants that its transition takes."""
        raise NotImplementedError

    def noises(self) -> dict[str, Any]:
        """The settings that `tune` may scale, by key. Each is a variance, a density or a matrix of them."""
        return {}

    def start_sigmas(self, start: Any) -> list[float]:
        """The prior sigmas of its states after the derivatives, for a track that starts itself."""
        return []

    def invertible(self) -> bool:
        """Whether its transition has an inverse, as the information forms need."""
        return True
