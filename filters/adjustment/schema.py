"""Problems as data: what `adjust` and `collocate` accept, with their limits."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from navfilter.filters.adjustment.arrays import invalid, too_large
from navfilter.filters.errors import FilterError, choices, explain, quote

MAX_OBSERVATIONS = 100_000
MAX_PARAMETERS = 500
MAX_CORRELATED = 1000
MAX_POINTS = 10_000

T = TypeVar("T")
Form = TypeVar("Form", bound=BaseModel)


def _shape(value: object) -> str:
    if isinstance(value, Mapping | BaseModel):
        return "<object>"
    return "<list>" if isinstance(value, list | tuple) or getattr(value, "ndim", None) else "<one>"


def _printable(name: str) -> str:
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise ValueError("must hold no control character")
    return name


def sized(most: int, least: int = 1) -> Any:
    """The limits on a list's length."""
    return Field(min_length=least, max_length=most, fail_fast=True)


ONE, LIST, OBJECT = Tag("<one>"), Tag("<list>"), Tag("<object>")
BY_SHAPE = Discriminator(_shape, custom_error_type="shape", custom_error_message="has the wrong form")

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e60, le=1e60)]
Sigma = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=1e-30, le=1e30)]
SigmaOrZero = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1e30)]
Length = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e12, le=1e12)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(strict=True, min_length=1, max_length=200), AfterValidator(_printable)]
Names = Annotated[list[Name], sized(MAX_PARAMETERS)]
Values = Annotated[list[Number], sized(MAX_OBSERVATIONS)]
Row = Annotated[list[Number], sized(MAX_PARAMETERS)]
Square = Annotated[list[Annotated[list[Number], sized(MAX_CORRELATED)]], sized(MAX_CORRELATED)]
Coordinates = Annotated[list[Length], sized(3)]
Groups = Annotated[list[Annotated[int, Field(strict=True, ge=1)]], sized(1000)]
OneOrEach = Annotated[Annotated[T, ONE] | Annotated[list[T], sized(MAX_OBSERVATIONS), LIST], BY_SHAPE]
Kind = Literal["distance", "direction", "angle", "bearing", "height_difference"]
Axes = Annotated[int, Field(strict=True, ge=1, le=3)]
Datum = Literal["fixed", "weighted", "free"]
Method = Literal["simultaneous", "summation", "sequential", "phase", "tienstra"]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def at_most_one(self, *keys: str) -> Self:
        """Refuse keys that exclude each other."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise invalid(f"give {given[0]!r} or {given[1]!r}, not both", given[1])
        return self


class NetworkPoint(Strict):
    """A point: fixed, weighted (by `sigma` or `covariance`), or to be found."""

    at: Coordinates | None = Field(None, description="Known or approximate: [u], [e, n] or [e, n, u]")
    fixed: Flag = False
    sigma: OneOrEach[Sigma] | None = None
    covariance: Annotated[list[Annotated[list[Number], sized(3)]], sized(3)] | None = None
    height: Length | None = Field(None, description="Holds the height alone")

    @property
    def weighted(self) -> bool:
        """Whether the point's coordinates are observations."""
        return self.sigma is not None or self.covariance is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.fixed or self.weighted) and self.at is None:
            raise invalid("a fixed or weighted point needs its coordinates", "at")
        if self.fixed and self.weighted:
            raise invalid("a point is either fixed or weighted, not both", "fixed")
        return self.at_most_one("sigma", "covariance")


class NetworkObservation(Strict):
    """An angle is measured at `at`, clockwise from `from` to `to`. Angular values are in degrees."""

    kind: Kind
    from_: Name = Field(alias="from")
    to: Name
    at: Name | None = None
    value: Length
    sigma: Sigma | None = None
    set: Name | None = Field(None, description="Directions from one point in one set share an orientation")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "angle") != (self.at is not None):
            raise invalid("an angle, and only an angle, has 'at': the point where it was measured", "at")
        if self.set is not None and self.kind != "direction":
            raise invalid("only a direction belongs to a set", "set")
        if self.from_ == self.to or self.at in (self.from_, self.to):
            raise invalid("names the same point twice", "to")
        if self.kind == "distance" and self.value <= 0:
            raise invalid(f"a distance must be above 0; got {self.value:g}", "value")
        return self


Points = Annotated[dict[Name, NetworkPoint], Field(max_length=MAX_POINTS)]
Observations = Annotated[list[NetworkObservation], sized(MAX_OBSERVATIONS)]


class _Saved(Strict):
    version: Literal[1]

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, saved: Any) -> Any:
        if isinstance(saved, Mapping) and saved.get("version", 1) != 1:
            message = f"this release reads saved solutions of version 1; got {quote(saved['version'])}"
            raise FilterError("unknown_version", message, "version")
        return saved


