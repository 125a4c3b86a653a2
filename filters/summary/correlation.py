"""Whether a source's successive innovations are independent, as those of a right model are.

With w the test statistic of a source's readings, the correlation is sum(w_k w_k-1) / sum(w_k^2). If they are
independent, the variance of one source's sum of products is the sum of their squares. Sources of one epoch are not
independent of each other, so their standard deviations are added, which is the most that they can come to.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np

WORTH_SAYING = 0.2  # with enough epochs, any real sensor fails the test


def correlation_test(tally: Any, alpha: float) -> dict[str, Any] | None:
    """The `correlation`, the `limit` of its size at the significance alpha, and whether it `passed`."""
    squares, spread = float(tally["w_squares"].sum()), float(np.sqrt(tally["w_spread"]).sum())
    if not (0 < spread < math.inf and 0 < squares < math.inf):
        return None
    correlation = float(tally["w_products"].sum()) / squares
    limit = -NormalDist().inv_cdf(alpha / 2) * spread / squares
    return {"passed": abs(correlation) <= limit, "correlation": correlation, "limit": limit}


def errors_last(test: dict[str, Any] | None) -> bool:
    """Whether the test shows that errors last from one reading to the next."""
    return test is not None and test["correlation"] > max(test["limit"], WORTH_SAYING)


def errors_may_last(test: dict[str, Any] | None) -> bool:
    """Whether it leaves that open. Small innovations then say nothing about the accuracy."""
    return test is None or test["correlation"] > min(test["limit"], WORTH_SAYING)
