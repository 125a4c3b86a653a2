"""Thousands of sockets on one process, each with its own session and one epoch a second. Linux only."""

from __future__ import annotations

import gc
import multiprocessing
import resource
import select
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import orjson

from benchmarks import ship, talk
from benchmarks.measure import check_equal, cpu, duration, figure, memory, scaled, table, verdict
from tests.servers import PATIENCE, Server

SOCKETS = 7500
STRIDE = 500  # of the search for the largest number
MOST = 12_000
HOLDS = 0.25  # seconds that p99 may take
SECONDS = 8
TICK = 0.002  # seconds that the load generator sleeps between its rounds, which count in the waits
ROWS = 1_000_000
LONGEST = 600  # epochs that any one ship may come to send


class Load(NamedTuple):
    sockets: int
    p50: float
    p99: float
    longest: float
    busy: float  # the server's share of one core

    @property
    def holds(self) -> bool:
        return self.p99 <= HOLDS

    def row(self, beside: str) -> tuple[object, ...]:
        waits = map(duration, (self.p50, self.p99, self.longest))
        return self.sockets, beside, *waits, f"{self.busy:.0%}", "yes" if self.holds else "no"


class Ship:
    def __init__(self, server: Server) -> None:
        self.line = talk.Line(server.port, talk.new_ship(server))
        self.line.socket.setblocking(False)  # with a timeout, each call would poll first
        self.sent = 0
        self.due: deque[float] = deque()  # when each unanswered epoch was to be sent
        self.reply = bytearray()


class Fleet:
    def __init__(self, server: Server) -> None:
        t, ranges = ship.voyage(LONGEST)
        self.server = server
        self._frames = list(map(talk.frame, ship.epochs(t, ranges)))
        self._states = ship.filterpy_loop(ranges).state
        self._ships: dict[int, Ship] = {}
        self._poll = select.epoll()

    def close(self) -> None:
        self.resize(0)
        self._poll.close()

    def resize(self, count: int) -> None:
        while len(self._ships) > count:
            self._ships.popitem()[1].line.close()
        with ThreadPoolExecutor(8) as pool:
            for new in pool.map(Ship, [self.server] * (count - len(self._ships))):
                self._ships[new.line.socket.fileno()] = new
                self._poll.register(new.line.socket, select.EPOLLIN)
        gc.freeze()  # a pause of ours would count against the server
        if count:
            self.sail(2)  # a session's first two epochs cost more, and these all begin in the same second

    def sail(self, seconds: int) -> Load:
        """Send evenly, whether or not replies keep up. A wait counts from when its epoch was due."""
        ships, waits, sent = list(self._ships.values()), list[float](), 0
        total, used, began = seconds * len(ships), cpu(self.server.process.pid), time.perf_counter()
        while len(waits) < total:
            while sent < total and (due := began + sent / len(ships)) <= time.perf_counter():
                sender = ships[sent % len(ships)]
                sender.line.socket.sendall(self._frames[sender.sent])
                sender.due.append(due)
                sender.sent, sent = sender.sent + 1, sent + 1
            time.sleep(TICK)  # waking for each reply would cost both cores more than the reply does
            for descriptor, _ in self._poll.poll(0):
                receiver = self._ships[descriptor]
                for reply in receiver.line.read():
                    receiver.reply = reply
                    waits.append(time.perf_counter() - receiver.due.popleft())
            if time.perf_counter() > began + seconds + PATIENCE:
                raise TimeoutError(f"{total - len(waits):,} epochs were never answered")
        busy = (cpu(self.server.process.pid) - used) / (time.perf_counter() - began)
        states = [orjson.loads(each.reply)["state"] for each in ships]
        check_equal("state", states, self._states[[each.sent - 1 for each in ships]])
        return Load(len(ships), *np.percentile(waits, [50, 99, 100]), busy)


def _replay(port: int, file: Path, seconds: float) -> None:
    """Have the server replay the file, again and again for that long. The answers are read and dropped."""
    until, room = time.monotonic() + seconds, bytearray(1 << 20)
    form = httpx.Request("POST", "/", files={"model": orjson.dumps(ship.MODEL), "file": file.read_bytes()})
    while time.monotonic() < until:
        with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
            headers = {"Content-Type": form.headers["Content-Type"]}
            connection.request("POST", "/v1/replay?format=csv", form.read(), headers)
            if (reply := connection.getresponse()).status != 200:
                raise ConnectionError(f"a replay was refused: {reply.read().decode()}")
            while reply.readinto(room):
                pass


def _during_replay(fleet: Fleet, rows: int, seconds: int) -> tuple[object, ...]:
    with talk.scratch() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as uploader:
        file = ship.write_csv(folder / "ship.csv", rows)
        uploader.submit(_replay, fleet.server.port, file, 0).result()  # its imports are over
        replaying = uploader.submit(_replay, fleet.server.port, file, seconds)
        load = fleet.sail(seconds)
        replaying.result()
    return load.row(f"replays of {rows:,} rows")


def _search(fleet: Fleet, load: Load, stride: int, most: int, seconds: int) -> Iterator[Load]:
    """More sockets until they do not hold, or fewer until they do."""
    for count in range(load.sockets, *((most + 1, stride) if load.holds else (0, -stride)))[1:]:
        fleet.resize(count)
        yield (tried := fleet.sail(seconds))
        if tried.holds != load.holds:
            return


def run(scale: float) -> None:
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    count, stride, most, rows, seconds = (scaled(n, scale) for n in (SOCKETS, STRIDE, MOST, ROWS, SECONDS))
    limits = dict.fromkeys(("max_connections", "max_loaded_sessions"), MOST + 100)
    with talk.navfilter(**limits) as server, closing(Fleet(server)) as fleet:
        fleet.resize(1)
        before = memory(server.process.pid)
        fleet.resize(count)
        first = fleet.sail(seconds)
        size = (memory(server.process.pid) - before) / (count - 1) / 1e3
        met = verdict("100 kB", size <= 100)
        table(("Memory for a socket and its session", "Target"), [(f"{figure(size)} kB", met)])

        def loads() -> Iterator[tuple[object, ...]]:
            yield first.row("nothing")
            yield _during_replay(fleet, rows, seconds)
            for load in _search(fleet, first, stride, min(most, files - 100), seconds):
                yield load.row("nothing")
            if not first.holds:
                yield _during_replay(fleet, rows, seconds)

        table(("Sockets", "Beside", "p50", "p99", "Longest", "Server CPU", "Holds"), loads())
