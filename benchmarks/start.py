"""The time from `navfilter serve` to the first estimate, with an empty compile cache and with a full one."""

from __future__ import annotations

import time
from contextlib import closing
from pathlib import Path

import orjson

from benchmarks import ship, talk
from benchmarks.measure import ROUNDS, check_equal, duration, medians, scaled, table, verdict


def _start(cache: Path) -> float:
    t, ranges = ship.voyage(1)
    began = time.perf_counter()
    with (
        talk.navfilter(cache_dir=cache) as server,
        closing(talk.Line(server.port, talk.new_ship(server))) as line,
    ):
        _, reply = line.ask(talk.frame(*ship.epochs(t, ranges)))
        seconds = time.perf_counter() - began
    check_equal("state", orjson.loads(reply)["state"], ship.filterpy_loop(ranges).state[0])
    return seconds


def run(scale: float) -> None:
    with talk.scratch() as cache:
        first, (later,) = _start(cache), medians(lambda: _start(cache), rounds=scaled(ROUNDS, scale))
    table(
        ("Start", "To the first estimate", "Target"),
        (
            (name, duration(seconds), verdict(f"{limit} s", seconds <= limit))
            for name, seconds, limit in (("The very first", first, 15), ("Later", later, 3))
        ),
    )
