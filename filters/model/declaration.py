"""The keys of a model, and its states. The kinds of `dynamics` and `sensors` come from the two registries."""

from __future__ import annotations

import functools
import operator
import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, create_model

from navfilter.filters.context import Extra
from navfilter.filters.forms import FORMS
from navfilter.filters.frames import Frame, padded
from navfilter.filters.limits import MAX_BEACONS, MAX_CORNERS, MAX_STATES, MAX_ZONES
from navfilter.filters.matrices import Array
from navfilter.filters.model.automatic import Automatic
from navfilter.filters.motion import MOTIONS
from navfilter.filters.motion.base import Motion
from navfilter.filters.schema import (
    Covariance,
    Flag,
    Length,
    Name,
    NonNegative,
    Number,
    Numbers,
    Part,
    Point,
    Positive,
    Time,
    plain,
)
from navfilter.filters.sensors import SENSORS
from navfilter.filters.sensors.base import OwnProcess

TEN_YEARS = 10 * 365.25 * 86400

Polygon = Annotated[list[Point], Field(min_length=3, max_length=MAX_CORNERS), BeforeValidator(plain)]

if TYPE_CHECKING:
    FormName = str
    Dynamics = Motion
    Sensors = Any
else:
    FormName = Literal[*FORMS]
    Dynamics = Annotated[functools.reduce(operator.or_, MOTIONS), Field(discriminator="type")]
    _BLOCKS = {name: (kind.Settings | None, None) for name, kind in SENSORS.items() if kind.Settings}
    Sensors = create_model("Sensors", __base__=Part, __module__=__name__, **_BLOCKS)


def _frame_name(name: str) -> str:
    if name in ("local", "ecef", "geodetic"):
        return name
    if match := re.fullmatch(r"(?:EPSG:)?(\d{4,6})", name, re.IGNORECASE | re.ASCII):
        return f"EPSG:{match[1]}"
    raise ValueError("should be local, ecef, geodetic or the code of a projected grid, such as EPSG:32633")


class Bias(Part):
    """A parameter of `linear` observations. With `sigma` null it is non-random, and has no prior."""

    name: Name
    sigma: Positive | None
    tau: Positive | None = None
    consider: Flag = False


class Initial(Part):
    state: Numbers
    covariance: Covariance
    t: Time | None = None


# The direction of each `start.side`: east, north and up.
SIDES = {
    "above": (0, 0, 1),
    "below": (0, 0, -1),
    "north": (0, 1, 0),
    "south": (0, -1, 0),
    "east": (1, 0, 0),
    "west": (-1, 0, 0),
}


class Start(Part):
    """Hints for a filter that finds its own first fix."""

    side: Literal["above", "below", "north", "south", "east", "west"] | None = None
    near: Point | None = None
    speed: Positive | None = None
    turn_rate: Positive = 10.0


class Outliers(Part):
    policy: Literal["flag", "reject", "huber"] = "flag"
    alpha: Annotated[Number, Field(ge=1e-100, le=0.5)] = 0.001
    power: Annotated[Number, Field(ge=0.5, lt=1)] = 0.8
    restart: Flag = True
    reflections: Annotated[Number, Field(ge=0.01, le=100)] | None = None


class SigmaPoints(Part):
    """Van der Merwe's parameters. By default alpha puts the points within sqrt(3) sigmas."""

    alpha: Annotated[Number, Field(ge=1e-4, le=10)] | None = None
    beta: Annotated[Number, Field(ge=0, le=100)] = 2.0
    kappa: Annotated[Number, Field(ge=0, le=100)] = 0.0


