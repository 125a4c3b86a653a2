"""Least-squares adjustment and collocation. A problem is data, and nothing is stored."""

from functools import reduce
from operator import or_
from typing import Annotated, Any

from fastapi import APIRouter, Request, Response
from pydantic import Field

from navfilter.app.api.heavy import run_json
from navfilter.app.api.openapi import documented
from navfilter.filters import adjustment
from navfilter.filters.adjustment.results import Adjustment, Collocation
from navfilter.filters.adjustment.schema import PROBLEMS, CollocationProblem

router = APIRouter(prefix="/v1", tags=["adjustment"])

_PROBLEM: Any = Annotated[reduce(or_, PROBLEMS.values()), Field(discriminator="type")]


@router.post("/adjust", **documented(_PROBLEM, Adjustment))
async def adjust(request: Request) -> Response:
    """Adjust by least squares. `type` says which kind of problem this is."""
    return await run_json(request, _adjust)


@router.post("/collocate", **documented(CollocationProblem, Collocation))
async def collocate(request: Request) -> Response:
    """Split observations into trend, signal and noise, and predict at new points."""
    return await run_json(request, _collocate)


def _adjust(problem: Any) -> Adjustment:
    return adjustment.adjust(problem)


def _collocate(problem: Any) -> Collocation:
    return adjustment.collocate(problem)
