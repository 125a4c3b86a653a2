"""The limits, value types and options that the schemas of all problems share."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from navfilter.filters.adjustment.arrays import invalid
from navfilter.filters.errors import FilterError, quote

MAX_OBSERVATIONS = 100_000
MAX_PARAMETERS = 500
MAX_CORRELATED = 1000
MAX_POINTS = 10_000
MAX_DERIVED = 100

T = TypeVar("T")


def _shape(value: object) -> str:
    if type(value) is float:  # by far the most usual, and the tests below are slow
        return "<one>"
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
Method = Literal["simultaneous", "summation", "sequential", "phase", "tienstra"]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def at_most_one(self, *keys: str) -> Self:
        """Refuse keys that exclude each other."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise invalid(f"give {given[0]!r} or {given[1]!r}, not both", given[1])
        return self


class Saved(Strict):
    """A stored solution. Each kind lists the versions that it reads."""

    version: Literal[1]

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, saved: Any) -> Any:
        known = get_args(cls.model_fields["version"].annotation)
        if isinstance(saved, Mapping) and saved.get("version", 1) not in known:
            message = f"this release reads such a solution up to version {known[-1]}"
            raise FilterError("unknown_version", f"{message}; got {quote(saved['version'])}", "version")
        return saved


Coefficients = Annotated[
    Annotated[Values, LIST] | Annotated[dict[Name, Number], Field(max_length=1000), OBJECT], BY_SHAPE
]


class Derived(Strict):
    """A quantity to report with its precision: constant + C · adjusted observations + D · parameters."""

    name: Name | None = None
    observations: Coefficients | None = Field(None, description="C: a list, or by label")
    parameters: Coefficients | None = Field(None, description="D: a list, or by name")
    constant: Number = 0.0


class Options(Strict):
    """What every adjustment takes."""

    method: Method = "simultaneous"
    groups: Groups | None = Field(None, description="The number of equations in each part")
    alpha: Annotated[float, Field(strict=True, ge=1e-12, le=0.5)] = Field(0.001, description="Of a w-test")
    a_priori: Flag = Field(False, description="Do not scale precisions by the variance factor")
    cofactors: Flag | None = Field(None, description="Whole matrices; by default, up to 200 rows")
    max_iterations: Annotated[int, Field(strict=True, ge=1, le=500)] = 200
    save: Flag = Field(False, description="Answer with a `solution` to send later as `previous`")
    derived: Annotated[list[Derived], sized(MAX_DERIVED)] | None = None
