"""Time and memory of a sparse network adjustment, with every point's ellipse, from 200 to 2,000 points.

The points are a jittered grid of 100 m at UTM coordinates. Each reads a direction to its eight neighbours
and a distance to four of them. Each case runs in a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.measure import duration, memory, scaled, table
from navfilter.filters.adjustment import adjust

SIZES = (200, 500, 1000, 2000)
CASES = ("fixed corners", "free", "no approximations", "distances only, no approximations")
CORNER = np.array([5e5, 6e6])
STEPS = [(1, 0), (0, 1), (1, 1), (1, -1)]


def survey(count: int, case: str) -> dict[str, Any]:
    random, side = np.random.default_rng(count), int(np.ceil(np.sqrt(count)))
    truth = {
        divmod(k, side): random.normal(100.0 * np.array(divmod(k, side)) + CORNER, 12) for k in range(count)
    }
    zeros = {cell: random.uniform(0, 360) for cell in truth}
    observations = []

    def observe(kind: str, a: tuple[int, int], b: tuple[int, int], value: float, sigma: float) -> None:
        reading = random.normal(value, sigma)
        observations.append({"kind": kind, "from": str(a), "to": str(b), "value": reading, "sigma": sigma})

    for a in truth:
        for b in filter(truth.__contains__, ((a[0] + i, a[1] + j) for i, j in STEPS)):
            observe("distance", a, b, float(np.linalg.norm(truth[b] - truth[a])), 0.002)
            for p, q in () if case.startswith("distances") else ((a, b), (b, a)):
                bearing = np.degrees(np.arctan2(*(truth[q] - truth[p])))
                observe("direction", p, q, (bearing - zeros[p]) % 360, 0.001)
    points: dict[str, Any] = {}
    if "no approximations" not in case:
        points = {str(cell): {"at": random.normal(at, 0.3).tolist()} for cell, at in truth.items()}
    if case in ("fixed corners", "no approximations"):
        corners = [(0, 0), (0, side - 1), (count // side - 1, 0), (count // side - 1, side - 1)]
        points |= {str(cell): {"at": truth[cell].tolist(), "fixed": True} for cell in corners}
    return {"type": "network", "points": points, "observations": observations}


def measure(count: int, case: str) -> tuple[object, ...]:
    problem, began = survey(count, case), time.perf_counter()
    result = adjust(problem)
    seconds, peak = time.perf_counter() - began, memory(os.getpid(), "VmHWM")
    sizes = count, len(result["residuals"]), len(result["parameters"])
    return case, *sizes, duration(seconds), f"{peak / 1e6:.0f} MB", f"{result['variance_factor']:.3f}"


def run(scale: float) -> None:
    """Print a row for each size and each case."""
    sizes = [max(scaled(count, scale), 25) for count in SIZES]
    jobs = [(count, CASES[0]) for count in sizes] + [(sizes[-1], case) for case in CASES[1:]]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        table(
            ("Network", "Points", "Observations", "Unknowns", "Time", "Peak memory", "Variance factor"),
            (pool.submit(measure, count, case).result() for count, case in jobs),
        )
