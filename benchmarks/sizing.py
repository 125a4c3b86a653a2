"""What a session, a socket and a commit cost on a node and on each of three NATS servers. Linux only."""

from __future__ import annotations

import asyncio
import random
import secrets
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import NamedTuple

import orjson
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.faults.load import PLAIN, epoch
from benchmarks.measure import cpu, memory
from navfilter.app.stores import Header, Store, open_store
from tests.nats_servers import Nats
from tests.servers import Server

OWNER = "local"  # of everything on a node without keys
SESSIONS = 200_000
SOCKETS = 500
WRITERS = 100
COMMITS = {1: 100, 10: 30, 100: 10}  # epochs in a commit: commits by each writer


class Use(NamedTuple):
    """Seconds and bytes so far. NATS's are the mean of its servers."""

    node_cpu: float
    nats_cpu: float
    node_memory: float
    nats_memory: float
    disk: float


class Bench:
    def __init__(self, nats: Nats, node: Server) -> None:
        self.nats, self.node = nats, node
        self._noise = random.Random(1)
        self._seqs: dict[ClientConnection, int] = {}

    def use(self) -> Use:
        node, servers = self.node.process.pid, [server.process.pid for server in self.nats.servers]
        stored = sum(stream["state"]["bytes"] for stream in self.nats.streams())
        mean = statistics.mean
        return Use(cpu(node), mean(map(cpu, servers)), memory(node), mean(map(memory, servers)), stored)

    async def cost(self, count: int, work: Callable[[], Awaitable[object]]) -> tuple[Use, float]:
        """What each of `count` things used, and how many were done in a second."""
        before, began = self.use(), time.perf_counter()
        await work()
        rate = count / (time.perf_counter() - began)
        return Use(*((end - start) / count for start, end in zip(before, self.use(), strict=True))), rate

    def socket(self, number: int) -> connect:
        url = f"ws://127.0.0.1:{self.node.port}/v1/sessions/vehicle-{number}/stream"
        return connect(url, proxy=None, max_size=None, open_timeout=60)

    async def commit(self, socket: ClientConnection, size: int, times: int = 1) -> None:
        for _ in range(times):
            if socket not in self._seqs:
                self._seqs[socket] = orjson.loads(await socket.recv())["seq"]
            first = self._seqs[socket] + 1
            self._seqs[socket] += size
            frame = orjson.dumps([epoch(seq, self._noise) for seq in range(first, first + size)])
            await socket.send(frame, text=True)
            reply = await socket.recv(decode=False)
            assert b'"error"' not in reply, reply[:300]


async def populate(store: Store, count: int) -> None:
    numbers, model = iter(range(count)), orjson.dumps(PLAIN)

    async def create() -> None:
        for number in numbers:
            await store.create(
                Header(OWNER, f"vehicle-{number}", secrets.token_hex(16), model, time.time_ns())
            )

    await asyncio.gather(*(create() for _ in range(100)))


async def seconds(work: Awaitable[object]) -> float:
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


async def measure(bench: Bench, sessions: int) -> None:
    async with AsyncExitStack() as stack:
        store = await open_store(bench.nats.address, Path())
        stack.push_async_callback(store.close)
        each, rate = await bench.cost(sessions, lambda: populate(store, sessions))
        print(f"a stored session: {each.disk:.0f} B of disk and {each.nats_memory:.0f} B of memory on NATS")
        print(f"  {rate:.0f} created a second; listing them takes {await seconds(store.count(OWNER)):.2f} s")

        sockets: list[ClientConnection] = []

        async def open_sockets(count: int) -> None:
            for _ in range(count):
                sockets.append(await stack.enter_async_context(bench.socket(len(sockets))))
                await bench.commit(sockets[-1], 1)

        await open_sockets(WRITERS)
        each, _ = await bench.cost(SOCKETS, lambda: open_sockets(SOCKETS))
        print(f"an open session with its socket: {each.node_memory / 1e3:.0f} kB on the node")

        waits = [await seconds(bench.commit(sockets[-1], 1)) for _ in range(1000)]
        print(f"one epoch, sent and answered: {1e3 * statistics.median(waits):.1f} ms (median)")

        for size, times in COMMITS.items():

            async def write(size: int = size, times: int = times) -> None:
                await asyncio.gather(*(bench.commit(socket, size, times) for socket in sockets[:WRITERS]))

            each, rate = await bench.cost(WRITERS * times, write)
            print(
                f"a commit of {size}: {1e6 * each.node_cpu:.0f} us of CPU on the node, "
                f"{1e6 * each.nats_cpu:.0f} us and {each.disk:.0f} B on NATS; {rate:.0f} a second"
            )

        header = await store.get(OWNER, "vehicle-1")
        assert header
        print(f"deleting a session: {1e3 * await seconds(store.delete(header)):.0f} ms")

    async def resume(number: int) -> None:
        async with bench.socket(number) as socket:
            await bench.commit(socket, 1)

    bench.node.kill()
    bench.node.start()
    await resume(0)
    wait = await seconds(resume(len(sockets) - 1))
    print(f"a new node's first answer, after 1,000 commits of one epoch: {1e3 * wait:.0f} ms")


def run() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="navfilter-sizing-") as folder,
        Nats(Path(folder)) as nats,
        closing(Server(Path(folder), store=nats.address)) as node,
    ):
        asyncio.run(measure(Bench(nats, node.start()), SESSIONS))
