"""From a problem's `type` to the code that solves it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from navfilter.filters.adjustment.arrays import guarded
from navfilter.filters.adjustment.baseline import baseline
from navfilter.filters.adjustment.curves import line, polynomial
from navfilter.filters.adjustment.fix import fix
from navfilter.filters.adjustment.general import combined, parametric
from navfilter.filters.adjustment.network.adjust import network
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.adjustment.schema import parse_problem

SOLVERS: dict[str, Callable[[Any], Adjustment]] = {
    "parametric": parametric,
    "condition": combined,
    "combined": combined,
    "polynomial": polynomial,
    "line": line,
    "baseline": baseline,
    "fix": fix,
    "network": network,
}


def adjust(problem: Mapping[str, Any]) -> Adjustment:
    """Adjust a problem given as data: the body of `POST /v1/adjust`. The result is that route's answer."""
    given = parse_problem(problem)
    with guarded():
        return SOLVERS[problem["type"]](given)
