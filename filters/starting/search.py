"""The fixes that a window of observations allows, with faulty readings and sources left out.

A fix is scored by its weighted squares. Leaving out a reading costs the square of the critical value, which makes
this Baarda's data snooping. Leaving out a whole source costs the same and one for each further reading, which is
the likelihood-ratio test for a bias of that source.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from navfilter.filters import records
from navfilter.filters.matrices import Array, Mask
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.starting.fix import Prior, Solution, Window
from navfilter.filters.tables.epochs import Epochs

FEW = 6  # up to this many sources, each is left out in turn; of more, only the one with the worst reading
MOST_STEPS = 10  # of leaving out, so that the work for one epoch is bounded


class Candidate(NamedTuple):
    kept: Mask
    solution: Solution
    penalty: float  # for what was left out

    @property
    def score(self) -> float:
        return self.solution.cost + self.penalty


class Search:
    """A mask here is over the observations of `epochs`, of which `readings` are the records."""

    def __init__(self, space: Workspace, epochs: Epochs, readings: Any, prior: Prior, margin: float) -> None:
        self.space, self.epochs, self.readings, self.prior, self.margin = (
            space,
            epochs,
            readings,
            prior,
            margin,
        )
        self.critical = space.plan.rules.critical

    def window(self, kept: Mask) -> Window:
        """These observations, ready to be fitted."""
        return Window(self.space, self.epochs._keeping(kept), self.prior)

    def solve(self, kept: Mask, penalty: float = 0.0, start: Array | None = None) -> list[Candidate]:
        """The minima for these observations, best first: all that there are, or the one nearest a `start`."""
        try:
            return [
                Candidate(kept, each, penalty) for each in self.window(kept).solutions(self.margin, start)
            ]
        except np.linalg.LinAlgError:
            return []

    def candidates(self, offered: Mask, *, testing: bool) -> list[Candidate]:
        """The distinct fixes whose score is within the margin of the best, best first."""
        found, many = self.solve(offered), len(np.unique(self.epochs.index[offered])) > 2 * FEW
        for _ in range(MOST_STEPS if testing else 0):
            if not found or found[0].solution.worst <= self.critical:
                break
            start = found[0].solution.x if many else None  # so many sources have one minimum
            fewer = [
                each
                for kept, more in self._omissions(found[0], offered)
                for each in self.solve(kept, found[0].penalty + more, start)
            ]
            if not fewer or min(each.score for each in fewer) >= found[0].score:
                break
            found = sorted(fewer + found, key=lambda each: each.score)
        distinct: list[Candidate] = []
        for each in found:
            best = found[0].solution
            close = each.score - found[0].score <= self.margin * max(1, best.misfit / max(best.redundancy, 1))
            if close and all(known.solution.sigmas_to(each.solution.x) > 3 for known in distinct):
                distinct.append(each)
        return distinct

    def _omissions(self, best: Candidate, offered: Mask) -> list[tuple[Mask, float]]:
        """What may be left out next, with its penalty. The rest must be the majority, and check one another."""
        kept, index = best.kept, self.epochs.index
        worst = np.flatnonzero(kept)[np.nanargmax(np.abs(best.solution.w))]
        sources = np.unique(index[kept & (self.readings["sighted"] > 0)])
        options = [index == source for source in (sources if len(sources) <= FEW else index[[worst]])]
        options = [each & kept for each in options if spare(self.readings[kept & ~each], self.space) > 0]
        alone = np.arange(len(kept)) == worst
        if best.solution.redundancy > 1.5 and not any((each == alone).all() for each in options):
            options.append(alone)
        return [
            (kept & ~each, self.critical**2 + each.sum() - 1)
            for each in options
            if 3 * (offered & ~kept | each).sum() <= offered.sum() + (each.sum() > 1)
        ]


def spare(readings: Any, space: Workspace, *, moving: bool = True) -> int:
    """How many more different observations of the position there are than unknowns.

    With `moving`, a beacon that has moved counts as another.
    """
    placing = readings[readings["geometry"] != records.MOTION]
    columns = [placing["slot"], *(placing[name] * placing["sighted"] for name in ("xyz" if moving else ""))]
    count = len(np.unique(np.nan_to_num(np.column_stack(columns)), axis=0))
    if space.plan.layout.frame.kind == records.MAP and records.COORDINATE in placing["geometry"]:
        return count - 2  # a fix need have no height
    return count - space.plan.model.axes - int(records.ARRIVAL in placing["geometry"])
