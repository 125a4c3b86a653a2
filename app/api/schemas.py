"""The bodies that routes take and give, as OpenAPI shows them. The library does the validating."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, NotRequired, Required

from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from navfilter.filters import Model
from navfilter.filters.tables.schema import epoch_type

Vector = list[float | None]
Matrix = list[Vector]
File = Annotated[str, Field(json_schema_extra={"format": "binary"})]
closed = with_config(ConfigDict(extra="forbid"))


Name = Annotated[str, Field(min_length=1, max_length=128)]

if TYPE_CHECKING:
    Epoch = dict[str, Any]
    TargetEpoch = dict[str, Any]
else:
    _Time = Required[
        Annotated[float | str, Field(description='Seconds, ISO 8601 text, or "now" if it is live')]
    ]
    Epoch = epoch_type("Epoch", "What was observed at one time. null is a missing value.", t=_Time)
    TargetEpoch = epoch_type(
        "TargetEpoch", "An epoch of one of a fleet's targets.", t=_Time, target=Required[Name]
    )


class Observation(TypedDict, total=False):
    id: Required[str]
    status: Required[Literal["used", "suspect", "downweighted", "rejected", "skipped"]]
    reason: str
    innovation: float | None
    sigma: float | None
    residual: float | None
    w: float | None
    mdb: float | None


class Estimate(TypedDict, total=False):
    type: Required[Literal["estimate"]]
    seq: Required[int | None]
    t: Required[float]
    status: Required[Literal["starting", "tracking", "coasting", "lost"]]
    state: Vector | None
    covariance: Matrix | None
    gain: Matrix | None
    correction: Vector | None
    nis: float | None
    dof: int | None
    overall_test: Literal["passed", "failed"] | None
    observations: list[Observation]
    navigation: dict[str, Any] | None
    events: list[dict[str, Any]]
    revised: bool
    modes: list[float]
    zones: list[str]
    beacons: dict[str, list[float]]
    lagged: dict[str, Any] | None
    compare: dict[str, Any]
    duplicate: bool


class Error(TypedDict):
    type: Literal["error"]
    code: str
    message: str
    path: str | None
    seq: int | None
    target: NotRequired[str]
    index: NotRequired[Annotated[int, Field(description="The place of the epoch at fault, from 0")]]


Trimmed = Annotated[int, Field(description="The seq up to which epochs have been removed, if any have")]


class SessionEntry(TypedDict):
    id: str
    name: str | None
    seq: int
    created: Annotated[float, Field(description="Seconds since 1970")]


class Session(SessionEntry):
    model: Model
    states: list[str]
    latest: Estimate | None
    summary: dict[str, Any]
    trimmed: NotRequired[Trimmed]


class SessionPage(TypedDict):
    sessions: list[SessionEntry]
    next: str | None


class Estimates(TypedDict):
    estimates: list[Estimate]


class EstimatePage(Estimates):
    next: int | None


@closed
class TuneRequest(TypedDict):
    model: Model
    epochs: list[Epoch]


@closed
class ReplayRequest(TuneRequest):
    smooth: NotRequired[bool]


class Replay(Estimates):
    states: list[str]
    summary: dict[str, Any]
    warnings: list[str]


class Tuned(TypedDict):
    model: Model
    parameters: dict[str, Any]
    warnings: list[str]


Patch = Annotated[dict[str, Any], Field(description="A JSON merge patch of beacons, zones or noise values")]


class TargetEstimate(Estimate):
    target: Name


class TargetEstimates(TypedDict):
    estimates: list[TargetEstimate]


class TargetEstimatePage(TargetEstimates):
    next: int | None


class Fleet(SessionEntry):
    """`seq` counts the epochs of all targets."""

    model: Model
    states: list[str]
    targets: Annotated[int, Field(description="How many it has heard")]


class FleetPage(TypedDict):
    fleets: list[SessionEntry]
    next: str | None


class Target(TypedDict):
    target: Name
    seq: int
    seen: Annotated[float, Field(description="When its last epoch was stored, in seconds since 1970")]
    latest: TargetEstimate | None


class TargetPage(TypedDict):
    targets: list[Target]
    next: str | None


class Hello(TypedDict):
    """A socket's first message."""

    type: Literal["hello"]
    seq: int
    states: list[str]
    trimmed: NotRequired[Trimmed]
    seqs: NotRequired[Annotated[dict[str, int], Field(description="With ?seqs=true, each target's last")]]


class ModelChange(TypedDict):
    """With ?models=true, a watcher is told of each PATCH."""

    type: Literal["model"]
    model: Model


SOCKETS: dict[str, Any] = {
    "StreamRequest": Epoch | list[Epoch],
    "StreamMessage": Hello | Estimate | Error | list[Estimate | Error],
    "WatchMessage": Hello | Estimate | ModelChange | Error,
    "FleetStreamRequest": TargetEpoch | list[TargetEpoch],
    "FleetStreamMessage": Hello | TargetEstimate | Error | list[TargetEstimate | Error],
    "FleetWatchMessage": Hello | TargetEstimate | ModelChange | Error,
}


class ExampleEntry(TypedDict):
    name: str
    title: str
    source: str
    file: str
    reference: NotRequired[str]


class Example(ExampleEntry):
    model: Model
    epochs: list[Epoch]


class Examples(TypedDict):
    examples: list[ExampleEntry]


class Access(TypedDict):
    owner: str
    write: bool


class Status(TypedDict):
    status: str
