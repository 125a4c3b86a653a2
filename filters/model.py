"""What a user declares, validated. docs/model.md describes every key."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from navfilter.filters import matrices
from navfilter.filters.errors import FilterError, explain, quote

MAX_STATES = 256
MAX_OBSERVATIONS = 256
MAX_BEACONS = 1000
MAX_NAME = 100
MAX_LENGTH = 1e12  # metres, for coordinates and measured lengths
TEN_YEARS = 10 * 365.25 * 86400

ORDERS = {"constant": 1, "constant_velocity": 2, "constant_acceleration": 3, "constant_jerk": 4}


def _plain(value: Any) -> Any:
    """numpy arrays and scalars as the lists and numbers they hold."""
    if isinstance(value, list | tuple):
        return [item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _frame(name: str) -> str:
    if name in ("local", "ecef", "geodetic"):
        return name
    if match := re.fullmatch(r"(?:EPSG:)?(\d{4,6})", name, re.IGNORECASE | re.ASCII):
        return f"EPSG:{match[1]}"
    raise ValueError("should be local, ecef, geodetic or the code of a projected grid, such as EPSG:32633")


def _list_or_number(value: Any) -> str:
    return "<list>" if isinstance(value, list) else "<number>"


def _matrix_or_list(value: Any) -> str:
    return "<matrix>" if isinstance(value, list) and value and isinstance(value[0], list) else "<list>"


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), Field(ge=-1e100, le=1e100)]
Length = Annotated[float, Field(strict=True, allow_inf_nan=False), Field(ge=-MAX_LENGTH, le=MAX_LENGTH)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False), Field(ge=0, le=1e100)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False), Field(gt=0, ge=1e-50, le=1e50)]
Sigma = Annotated[float, Field(strict=True, allow_inf_nan=False), Field(gt=0, ge=1e-100)]
Flag = Annotated[bool, Field(strict=True)]
Axes = Annotated[int, Field(strict=True, ge=1, le=3)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
Numbers = Annotated[list[Number], Field(min_length=1, max_length=MAX_STATES), BeforeValidator(_plain)]
Matrix = Annotated[list[Numbers], Field(min_length=1, max_length=MAX_STATES), BeforeValidator(_plain)]
Point = Annotated[list[Length], Field(min_length=1, max_length=3), BeforeValidator(_plain)]
Covariance = Annotated[
    Annotated[Matrix, Tag("<matrix>")] | Annotated[Numbers, Tag("<list>")],
    Discriminator(_matrix_or_list),
    BeforeValidator(_plain),
]
PerAxis = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[list[NonNegative], Field(max_length=3), Tag("<list>")],
    Discriminator(_list_or_number),
    BeforeValidator(_plain),
]
Time = Annotated[
    float, BeforeValidator(lambda t: matrices.seconds(t, ""), json_schema_input_type=float | str)
]
FormName = Literal["ud", "kalman", "joseph", "potter", "carlson", "bayes", "srif", "friedland"]


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Kinematic(Part):
    """Position and its derivatives, driven by white noise in the first derivative left out."""

    type: Literal["constant", "constant_velocity", "constant_acceleration", "constant_jerk"]
    axes: Axes | None = None
    q: PerAxis = 0.0
    noise: Literal["continuous", "piecewise"] = "continuous"


class Turn(Part):
    """Constant speed and turn rate in the horizontal plane. The rate is in degrees a second, clockwise."""

    type: Literal["coordinated_turn"]
    axes: Annotated[int, Field(strict=True, ge=2, le=3)] = 2
    q: PerAxis = 0.0
    q_turn: NonNegative = 0.0
    noise: Literal["continuous", "piecewise"] = "continuous"


class Linear(Part):
    """x <- F x + B u + G w with cov(w) = Q, applied once whenever t advances."""

    type: Literal["linear"]
    F: Matrix
    Q: Covariance
    G: Matrix | None = None
    B: Matrix | None = None
    names: Annotated[list[Name], Field(max_length=MAX_STATES)] | None = None
    axes: Axes | None = None


class Continuous(Part):
    """dx/dt = A x + G w, where w has spectral density Q."""

    type: Literal["continuous"]
    A: Matrix
    Q: Covariance
    G: Matrix | None = None
    names: Annotated[list[Name], Field(max_length=MAX_STATES)] | None = None
    axes: Axes | None = None


class SensorState(Part):
    """An estimated error of a sensor: measured = (1 + scale) * true + offset."""

    sigma: Positive
    per_beacon: Flag = False
    prefixes: Annotated[list[Name], Field(max_length=16)] = []
    tau: Positive | None = None
    consider: Flag = False


class Sensor(Part):
    sigma: Sigma | None = None


class LengthSensor(Sensor):
    ppm: Annotated[NonNegative, Field(le=1e6)] = 0.0
    offset: SensorState | None = None
    scale: SensorState | None = None


class Clock(Part):
    """Spectral densities of a receiver clock's noise. The defaults suit a TCXO."""

    q_offset: NonNegative = 0.1
    q_drift: NonNegative = 0.1


