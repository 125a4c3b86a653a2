"""How cost grows with the length of a run, and with the age of a session."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import orjson

from benchmarks import ship, talk
from benchmarks.measure import ROUNDS, check_equal, duration, figure, race, scaled, table
from navfilter import Epochs, Model, replay
from tests.servers import Server

STEPS = 500
FRAME = 1000  # epochs in each, while a session is filled


def lengths(counts: list[int]) -> Iterator[tuple[object, ...]]:
    model = Model.parse(ship.MODEL)
    voyages = (ship.voyage(count) for count in counts)
    runs = [Epochs.from_arrays(model, t, ranges=ranges) for t, ranges in voyages]
    for name, smooth in (("Filter", False), ("Smoother", True)):
        times = race(*(partial(replay, model, epochs, smooth=smooth) for epochs in runs))
        yield name, *map(duration, times), figure(times[-1] / times[-2])


class Aged:
    """A session that has had `age` epochs, and the right answers to its next `more`."""

    def __init__(self, server: Server, age: int, more: int) -> None:
        self._server, self._path = server, talk.new_ship(server)
        t, ranges = ship.voyage(age + more)
        past = (
            list(ship.epochs(t[:age][k : k + FRAME], ranges[:age][k : k + FRAME]))
            for k in range(0, age, FRAME)
        )
        with closing(talk.Line(server.port, f"{self._path}?fields=seq")) as line:
            line.pipeline(list(map(talk.frame, past)))
        states = replay(ship.MODEL, Epochs.from_arrays(ship.MODEL, t, ranges=ranges)).state[age:].copy()
        self._next = zip(map(talk.frame, ship.epochs(t[age:], ranges[age:])), states, strict=True)

    def connect(self) -> closing[talk.Line]:
        return closing(talk.Line(self._server.port, self._path))

    def step(self, line: talk.Line) -> float:
        frame, state = next(self._next)
        seconds, reply = line.ask(frame)
        check_equal("state", orjson.loads(reply)["state"], state)
        return seconds

    def recover(self) -> float:
        began = time.perf_counter()
        with self.connect() as line:
            return time.perf_counter() - began + self.step(line)


def ages(server: Server, young: int, old: int, rounds: int, steps: int) -> Iterator[tuple[Any, ...]]:
    spare, *sessions = (Aged(server, age, rounds + steps) for age in (young, young, old))

    def recoveries() -> list[float]:
        server.kill()
        server.start()
        spare.recover()  # a new process's first request costs more, whichever session it is for
        return [session.recover() for session in sessions]

    def row(name: str, trials: list[list[float]]) -> tuple[Any, ...]:
        a, b = map(statistics.median, zip(*trials, strict=True))
        return name, duration(a), duration(b), figure(b / a)

    yield row("Recovery after SIGKILL", [recoveries() for _ in range(rounds)])
    with sessions[0].connect() as first, sessions[1].connect() as second:
        yield row("A step", [[sessions[0].step(first), sessions[1].step(second)] for _ in range(steps)])


def run(scale: float) -> None:
    counts = [scaled(count, scale) for count in (10_000, 100_000, 1_000_000)]
    table(("Library", *(f"{count:,} epochs" for count in counts), "Last tenfold"), lengths(counts))
    with talk.navfilter() as server:
        table(
            ("Service", "At epoch 1,000", f"At epoch {counts[-1]:,}", "Times as long"),
            ages(server, 1000, counts[-1], ROUNDS, STEPS),
        )
