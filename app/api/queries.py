"""Query parameters. An unknown one is refused, so that a misspelling cannot pass for the default."""

from functools import cached_property
from typing import Annotated, Literal

from fastapi import Path
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from navfilter.app.fleets.batch import MAX_NAME
from navfilter.app.sessions import Fields
from navfilter.app.sessions.registry import ID
from navfilter.filters.errors import FilterError
from navfilter.filters.tables.results import checked_fields

Id = Annotated[str, Path(json_schema_extra={"pattern": f"^{ID}$"})]
Seq = Annotated[int, Field(ge=0, le=2**53)]


def _names(text: str) -> frozenset[str]:
    return frozenset(name.strip() for name in text.split(",")) - {"", "duplicate"}


def _known(text: str) -> str:
    try:
        checked_fields(_names(text))
    except FilterError as error:
        raise ValueError(error.message) from None  # so that it has the code of any other bad parameter
    return text


class Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Trimmed(Closed):
    fields: Annotated[str, AfterValidator(_known)] | None = Field(
        None, description="The keys to keep beside type, seq, t and status, such as state,covariance"
    )

    @cached_property
    def kept(self) -> Fields:
        """The chosen fields, or None for all."""
        return None if self.fields is None else _names(self.fields)


class Formatted(Trimmed):
    format: Literal["json", "csv", "geojson", "gpx"] = "json"


class Listing(Closed):
    after: str = Field("", max_length=128, description="The `next` of the page before")
    limit: int = Field(100, ge=1, le=10_000)


class Paging(Formatted):
    after: Seq = Field(0, description="Start after this seq")
    limit: int | None = Field(None, ge=1, description="1,000 for JSON; everything for the other formats")
    smooth: bool = Field(False, description="Use the whole session's observations for each estimate")


class OfTarget(Closed):
    target: str = Field(max_length=MAX_NAME, description="The target's name")


class TargetPaging(Paging, OfTarget):
    pass


class TargetListing(Listing, Trimmed):
    limit: int = Field(1000, ge=1, le=10_000)


class Ahead(Trimmed):
    t: str = Field(max_length=100, description="Seconds, or ISO 8601 text")


class TargetAhead(Ahead, OfTarget):
    pass


class Naming(Closed):
    id: str | None = Field(None, description="By default, the id in the export")


class Watching(Trimmed):
    after: Seq | None = None
    models: bool = False


class Streaming(Trimmed):
    after: Seq | None = None
    halt: bool = False
    confirm: bool = False


class FleetWatching(Trimmed):
    every: float = Field(0, ge=0, le=86_400)
    models: bool = False


class FleetStreaming(Trimmed):
    halt: bool = False
    confirm: bool = False
    seqs: bool = False
