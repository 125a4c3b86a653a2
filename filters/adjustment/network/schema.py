"""A network as data: its points, its observations, and its saved form."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from navfilter.filters.adjustment.arrays import invalid
from navfilter.filters.adjustment.fields import (
    BY_SHAPE,
    LIST,
    MAX_DERIVED,
    MAX_OBSERVATIONS,
    MAX_POINTS,
    OBJECT,
    ONE,
    Derived,
    Flag,
    Length,
    Name,
    Number,
    Options,
    Saved,
    Sigma,
    SigmaOrZero,
    Square,
    Strict,
    sized,
)

Kind = Literal[
    "distance",
    "slope_distance",
    "horizontal_distance",
    "direction",
    "angle",
    "bearing",
    "zenith",
    "height_difference",
    "vector",
]
SLOPE = ("distance", "slope_distance")
DISTANCES = (*SLOPE, "horizontal_distance")
ANGULAR = ("direction", "angle", "bearing")  # in the horizontal plane
VERTICAL = ("zenith", "height_difference", "vector")  # these measure height directly

GridName = Annotated[
    str,
    Field(strict=True, max_length=40),
    BeforeValidator(lambda code: f"EPSG:{code}" if type(code) is int else code),
]
Axes = Annotated[int, Field(strict=True, ge=1, le=3)]
Datum = Literal["fixed", "weighted", "free", "inner"]
Block = Annotated[list[Annotated[list[Number], sized(3)]], sized(3)]
AxisList = Annotated[list[Literal["e", "n", "u"]], sized(3, 0), LIST]
Centring = Annotated[
    Annotated[SigmaOrZero, ONE] | Annotated[list[SigmaOrZero], sized(2, 2), LIST],
    BY_SHAPE,
    Field(description="The sigma of setting up over a mark: one for both ends, or [instrument, target]"),
]


class NetworkPoint(Strict):
    """A point: fixed, weighted (by `sigma` or `covariance`), or to be found."""

    at: Annotated[list[Length | None], sized(3)] | None = Field(
        None, description="Known or approximate: [u], [e, n] or [e, n, u]"
    )
    fixed: Annotated[Annotated[Flag, ONE] | AxisList, BY_SHAPE] = False
    sigma: (
        Annotated[Annotated[Sigma, ONE] | Annotated[list[Sigma | None], sized(3), LIST], BY_SHAPE] | None
    ) = None
    covariance: Block | None = None
    height: Length | None = Field(None, description="Holds the height alone")
    datum: Flag = Field(True, description="Whether its `at` helps to define a free datum")

    @property
    def weighted(self) -> bool:
        """Whether the point's coordinates are observations."""
        return self.sigma is not None or self.covariance is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.fixed or self.weighted) and self.at is None:
            raise invalid("a fixed or weighted point needs its coordinates", "at")
        if self.fixed is True and self.weighted:
            raise invalid("a point is either fixed or weighted, not both", "fixed")
        if self.at and len(self.at) > 1 and (self.at[0] is None) != (self.at[1] is None):
            raise invalid("give both east and north, or neither", "at")
        return self.at_most_one("sigma", "covariance")


