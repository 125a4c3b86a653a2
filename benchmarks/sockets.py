"""One socket, beside FastAPI with FilterPy, and beside a bare reply after a synced commit."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import orjson
import polars as pl

from benchmarks import ship, talk
from benchmarks.measure import VERSUS, check_equal, duration, figure, medians, scaled, table, verdict, versus
from tests.servers import Server

PEERS = {
    "/filterpy?whole=true": "FastAPI with FilterPy, the same answer",
    "/filterpy?whole=false": "The same, only state, covariance and gain",
}
TURNS = 10  # epochs of each target of a fleet
TURN = 50  # round trips to one server before the other has its turn


def _estimates(replies: Sequence[bytearray]) -> list[dict[str, Any]]:
    return [each for one in map(orjson.loads, replies) for each in (one if isinstance(one, list) else [one])]


def _check(name: str, ours: list[Any], theirs: list[Any]) -> None:
    """Compare a column of JSON values, by every key that theirs have."""
    if isinstance(theirs[0], dict):
        for key in theirs[0]:
            _check(key, [each[key] for each in ours], [each[key] for each in theirs])
    elif isinstance(theirs[0], list):
        _check(name, list(chain(*ours)), list(chain(*theirs)))
    elif isinstance(theirs[0], str):
        np.testing.assert_array_equal(ours, theirs, f"the {name} differs")
    else:
        check_equal(name, ours, theirs)


def pipelined(server: Server, peer: int, count: int) -> Iterator[tuple[str, ...]]:
    epochs, replies = list(ship.epochs(*ship.voyage(count))), {}

    def trial(frames: list[bytes], path: str | None) -> float:
        with closing(
            talk.Line(peer, path) if path else talk.Line(server.port, talk.new_ship(server))
        ) as line:
            seconds, replies[path] = line.pipeline(frames)
        return seconds / count

    for work, contents, target in (
        ("One epoch a frame", epochs, 4),
        ("100 epochs a frame", [epochs[k : k + 100] for k in range(0, count, 100)], 12),
    ):
        frames = list(map(talk.frame, contents))
        ours, *times = medians(*(partial(trial, frames, path) for path in (None, *PEERS)))
        for (path, name), theirs in zip(PEERS.items(), times, strict=True):
            _check("estimate", _estimates(replies[None]), _estimates(replies[path]))
            yield versus(work, ours, name, theirs, target)


def in_bulk(server: Server, peer: int, count: int, targets: int) -> Iterator[tuple[str, ...]]:
    """Arrow frames and a fleet, each beside the peer at one epoch a frame, with state, covariance and gain."""

    def trial(port: int, path: Callable[[], str], frames: list[bytes], epochs: int) -> Callable[[], float]:
        def run() -> float:
            with closing(talk.Line(port, path())) as line:
                seconds, replies[run] = line.pipeline(frames)
            return seconds / epochs

        return run

    t, ranges = ship.voyage(10 * count)
    epochs, replies = list(ship.epochs(t, ranges)), dict[object, list[bytearray]]()
    columns = pl.DataFrame({"t": t, **dict(zip(ship.MODEL["beacons"], ranges.T, strict=True))})
    tables = [talk.frame(part.write_ipc_stream(None).getvalue()) for part in columns.iter_slices(1000)]
    turns = [{**epoch, "target": f"ship-{k}"} for epoch in epochs[:TURNS] for k in range(targets)]
    arrays = [talk.frame(turns[k : k + 250]) for k in range(0, len(turns), 250)]
    fields = "?fields=state,covariance,gain"
    trials = (
        trial(server.port, lambda: talk.new_ship(server), tables, len(t)),
        trial(server.port, lambda: talk.new_fleet(server) + fields, arrays, len(turns)),
        trial(peer, lambda: "/filterpy?whole=false", list(map(talk.frame, epochs[:count])), count),
    )
    arrow, fleet, theirs = medians(*trials)
    states = [each["state"] for each in _estimates(replies[trials[2]])]
    answers = pl.concat(pl.read_ipc_stream(bytes(reply)) for reply in replies[trials[0]])
    check_equal("state", answers["state"][:count].to_list(), states)
    check_equal(
        "state", [each["state"] for each in _estimates(replies[trials[1]])[::targets]], states[:TURNS]
    )
    name = "FastAPI with FilterPy, one epoch a frame"
    yield versus("Arrow frames of 1,000 epochs", arrow, name, theirs, 50)
    yield versus(f"A fleet of {targets:,} targets, in JSON frames of 250", fleet, name, theirs, 5)


def round_trips(server: Server, peer: int, count: int) -> Iterator[tuple[str, ...]]:
    t, ranges = ship.voyage(count)
    frames, ours, theirs = list(map(talk.frame, ship.epochs(t, ranges))), [], []
    with (
        closing(talk.Line(server.port, talk.new_ship(server))) as line,
        closing(talk.Line(peer, "/commit")) as bare,
    ):
        for k in range(0, count, TURN):
            ours += map(line.ask, frames[k : k + TURN])
            theirs += map(bare.ask, frames[k : k + TURN])
    ship.Results.of(_estimates([reply for _, reply in ours])).check(ship.filterpy_loop(ranges))
    a, b = (statistics.median(seconds for seconds, _ in trips) for trips in (ours, theirs))
    yield "Median round trip", duration(a), duration(b), figure(a / b), verdict("at most 1.3", a <= 1.3 * b)


def run(scale: float) -> None:
    with talk.peer() as peer, talk.navfilter() as server:
        table(VERSUS, pipelined(server, peer, scaled(10_000, scale)))
        table(VERSUS, in_bulk(server, peer, max(scaled(10_000, scale), TURNS), scaled(5000, scale)))
        table(
            ("One epoch at a time", "navfilter", "Bare reply and commit", "Times as long", "Target"),
            round_trips(server, peer, scaled(5000, scale)),
        )
