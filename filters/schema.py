"""The types from which every part of a model is declared."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag

from navfilter.filters import matrices
from navfilter.filters.limits import MAX_LENGTH, MAX_NAME, MAX_STATES


def plain(value: Any) -> Any:
    """numpy arrays and scalars as the lists and numbers they hold."""
    if isinstance(value, list | tuple):
        return [item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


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
Numbers = Annotated[list[Number], Field(min_length=1, max_length=MAX_STATES), BeforeValidator(plain)]
Matrix = Annotated[list[Numbers], Field(min_length=1, max_length=MAX_STATES), BeforeValidator(plain)]
Point = Annotated[list[Length], Field(min_length=1, max_length=3), BeforeValidator(plain)]
Covariance = Annotated[
    Annotated[Matrix, Tag("<matrix>")] | Annotated[Numbers, Tag("<list>")],
    Discriminator(_matrix_or_list),
    BeforeValidator(plain),
]
PerAxis = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[list[NonNegative], Field(max_length=3), Tag("<list>")],
    Discriminator(_list_or_number),
    BeforeValidator(plain),
]
Factors = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[list[Positive], Field(max_length=16), Tag("<list>")],
    Discriminator(_list_or_number),
    BeforeValidator(plain),
]
Time = Annotated[
    float, BeforeValidator(lambda t: matrices.seconds(t, ""), json_schema_input_type=float | str)
]


class _Learnable:
    """Marks a number for which a model may say "auto". That is replaced before validation: see `model/automatic.py`."""

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(core), {"const": "auto", "type": "string"}]}


LEARNABLE = _Learnable()


class Part(BaseModel):
    """A part of a model. It cannot be changed, and refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True)
