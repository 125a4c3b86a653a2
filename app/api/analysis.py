"""Error analysis: what a filter's errors will be, before there is any data."""

from typing import Annotated, Any

from fastapi import APIRouter, Request, Response
from pydantic import Field
from typing_extensions import TypedDict

from navfilter import filters
from navfilter.app.api.heavy import Upload, run_upload
from navfilter.app.api.openapi import documented
from navfilter.app.api.schemas import Matrix
from navfilter.app.limits import parse_model
from navfilter.filters.analysis.problem import Problem

router = APIRouter(tags=["whole runs"])


class PositionError(TypedDict):
    """Root mean square errors of the position, in metres."""

    computed: float | None
    actual: float
    bias: float
    total: float
    budget: dict[str, float]


class PositionErrorAt(PositionError):
    t: float


class AnalysisSummary(TypedDict):
    overall: PositionError
    worst: PositionErrorAt
    last: PositionErrorAt


class Analysis(TypedDict):
    """Each table has a row for each epoch, and is null until the filter has determined its state."""

    states: list[str]
    t: list[float]
    path: Matrix
    computed: Annotated[list[Matrix], Field(description="The covariance that the filter reports")]
    actual: Annotated[list[Matrix], Field(description="The covariance of its errors")]
    bias: Annotated[Matrix, Field(description="The mean of its errors")]
    budget: Annotated[dict[str, Matrix], Field(description="Each source's share of the actual variances")]
    sensitivity: Annotated[dict[str, Matrix], Field(description="The error for one unit of each parameter")]
    summary: AnalysisSummary
    warnings: list[str]


@router.post("/v1/analyze", **documented(Problem, Analysis))
async def analyze(request: Request) -> Response:
    """The computed and the actual covariance, sensitivities and error budget of a planned run."""
    return await run_upload(request, _analyze)


def _analyze(upload: Upload) -> dict[str, Any]:
    problem = Problem.parse(upload.document())
    parse_model(problem.model, upload.settings)
    return filters.analyze(**dict(problem))
