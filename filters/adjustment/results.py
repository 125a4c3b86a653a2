"""What `adjust` and `collocate` answer: plain dictionaries, ready for JSON."""

from typing import Any, NotRequired

from typing_extensions import TypedDict  # pydantic cannot describe typing's own before Python 3.12

Rows = list[list[float]]


class VarianceTest(TypedDict):
    """The two-sided chi-square test: the variance factor should lie between `lower` and `upper`."""

    confidence: float
    lower: float
    upper: float
    passed: bool


class ErrorEllipse(TypedDict):
    """Standard (one-sigma) semi-axes, and the bearing of the major axis."""

    a: float
    b: float
    bearing: float


class Cofactors(TypedDict):
    """Covariances for a variance factor of 1."""

    parameters: Rows
    residuals: Rows
    adjusted: Rows


class AdjustedPoint(TypedDict):
    """A coordinate is null if it was not given and no observation involves it. `shift` is from the input."""

    at: list[float | None]
    fixed: bool
    sigmas: list[float]
    covariance: Rows
    ellipse: ErrorEllipse | None
    shift: list[float | None]


class RelativePrecision(TypedDict):
    """The precision of one point's coordinates less another's, for a line that was observed."""

    points: list[str]
    distance: float | None
    sigmas: list[float]
    ellipse: ErrorEllipse | None


class KindFactor(TypedDict):
    """One kind's share of v'Pv over its share of the redundancy. It is null where nothing is checked."""

    count: int
    redundancy: float
    variance_factor: float | None


class DerivedQuantities(TypedDict):
    """The quantities that the problem's `derived` asks for, in its order."""

    names: list[str]
    values: list[float]
    sigmas: list[float]
    covariance: Rows


class Estimated(TypedDict):
    names: list[str]
    parameters: list[float]
    sigmas: list[float]
    sum_squares: float
    dof: int
    variance_factor: float | None
    test: VarianceTest | None
    warnings: list[str]


class Adjustment(Estimated):
    """`labels` to `mdb` have an entry for each observation. A residual is observed minus adjusted."""

    type: str
    method: str
    iterations: int
    labels: list[str]
    residuals: list[float]
    adjusted: list[float]
    adjusted_sigmas: list[float]
    residual_sigmas: list[float]
    redundancy: list[float]
    w: list[float | None]
    mdb: list[float | None]
    w_critical: float
    suspects: list[int]
    cofactors: NotRequired[Cofactors]
    derived: NotRequired[DerivedQuantities]
    solution: NotRequired[dict[str, Any]]
    points: NotRequired[dict[str, AdjustedPoint]]
    beacons: NotRequired[dict[str, list[float]]]
    datum: NotRequired[str]
    datum_defect: NotRequired[int]
    kinds: NotRequired[list[str]]
    variance_factors: NotRequired[dict[str, KindFactor]]
    relative: NotRequired[list[RelativePrecision]]
    position: NotRequired[list[float | None]]
    ellipse: NotRequired[ErrorEllipse | None]


class Collocated(TypedDict):
    """Estimates at a set of points. `value` is trend plus signal; sigmas and covariances are of errors."""

    trend: list[float]
    signal: list[float]
    value: list[float]
    signal_sigmas: list[float]
    value_sigmas: list[float]
    signal_covariance: NotRequired[Rows]
    value_covariance: NotRequired[Rows]
    noise: NotRequired[list[float]]
    noise_sigmas: NotRequired[list[float]]
    noise_covariance: NotRequired[Rows]
    signal_noise_covariance: NotRequired[Rows]
    signal_parameter_covariance: NotRequired[Rows]
    signal_cross_covariance: NotRequired[Rows]
    value_cross_covariance: NotRequired[Rows]


class Collocation(Estimated):
    """A polynomial trend is in coordinates less `origin`. Nothing is scaled by the variance factor."""

    covariance: Rows
    origin: list[float] | None
    observed: Collocated
    new: Collocated | None