class SavedSolution(_Saved):
    """Parameters, and a root R of their weight matrix R'R. Keep it as it was answered."""

    type: Name
    names: Names
    parameters: Row
    root: Annotated[list[Row], sized(MAX_PARAMETERS)]
    sum_squares: Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
    dof: Annotated[int, Field(strict=True, ge=0, le=2**53)]
    origin: Number | None = Field(None, description="The x about which a line or polynomial is expanded")
    pillars: Names | None = None


class SavedNetwork(_Saved):
    """A network's points and observations, which are smaller than its weight matrix and relinearise."""

    type: Literal["network"]
    axes: Axes
    points: Points
    observations: Observations
    datum: Datum | None = None
    covariance: Square | None = None


class Options(Strict):
    """What every adjustment takes."""

    method: Method = "simultaneous"
    groups: Groups | None = Field(None, description="The number of equations in each part")
    alpha: Annotated[float, Field(strict=True, ge=1e-12, le=0.5)] = Field(0.001, description="Of a w-test")
    a_priori: Flag = Field(False, description="Do not scale precisions by the variance factor")
    cofactors: Flag | None = Field(None, description="Whole matrices; by default, up to 200 rows")
    max_iterations: Annotated[int, Field(strict=True, ge=1, le=500)] = 200
    save: Flag = Field(False, description="Answer with a `solution` to send later as `previous`")


class Precision(Strict):
    """The precision of `observations`, in one of three forms. Sigmas default to 1."""

    sigmas: OneOrEach[Sigma] | None = None
    weights: OneOrEach[Sigma] | None = None
    covariance: Square | None = None

    @model_validator(mode="after")
    def _one_precision(self) -> Self:
        return self.at_most_one("sigmas", "weights", "covariance")


class WeightedParameters(Strict):
    """What was known beforehand. A null value leaves its parameter free."""

    values: Annotated[list[Number | None], sized(MAX_PARAMETERS)]
    sigmas: OneOrEach[Sigma | None] = None
    covariance: Square | None = Field(None, description="Of the values that are not null")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigmas is None and self.covariance is None:
            raise invalid("a prior needs 'sigmas' or 'covariance'", "sigmas")
        return self.at_most_one("sigmas", "covariance")


class Continued(Options):
    prior: WeightedParameters | None = None
    previous: SavedSolution | None = None


class ParametricProblem(Continued, Precision):
    """design · parameters = adjusted observations."""

    type: Literal["parametric"]
    design: Annotated[list[Row], sized(MAX_OBSERVATIONS)]
    observations: Values
    names: Names | None = None


class _Conditions(Precision):
    conditions: Square
    constants: OneOrEach[Number] = 0.0
    observations: Annotated[list[Number], sized(MAX_CORRELATED)]


class ConditionProblem(Options, _Conditions):
    """conditions · adjusted observations = constants."""

    type: Literal["condition"]


class CombinedProblem(Continued, _Conditions):
    """design · parameters + conditions · adjusted observations = constants."""

    type: Literal["combined"]
    design: Annotated[list[Row], sized(MAX_CORRELATED)]
    names: Names | None = None


class PolynomialProblem(Continued, Precision):
    """y = c0 + c1 x + c2 x² + ..., with errors in y alone."""

    type: Literal["polynomial"]
    x: Values
    y: Values
    degree: Annotated[int, Field(strict=True, ge=0, le=20)]


class LineProblem(Continued):
    """y = slope · x + intercept, with errors in both coordinates."""

    type: Literal["line"]
    x: Values
    y: Values
    sigma_x: OneOrEach[SigmaOrZero] | None = None
    sigma_y: OneOrEach[SigmaOrZero] | None = None
    covariance_xy: OneOrEach[Number] = 0.0
    linearize: Literal["adjusted", "observed"] = Field("adjusted", description="'observed' is Deakin's way")


class BaselineObservation(Strict):
    from_: Name = Field(alias="from")
    to: Name
    value: Annotated[Length, Field(gt=0)]
    sigma: Sigma | None = None
    known: Annotated[Length, Field(gt=0)] | None = Field(None, description="The certified distance")


class BaselineProblem(Continued):
    """EDM calibration on pillars in a line: reading + corrections = true distance."""

    type: Literal["baseline"]
    observations: Annotated[list[BaselineObservation], sized(10_000)]
    pillars: Annotated[list[Name], sized(100, 2)] | None = Field(None, description="In order along the line")
    sigma: Sigma | None = None
    ppm: SigmaOrZero = 0.0
    unit_length: Sigma | None = Field(None, description="The period of a cyclic error to estimate")


class FixReading(Strict):
    value: Length
    sigma: Sigma | None = None


Readings = Annotated[
    dict[Name, Annotated[Annotated[Length | None, ONE] | Annotated[FixReading, OBJECT], BY_SHAPE]],
    Field(max_length=1000),
]


