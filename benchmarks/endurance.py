"""The server in long use: its memory over millions of epochs, and a neighbour's wait beside a heavy request."""

from __future__ import annotations

import multiprocessing
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from typing import Any

import httpx
import orjson
import polars as pl

from benchmarks import talk
from benchmarks.faults.load import epoch
from benchmarks.measure import duration, memory, scaled, table
from navfilter import Client
from tests.app.talk import ROBOT
from tests.servers import PATIENCE, Server

EPOCHS = 10_000_000
ARRAY = 2000
TARGETS = 1000


def _growth(server: Server, total: int) -> Iterator[tuple[str, ...]]:
    def row(route: str, step: Callable[[], object]) -> tuple[str, ...]:
        sizes = []
        for count in range(ARRAY, total + 1, ARRAY):
            step()
            if count in (100_000, total // 2, total):
                sizes.append(f"{memory(server.process.pid) / 1e6:.0f} MB")
        return route, *sizes

    client, http = Client(server.url), server.http
    epochs = [{"t": 1, "ranges": epoch(1, random.Random(k))["ranges"]} for k in range(ARRAY)]
    columns = pl.DataFrame([{"t": 1.0, **each["ranges"]} for each in epochs])
    for route, kind, content in (
        ("A socket, in JSON", "sessions", epochs),
        ("A socket, in Arrow", "sessions", columns.write_ipc_stream(None).getvalue()),
        (
            f"A fleet of {TARGETS:,}",
            "fleets",
            [{**each, "target": str(k % TARGETS)} for k, each in enumerate(epochs)],
        ),
    ):
        path, frame = f"/v1/{kind}/{http.post(f'/v1/{kind}', json=ROBOT).json()['id']}", talk.frame(content)
        with closing(talk.Line(server.port, f"{path}/stream")) as line:
            yield row(route, lambda line=line, frame=frame: line.ask(frame))
        http.delete(path)
    path, body = f"/v1/sessions/{client.create(ROBOT)['id']}", orjson.dumps(epochs)
    yield row("POST", lambda: http.post(f"{path}/epochs", content=body).raise_for_status())
    pages = iter(range(0, total, ARRAY))
    yield row(
        "History", lambda: http.get(f"{path}/estimates?limit={ARRAY}&after={next(pages)}").raise_for_status()
    )


def _heavy_requests() -> Iterator[tuple[str, str, dict[str, Any], list[Any], bytes]]:
    """What each is, its kind of route, its model, the epochs before it, and its body."""
    noise = random.Random(1)
    sound = [{"t": e["t"], "ranges": e["ranges"]} for e in (epoch(seq, noise) for seq in range(1, 60_001))]
    wild = [
        {"t": e["t"], "ranges": {name: noise.uniform(1, 150) for name in "ABCD"}} for e in sound[1000:1256]
    ]
    reject, late = {**ROBOT, "outliers": {"policy": "reject"}}, {**ROBOT, "late": 1000}
    many = [{**each, "target": str(k % 5000)} for k, each in enumerate(sound[:40_000])]
    yield "60,000 epochs", "sessions", ROBOT, [], orjson.dumps(sound)
    yield "40,000 epochs of 5,000 new targets", "fleets", ROBOT, [], orjson.dumps(many)
    yield "256 epochs of noise under `reject`", "sessions", reject, sound[:1000], orjson.dumps(wild)
    yield "256 epochs that are 5,000 late", "sessions", late, sound[:5256], orjson.dumps(sound[:256])
    yield "8 MB of JSON that ends in a fault", "sessions", ROBOT, [], orjson.dumps(sound)[:-1] + b"?"
    yield "8 MB of empty lists", "sessions", ROBOT, [], b"[%b]" % (b"[]," * 2_700_000)


def _request(url: str, body: bytes) -> None:
    """Post the body, and read back what it stored."""
    with httpx.Client(timeout=PATIENCE, trust_env=False) as http:
        if http.post(f"{url}/epochs", content=body).is_success:
            http.get(
                f"{url}/targets" if "fleets" in url else f"{url}/estimates?limit=100000"
            ).raise_for_status()


def _waits(server: Server) -> Iterator[tuple[str, ...]]:
    path, frame = f"/v1/sessions/{Client(server.url).create(ROBOT)['id']}/stream", talk.frame({"t": 1})
    with (
        closing(talk.Line(server.port, path)) as neighbour,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other,
    ):
        for name, kind, model, before, body in _heavy_requests():
            url = f"{server.url}/v1/{kind}/{server.http.post(f'/v1/{kind}', json=model).json()['id']}"
            other.submit(_request, url, orjson.dumps(before)).result()
            began, heavy, waits = time.perf_counter(), other.submit(_request, url, body), [0.0]
            while not heavy.done():
                waits.append(neighbour.ask(frame)[0])
                time.sleep(0.002)
            heavy.result()
            yield name, duration(time.perf_counter() - began), duration(max(waits))


def run(scale: float) -> None:
    total = 2 * ARRAY * max(scaled(EPOCHS, scale) // (2 * ARRAY), 60)
    with talk.navfilter() as server:
        table(("Heavy request, and reading it back", "Takes", "A neighbour's longest wait"), _waits(server))
    with talk.navfilter() as server:
        table(
            ("Memory, after so many epochs by", "100,000", f"{total // 2:,}", f"{total:,}"),
            _growth(server, total),
        )
