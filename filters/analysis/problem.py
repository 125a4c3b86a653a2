"""The arguments of `analyze`, as one validated document."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SkipValidation, ValidationError

from navfilter.filters.analysis.schedule import Planned, Schedule
from navfilter.filters.errors import FilterError, explain, quote
from navfilter.filters.model import Model
from navfilter.filters.schema import Name, NonNegative, Part, PerAxis


def _as_schedule(value: Any) -> Any:
    return {"epochs": value} if isinstance(value, list | tuple) else value


class Problem(Part):
    """A filter's model, what it will observe, and how the truth differs."""

    model: Annotated[Model, BeforeValidator(Model.parse)]
    schedule: Annotated[
        Schedule, BeforeValidator(_as_schedule, json_schema_input_type=Schedule | list[Planned])
    ]
    truth: Annotated[
        SkipValidation[Model | dict[str, Any] | None],
        Field(description="The true model, or the keys in which it differs from `model`"),
    ] = None
    beacon_sigma: Annotated[
        NonNegative | dict[Name, PerAxis] | None,
        Field(description="The survey error of every beacon, or by name, in metres"),
    ] = None
    noise_factors: Annotated[
        dict[Name, NonNegative] | None,
        Field(description="The true sigma over the stated one, by kind of observation or by id"),
    ] = None

    @classmethod
    def parse(cls, document: Any) -> Problem:
        """A problem from its JSON form. Any fault raises FilterError."""
        if not isinstance(document, Mapping):
            message = f"expected an object with `model` and `schedule`; got {quote(document)}"
            raise FilterError("bad_schedule", message)
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            if error.errors()[0]["loc"][:1] == ("beacon_sigma",):
                message = "expected a sigma of 0 or more, or an object with one or a list of them by beacon"
                raise FilterError("bad_value", message, "beacon_sigma") from None
            raise explain(error, "bad_schedule", document=document) from None