class Declaration(Part):
    """A model whose keys are each valid. `Model` also checks that they fit together."""

    name: Annotated[str, Field(max_length=200)] | None = None
    filter: FormName = "ud"
    compare: Annotated[list[FormName], Field(max_length=8)] = []
    dynamics: Dynamics
    beacons: Annotated[dict[Name, Point], Field(max_length=MAX_BEACONS)] = {}
    zones: Annotated[dict[Name, Polygon], Field(max_length=MAX_ZONES)] = {}
    height: Length | None = None
    sensors: Sensors = Sensors()
    biases: Annotated[list[Bias], Field(max_length=MAX_STATES)] = []
    initial: Initial | None = None
    start: Start = Start()
    outliers: Outliers = Outliers()
    movement: Literal["report", "follow", "off"] | None = None
    update: Literal["extended", "unscented"] = "extended"
    sigma_points: SigmaPoints = SigmaPoints()
    iterations: Annotated[int, Field(strict=True, ge=1, le=50)] | None = None
    late: NonNegative = 0.0
    lag: Annotated[int, Field(strict=True, ge=0, le=1000)] = 0
    max_step: Positive = TEN_YEARS
    frame: Annotated[
        str,
        BeforeValidator(
            lambda code: str(code) if type(code) is int else code, json_schema_input_type=str | int
        ),
        AfterValidator(_frame_name),
    ] = "local"
    origin: Point | None = None

    @property
    def learns(self) -> bool:
        """Whether any noise is left to be learned."""
        return bool(self._auto.factors or self._auto.sigmas)

    @functools.cached_property
    def _auto(self) -> Automatic:
        """What was left open. `dynamics` and `sensors` hold cautious numbers in its place."""
        return Automatic()

    @functools.cached_property
    def axes(self) -> int:
        """How many of the first states are coordinates."""
        dynamics = self.dynamics
        if dynamics.axes:
            return dynamics.axes
        if self.frame == "ecef":
            return 3
        if self.beacons:
            return min(max(map(len, self.beacons.values())), 3 if self.height is None else 2)
        if not self._order:
            return min(len(dynamics.states("")), 3)
        if dynamics.reckons:
            return 3 if self.initial and len(self.initial.state) == len(dynamics.states("enu")) else 2
        if self.initial:
            return min(max(len(self.initial.state) // self._order, 1), 3)
        return 1 if self.frame == "local" else 2

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        own = (name for process in self._processes for name in process.states)
        return (*self._motion, *own, *(extra.name for extra in self._extras))

    @functools.cached_property
    def _units(self) -> tuple[str, ...]:
        """The unit of each state; "" where it has none, or it is not known."""
        own = (unit for process in self._processes for unit in process.states.values())
        return (*self._motion.values(), *own, *(extra.unit for extra in self._extras))

    @functools.cached_property
    def _order(self) -> int:
        return self.dynamics.order

    @functools.cached_property
    def _movement(self) -> str:
        """What is done when a point that should be still moves."""
        usual = "follow" if self.learns else "report"
        return self.movement or (usual if self.dynamics.type == "constant" else "off")

    @functools.cached_property
    def _modes(self) -> int:
        return len(self.dynamics.parts())

    @functools.cached_property
    def _frame(self) -> Frame:
        return Frame(self.frame, self.axes, self.height)

    @functools.cached_property
    def _motion(self) -> dict[str, str]:
        return self.dynamics.states(self._frame.state_letters[: self.axes])

    @functools.cached_property
    def _blocks(self) -> dict[str, Any]:
        return {name: block for name, block in self.sensors if block is not None}

    @functools.cached_property
    def _processes(self) -> list[OwnProcess]:
        return [
            own for name, block in self._blocks.items() if (own := SENSORS[name].process(block, self._placed))
        ]

    @functools.cached_property
    def _placed(self) -> Array:
        """The beacons, as the frame places them."""
        return self._frame.place(padded(list(self.beacons.values())))

    @functools.cached_property
    def _extras(self) -> list[Extra]:
        sensors = [
            extra
            for name, block in self._blocks.items()
            for extra in SENSORS[name].extras(block, self.beacons)
        ]
        return sensors + [Extra(bias.name, bias.sigma, bias.tau, bias.consider) for bias in self.biases]