class PseudorangeSensor(LengthSensor):
    clock: Clock = Clock()


class Sensors(Part):
    range: LengthSensor | None = None
    distance: LengthSensor | None = None
    position: Sensor | None = None
    velocity: Sensor | None = None
    bearing: Sensor | None = None
    pseudorange: PseudorangeSensor | None = None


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


class Extra(NamedTuple):
    """A state after the dynamic ones. `sensor` is '' for one of `biases`; `beacon` is a name or a prefix."""

    name: str
    sensor: str
    role: str
    beacon: str | None
    prior: SensorState | Bias


class Model(Part):
    """How something moves and how it is observed. Build one with `Model.parse`."""

    name: Annotated[str, Field(max_length=200)] | None = None
    filter: FormName = "ud"
    compare: Annotated[list[FormName], Field(max_length=8)] = []
    dynamics: Annotated[Kinematic | Turn | Linear | Continuous, Field(discriminator="type")]
    beacons: Annotated[dict[Name, Point], Field(max_length=MAX_BEACONS)] = {}
    height: Length | None = None
    sensors: Sensors = Sensors()
    biases: Annotated[list[Bias], Field(max_length=MAX_STATES)] = []
    initial: Initial | None = None
    start: Start = Start()
    outliers: Outliers = Outliers()
    iterations: Annotated[int, Field(strict=True, ge=1, le=50)] = 1
    late: NonNegative = 0.0
    lag: Annotated[int, Field(strict=True, ge=0, le=1000)] = 0
    max_step: Positive = TEN_YEARS
    frame: Annotated[
        str,
        BeforeValidator(
            lambda code: str(code) if type(code) is int else code, json_schema_input_type=str | int
        ),
        AfterValidator(_frame),
    ] = "local"
    origin: Point | None = None

    @classmethod
    def parse(cls, model: Model | Mapping[str, Any]) -> Model:
        """A model from its JSON form. Any fault raises FilterError."""
        if isinstance(model, Model):
            return model
        if not isinstance(model, Mapping):
            raise FilterError("bad_model", f"a model is an object with `dynamics`; got {quote(model)}")
        try:
            return cls.model_validate(model)
        except ValidationError as error:
            tags = [
                *ORDERS,
                "coordinated_turn",
                "linear",
                "continuous",
                "<list>",
                "<number>",
                "<matrix>",
                "[key]",
            ]
            raise explain(error, "bad_model", tags) from None

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, with only the keys that were given."""
        return self.model_dump(mode="json", exclude_unset=True)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A model with some keys replaced. Unlike pydantic's own copy, it is validated."""
        return cast(Self, self.parse({**self.to_dict(), **(update or {})}))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.parse, (self.to_dict(),)  # without what has been cached on it

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self.model_copy()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> str:
        # Beacons are compared in order, since that is the order of their states.
        return self.model_dump_json(exclude_defaults=True)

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
        if isinstance(dynamics, Linear | Continuous):
            return min(len(dynamics.F if isinstance(dynamics, Linear) else dynamics.A), 3)
        if self.initial:
            return min(max(len(self.initial.state) // self._order, 1), 3)
        return 1 if self.frame == "local" else 2

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        clock = ("clock", "clock_drift") if self.sensors.pseudorange else ()
        return (*self._motion, *clock, *(extra.name for extra in self._extras))

    @functools.cached_property
    def _order(self) -> int:
        return 2 if isinstance(self.dynamics, Turn) else ORDERS.get(self.dynamics.type, 0)

    @functools.cached_property
    def _motion(self) -> list[str]:
        dynamics = self.dynamics
        if isinstance(dynamics, Linear | Continuous):
            size = len(dynamics.F if isinstance(dynamics, Linear) else dynamics.A)
            return dynamics.names or [f"x{i}" for i in range(size)]
        axes = ("xyz" if self.frame == "ecef" else "enu")[: self.axes]
        names = [prefix + axis for prefix in ("", "v", "a", "j")[: self._order] for axis in axes]
        return [*names, "turn_rate"] if isinstance(dynamics, Turn) else names

    @functools.cached_property
    def _extras(self) -> list[Extra]:
        extras = []
        for kind in ("range", "distance", "pseudorange"):
            for role in ("offset", "scale"):
                if block := getattr(getattr(self.sensors, kind), role, None):
                    for beacon in self.beacons if block.per_beacon else block.prefixes or [None]:
                        name = f"{kind}.{role}" if beacon is None else f"{kind}.{role}.{beacon}"
                        extras.append(Extra(name, kind, role, beacon, block))
        return extras + [Extra(bias.name, "", "", None, bias) for bias in self.biases]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        from navfilter.filters.checks import check_model  # it needs the classes above

        check_model(self)
        return self