class NetworkObservation(Strict):
    """An angle is measured at `at`, clockwise from `from` to `to`. Angular values are in degrees."""

    kind: Kind
    from_: Name = Field(alias="from")
    to: Name
    at: Name | None = None
    value: Annotated[Annotated[Length, ONE] | Annotated[list[Length], sized(3, 2), LIST], BY_SHAPE]
    sigma: Annotated[Annotated[Sigma, ONE] | Annotated[list[Sigma], sized(3, 2), LIST], BY_SHAPE] | None = (
        None
    )
    covariance: Block | None = Field(None, description="Of a vector")
    set: Name | None = Field(None, description="Directions from one point in one set share an orientation")
    face: Literal[1, 2] | None = Field(None, description="Of a direction. By default it is worked out")
    hi: Length | None = Field(None, description="The instrument's height above `from`")
    ht: Length | None = Field(None, description="The target's height above `to`")
    length: Annotated[Length, Field(gt=0)] | None = Field(
        None, description="Of a levelling run, whose sigma is then for 1 km"
    )
    ppm: SigmaOrZero | None = Field(None, description="Added to the sigma of a distance or a vector")
    centring: Centring | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        kind, value = self.kind, self.value
        if (kind == "angle") != (self.at is not None):
            raise invalid("an angle, and only an angle, has 'at': the point where it was measured", "at")
        given = self.__dict__  # quicker than getattr, for up to 100,000 observations
        for key, kinds in _ONLY_FOR.items():
            if given[key] is not None and kind not in kinds:
                raise invalid(f"only a {kinds[0]} has {key!r}", key)
        if self.from_ == self.to or self.at in (self.from_, self.to):
            raise invalid("names the same point twice", "to")
        if isinstance(value, list) != (kind == "vector"):
            raise invalid("a vector, and only a vector, has a list [e, n, u] as its value", "value")
        if isinstance(value, list):
            return self.at_most_one("sigma", "covariance")
        if isinstance(self.sigma, list):
            raise invalid("only a vector has a list of sigmas", "sigma")
        if kind in DISTANCES and value <= 0:
            raise invalid(f"a distance must be above 0; got {value:g}", "value")
        if kind == "zenith" and not 0 < value < 360:
            raise invalid(f"a zenith angle lies between 0 and 360, with 90 level; got {value:g}", "value")
        return self


_ONLY_FOR = {
    "set": ("direction",),
    "face": ("direction",),
    "length": ("height_difference",),
    "covariance": ("vector",),
    "ppm": (*DISTANCES, "vector"),
}


class Control(Strict):
    """Weighted points that are correlated with each other."""

    points: Annotated[list[Name], sized(1000)]
    covariance: Square = Field(
        description="Of their coordinates that are given and not fixed, point by point"
    )


class DerivedLine(Derived):
    """With a `kind`, the quantity is that of a line between any two points, on the grid and mark to mark."""

    kind: (
        Literal["distance", "slope_distance", "horizontal_distance", "bearing", "angle", "height_difference"]
        | None
    ) = None
    from_: Name | None = Field(None, alias="from")
    to: Name | None = None
    at: Name | None = None


class Network(Strict):
    """What a problem and a saved network have in common."""

    points: Annotated[dict[Name, NetworkPoint], Field(max_length=MAX_POINTS)] = Field({})
    observations: Annotated[list[NetworkObservation], sized(MAX_OBSERVATIONS)]
    covariance: Square | None = Field(None, description="Of all the observations, in place of sigmas")
    control: (
        Annotated[Annotated[Control, OBJECT] | Annotated[list[Control], sized(1000), LIST], BY_SHAPE] | None
    ) = None
    datum: Datum | None = Field(None, description="By default free only if no point is fixed or weighted")
    frame: GridName | None = Field(
        None, description="A grid, such as EPSG:32633, to which ground observations are reduced"
    )
    refraction: Annotated[Number, Field(ge=-10, le=10)] | None = Field(
        None, description="The coefficient; 0.13 with a `frame`. With neither, the world is flat"
    )
    height: Annotated[Number, Field(ge=-12_000, le=12_000)] | None = Field(
        None, description="Above the ellipsoid of `frame`, for points that have no height"
    )

    @property
    def control_groups(self) -> list[Control]:
        """`control`, always as a list."""
        return [self.control] if isinstance(self.control, Control) else self.control or []


class SavedNetwork(Saved, Network):
    """A network's points and observations, which are smaller than its weight matrix and relinearise."""

    version: Literal[1, 2]  # type: ignore[assignment]
    type: Literal["network"]
    axes: Axes


class NetworkProblem(Options, Network):
    """Points joined by distances, angles, height differences and vectors."""

    type: Literal["network"]
    sigmas: dict[Kind, Sigma] = Field({}, description="For observations with no sigma of their own")
    ppm: SigmaOrZero | None = Field(None, description="For distances with no `ppm` of their own")
    centring: Centring | None = None
    axes: Axes | None = None
    relative: Flag = Field(False, description="Answer the relative precision of each observed line")
    derived: Annotated[list[DerivedLine], sized(MAX_DERIVED)] | None = None  # type: ignore[assignment]
    previous: SavedNetwork | None = None
