"""Simulated situations in which a filter may be confidently wrong: the share of runs that are clean."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import scaled, table
from benchmarks.scenarios.peers import filterpy_score
from benchmarks.scenarios.score import score_estimates
from benchmarks.scenarios.simulate import SITUATIONS, scenario
from navfilter import replay

FIRST_SEED = 1000  # the tests use the seeds from 0


def _rows(count: int, peers: int) -> Iterator[tuple[str, ...]]:
    for situation in SITUATIONS:
        runs = [scenario(situation, seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        scores = np.array([score_estimates(each, replay(each.model, each.epochs)) for each in runs], float)
        theirs = [[filterpy_score(each, unscented=kind) for each in runs[:peers]] for kind in (False, True)]
        shares = [
            f"{np.mean([each.clean for each in kind if each]):.0%}" if kind[0] else "" for kind in theirs
        ]
        clean, vouched, nees = scores[:, 4].mean(), scores[:, 1].mean(), np.nanmedian(scores[:, 3])
        yield situation.capitalize(), f"{clean:.0%}", f"{vouched:.0%}", f"{nees:.2f}", *shares


def run(scale: float) -> None:
    """Print a row for each situation."""
    columns = ("Situation", "Clean runs", "Epochs vouched for", "NEES", "FilterPy's EKF", "FilterPy's UKF")
    table(columns, _rows(scaled(200, scale), scaled(20, scale)))