class FixProblem(Options):
    """One position from ranges and bearings to beacons."""

    type: Literal["fix"]
    beacons: Annotated[dict[Name, Annotated[list[Length], sized(3, 2)]], Field(min_length=1, max_length=1000)]
    ranges: Readings = {}
    bearings: Readings = {}
    sigma: Sigma | None = Field(None, description="Of a range")
    bearing_sigma: Sigma | None = None
    start: Coordinates | None = Field(None, description="An approximate position")
    height: Length | None = Field(None, description="The known height, with beacons in three dimensions")
    previous: SavedNetwork | None = None


class NetworkProblem(Options):
    """Points joined by distances, directions, angles, bearings and height differences."""

    type: Literal["network"]
    points: Points = {}
    observations: Observations
    sigmas: dict[Kind, Sigma] = Field({}, description="For observations with no sigma of their own")
    covariance: Square | None = Field(None, description="Of all the observations, in place of sigmas")
    axes: Axes | None = None
    datum: Datum | None = Field(None, description="By default free only if no point is fixed or weighted")
    previous: SavedNetwork | None = None


PROBLEMS: dict[str, type[Options]] = {
    "parametric": ParametricProblem,
    "condition": ConditionProblem,
    "combined": CombinedProblem,
    "polynomial": PolynomialProblem,
    "line": LineProblem,
    "baseline": BaselineProblem,
    "fix": FixProblem,
    "network": NetworkProblem,
}


class CovarianceFunction(Strict):
    """With r = distance / length: variance times exp(-r²), exp(-r) or 1 / (1 + r²)."""

    type: Literal["gaussian", "exponential", "hirvonen"]
    variance: Sigma
    length: Sigma


Wide = Annotated[list[Number], sized(2000)]
Places = Annotated[
    list[Annotated[Annotated[Length, ONE] | Annotated[Coordinates, LIST], BY_SHAPE]], sized(10_000)
]


class SignalMatrices(Strict):
    """The signal's covariances, given outright."""

    type: Literal["matrices"]
    observed: Square
    cross: Square | None = Field(None, description="A row for each new point, a column for each observed")
    new: Square | None = None


class CollocationProblem(Strict):
    """observations = trend + signal + noise."""

    observations: Wide
    points: Places | None = None
    new_points: Places | None = None
    signal: Annotated[CovarianceFunction | SignalMatrices, Field(discriminator="type")]
    sigmas: OneOrEach[SigmaOrZero] | None = Field(None, description="Of the noise; 0 interpolates exactly")
    covariance: Square | None = Field(None, description="Of the noise, in place of sigmas")
    trend: Annotated[int, Field(strict=True, ge=0, le=5)] | None = Field(
        0, description="The degree of a polynomial in the coordinates; null for no trend"
    )
    design: Annotated[list[Row], sized(2000)] | None = Field(None, description="A trend of your own")
    new_design: Annotated[list[Row], sized(10_000)] | None = None
    groups: Groups | None = Field(None, description="Solve stepwise, with this many observations a step")
    covariances: Flag | None = Field(None, description="Whole matrices; by default, up to 200 rows")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigmas is None and self.covariance is None:
            raise invalid("the noise needs 'sigmas' (0 for none) or 'covariance'", "sigmas")
        return self.at_most_one("sigmas", "covariance")


# Branches of unions, which pydantic puts into an error's path.
_TAGS = ("<one>", "<list>", "<object>", "[key]", "gaussian", "exponential", "hirvonen", "matrices")


def parse(form: type[Form], given: object) -> Form:
    """Validate, and turn pydantic's complaint into the library's error."""
    try:
        return form.model_validate(given)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        path = ".".join(str(key)[:60] for key in first["loc"] if key not in _TAGS)
        for key, words in (("ge", "at least"), ("le", "at most")):  # pydantic writes 1e-30 out in full
            if (bound := first.get("ctx", {}).get(key)) is not None:
                raise invalid(f"should be {words} {bound:g}; got {quote(first['input'])}", path) from None
        if first["type"] == "too_long" and first["ctx"]["max_length"] > 3:
            raise too_large(f"may have at most {first['ctx']['max_length']:,} entries", path) from None
        raise explain(error, "invalid_problem", _TAGS) from None


def parse_problem(given: object) -> Options:
    """Validate a problem by the schema that its `type` names."""
    if not isinstance(given, Mapping):
        raise invalid(f"a problem is an object with a 'type'; got {quote(given)}")
    kind = given.get("type")
    if not isinstance(kind, str) or kind not in PROBLEMS:
        raise invalid(f"unknown type of problem {quote(kind)}; {choices(kind, PROBLEMS)}", "type")
    return parse(PROBLEMS[kind], given)
