"""Problems as data: what `adjust` and `collocate` accept, with their limits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    Field,
    ValidationError,
    model_validator,
)

from navfilter.filters.adjustment.arrays import invalid, too_large
from navfilter.filters.adjustment.fields import (
    BY_SHAPE,
    LIST,
    MAX_CORRELATED,
    MAX_OBSERVATIONS,
    MAX_PARAMETERS,
    OBJECT,
    ONE,
    Coordinates,
    Flag,
    Groups,
    Length,
    Name,
    Names,
    Number,
    OneOrEach,
    Options,
    Row,
    Saved,
    Sigma,
    SigmaOrZero,
    Square,
    Strict,
    Values,
    sized,
)
from navfilter.filters.adjustment.network.schema import NetworkProblem, SavedNetwork
from navfilter.filters.errors import choices, explain, quote

Form = TypeVar("Form", bound=BaseModel)


class SavedSolution(Saved):
    """Parameters, and a root R of their weight matrix R'R. Keep it as it was answered."""

    type: Name
    names: Names
    parameters: Row
    root: Annotated[list[Row], sized(MAX_PARAMETERS)]
    sum_squares: Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
    dof: Annotated[int, Field(strict=True, ge=0, le=2**53)]
    origin: Number | None = Field(None, description="The x about which a line or polynomial is expanded")
    pillars: Names | None = None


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
    ranges: Readings = Field({})
    bearings: Readings = Field({})
    sigma: Sigma | None = Field(None, description="Of a range")
    bearing_sigma: Sigma | None = None
    start: Coordinates | None = Field(None, description="An approximate position")
    height: Length | None = Field(None, description="The known height, with beacons in three dimensions")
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
