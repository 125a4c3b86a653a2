"""`navfilter replay`, CSV to CSV with its start-up, beside FilterPy's loop alone. Linux only."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import ship, talk
from benchmarks.measure import ROUNDS, VERSUS, check_equal, duration, memory, scaled, table, versus

STATES = ["e", "n", "ve", "vn"]


class Cost(NamedTuple):
    seconds: float
    peak: float


def _replay(file: Path) -> Cost:
    model, out = file.with_suffix(".json"), file.with_name("out.csv")
    model.write_text(json.dumps(ship.MODEL))
    out.unlink(missing_ok=True)
    command = [Path(sys.executable).with_name("navfilter"), "replay", model, file, "-o", out]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:  # its own `ru_maxrss` would start at ours
            peak = max(peak, memory(process.pid, "VmHWM"))
            time.sleep(0.01)
        if process.returncode:
            raise RuntimeError(process.communicate()[1])
    return Cost(time.perf_counter() - began, peak)


def _median(file: Path, rounds: int) -> Cost:
    return Cost(*map(statistics.median, zip(*(_replay(file) for _ in range(rounds)), strict=True)))


def beside_filterpy(out: Path, count: int) -> float:
    """The seconds of FilterPy's loop over the same rows, whose results must be those in `out`."""
    ranges, began = ship.voyage(count)[1], time.perf_counter()
    theirs = ship.filterpy_loop(ranges)
    seconds, ours = time.perf_counter() - began, pl.read_csv(out)
    check_equal("state", ours[STATES].to_numpy(), theirs.state)
    sigma = np.sqrt(theirs.covariance.diagonal(axis1=1, axis2=2))
    check_equal("sigma", ours[[f"sigma_{name}" for name in STATES]].to_numpy(), sigma)
    return seconds


def run(scale: float) -> None:
    """Print the comparison, and the time and memory at three sizes."""
    count, costs = scaled(1_000_000, scale), {}
    with talk.scratch() as folder:
        for rows, rounds in ((count // 10, ROUNDS), (count, ROUNDS), (10 * count, 1)):
            costs[rows] = _median(ship.write_csv(folder / "ship.csv", rows), rounds)
            if rows == count:
                theirs = beside_filterpy(folder / "out.csv", count)
    table(
        VERSUS, [versus(f"{count:,} rows, CSV to CSV", costs[count].seconds, "FilterPy's loop", theirs, 15)]
    )
    table(
        ("Rows", "Time", "Peak memory"),
        ((rows, duration(cost.seconds), f"{cost.peak / 1e6:.0f} MB") for rows, cost in sorted(costs.items())),
    )
