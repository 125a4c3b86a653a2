"""The time from `navfilter serve` to the first estimate, with an empty compile cache and with a full one.

Also that of a first `navfilter replay` that fits the noise, which has the most to compile.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import orjson

from benchmarks import ship, talk
from benchmarks.measure import ROUNDS, check_equal, duration, medians, scaled, seconds, table, verdict


def _start(cache: Path) -> float:
    t, ranges = ship.voyage(1)
    began = time.perf_counter()
    with (
        talk.navfilter(cache_dir=cache) as server,
        closing(talk.Line(server.port, talk.new_ship(server))) as line,
    ):
        _, reply = line.ask(talk.frame(*ship.epochs(t, ranges)))
        waited = time.perf_counter() - began
    check_equal("state", orjson.loads(reply)["state"], ship.filterpy_loop(ranges).state[0])
    return waited


def _replay(folder: Path) -> float:
    ship.write_csv(folder / "ship.csv", 200)
    (folder / "model.json").write_bytes(orjson.dumps({"beacons": ship.MODEL["beacons"]}))
    command = [sys.executable, "-m", "navfilter", "replay", "model.json", "ship.csv", "-o", "out.csv"]
    environment = os.environ | {"NAVFILTER_CACHE_DIR": str(folder / "cache")}
    return seconds(
        lambda: subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    )


def run(scale: float) -> None:
    with talk.scratch() as cache:
        first, (later,) = _start(cache), medians(lambda: _start(cache), rounds=scaled(ROUNDS, scale))
    with talk.scratch() as folder:
        replays = _replay(folder), _replay(folder)
    table(
        ("Start", "The very first", "Later", "Target"),
        [
            (
                "`serve`, to the first estimate",
                duration(first),
                duration(later),
                verdict("15 s", first <= 15),
            ),
            ("`replay`, with no noise values", *map(duration, replays), "none"),
        ],
    )
