"""Timing, checking and printing, for every section."""

from __future__ import annotations

import importlib
import os
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ROUNDS = 5
TOLERANCE = 1e-6
VERSUS = ("Work", "navfilter", "Beside", "Its time", "Times as fast", "Target")


def run_section(name: str, arguments: Sequence[object]) -> None:
    importlib.import_module(f"benchmarks.{name}").run(*arguments)


def scaled(count: int, scale: float) -> int:
    return max(round(count * scale), 2)


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    work()
    return clock() - began


def medians(*trials: Callable[[], float], rounds: int = ROUNDS) -> list[float]:
    """The median of what each trial returns. They take turns, so that a slow spell falls on all alike."""
    results = [[trial() for trial in trials] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def race(
    *works: Callable[[], object], rounds: int = ROUNDS, clock: Callable[[], float] = time.thread_time
) -> list[float]:
    """The least seconds that each piece of work takes, in turns. The usual clock ignores other processes."""
    results = [[seconds(work, clock) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*results, strict=True)]


def check_equal(what: str, ours: ArrayLike, theirs: ArrayLike) -> None:
    """Raise unless every number agrees to TOLERANCE, or to a thousandth of that relative to its size."""
    np.testing.assert_allclose(
        ours, theirs, TOLERANCE / 1000, TOLERANCE, False, f"the {what} differs", strict=True
    )


def cpu(pid: int) -> float:
    """Seconds that a process has run, on Linux."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(pid: int, kind: str = "RssAnon") -> int:
    """Bytes that a process holds, on Linux: 0 once it has ended. `VmHWM` is its peak."""
    return sum(
        1024 * int(kB) for kB in re.findall(rf"{kind}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    )


def figure(value: float) -> str:
    """Three digits, and no exponent."""
    return f"{value:,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f}"


def duration(value: float) -> str:
    factor, unit = (1e6, "µs") if value < 1e-3 else (1e3, "ms") if value < 1 else (1, "s")
    return f"{figure(value * factor)} {unit}"


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"


def versus(work: str, ours: float, peer: str, theirs: float, target: float = 0) -> tuple[str, ...]:
    """A row under the headings VERSUS."""
    ratio = theirs / ours
    return (
        work,
        duration(ours),
        peer,
        duration(theirs),
        figure(ratio),
        verdict(f"{target:g}", ratio >= target) if target else "none",
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is measured."""

    def line(cells: Sequence[Any]) -> None:
        print(
            "|",
            " | ".join(f"{cell:,}" if type(cell) is int else str(cell) for cell in cells),
            "|",
            flush=True,
        )

    line(headings)
    line(["---"] * len(headings))
    for row in rows:
        line(row)
    print(flush=True)
