"""The JSON type of an epoch, for OpenAPI. It is assembled from the registries; `decode.py` does the validating."""

from typing import Annotated, Any, Required

from pydantic import Field
from typing_extensions import TypedDict

from navfilter.filters.model.layout import BY_KEY, INPUTS
from navfilter.filters.sensors.values import closed


def epoch_type(name: str, description: str, *, planned: bool = False, **keys: Any) -> Any:
    """An epoch with these further or other keys. In a `planned` one the values may be left out."""
    fields = {
        "t": float | str
        if planned
        else Required[Annotated[float | str, Field(description="Seconds, or ISO 8601 text")]],
        "seq": Annotated[
            int | None, Field(ge=1, le=2**53, description="Increasing; it makes resending safe")
        ],
        **{key: kind.planned if planned else kind.json for key, kind in BY_KEY.items()},
        **{key: each.json for key, (each, _) in INPUTS.items()},
        **keys,
    }
    made = TypedDict(name, fields, total=False)  # type: ignore[misc]
    made.__doc__ = description
    return closed(made)
