"""Kill servers at random moments under load; then compare every answer with an unbroken run.

Everything runs on loopback or in network namespaces of its own, in a temporary folder, and stops by itself.
"""

from __future__ import annotations

import argparse
import asyncio
import math
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.faults.load import KEY, Site, Vehicle
from benchmarks.faults.network import Network, run_isolated
from tests.nats_servers import Nats, free_ports, proxy_for
from tests.servers import Server, wait_until

RESUME_SECONDS = 20
GIVE_UP_SECONDS = 120
BURSTS = (1, 1, 1, 1, 10, 10, 300, 300)  # for each session, the most epochs that it sends without waiting

Repair = Callable[[], object]


class Fault(NamedTuple):
    name: str
    strike: Callable[[], Repair]  # returns what undoes it
    survives: bool  # whether service must resume without the repair


def start_node(stack: ExitStack, folder: Path, name: str, **settings: Any) -> Server:
    (folder / name).mkdir()
    node = Server(folder / name, port=free_ports(1)[0], api_keys=f"faults:{KEY}", **settings)
    stack.callback(node.close)
    return node.start()


def kill_node(node: Server) -> Repair:
    node.kill()
    return node.start


def embedded(stack: ExitStack, folder: Path, kills: int) -> tuple[list[str], list[Fault]]:
    node = start_node(stack, folder, "embedded")
    return [node.url], [Fault("SQLite: server killed", lambda: kill_node(node), survives=False)] * kills


def addresses(stack: ExitStack, nodes: list[Server]) -> list[str]:
    if shutil.which("haproxy"):
        print("clients go through HAProxy")
        return [stack.enter_context(proxy_for(nodes))]
    print("no HAProxy here: clients change node themselves")
    return [node.url for node in nodes]


def cluster(stack: ExitStack, folder: Path, rounds: int) -> tuple[list[str], list[Fault]]:
    nats = stack.enter_context(Nats(folder))
    nodes = [start_node(stack, folder, f"node-{number}", store=nats.address) for number in (1, 2)]
    urls = addresses(stack, nodes)

    def lose_node() -> Repair:
        nodes.reverse()
        return kill_node(nodes[0])

    def lose_leader() -> Repair:
        (leader := nats.leader()).kill()
        return lambda: nats.start(leader)

    def lose_disk() -> Repair:
        (leader := nats.leader()).kill()
        shutil.rmtree(leader.folder)
        return lambda: nats.start(leader)

    def freeze_leader() -> Repair:
        (leader := nats.leader()).process.send_signal(signal.SIGSTOP)
        return lambda: (leader.process.send_signal(signal.SIGCONT), nats.wait_until_healthy())

    def lose_all() -> Repair:
        for server in (*nats.servers, *nodes):
            server.kill()
        return restart_all

    def restart_all() -> None:
        with ThreadPoolExecutor() as together:
            starting = together.map(Server.start, nodes)
            nats.start(*nats.servers)
            list(starting)

    faults = [
        Fault("cluster: a node killed", lose_node, survives=True),
        Fault("cluster: the NATS leader killed", lose_leader, survives=True),
        Fault("cluster: the NATS leader killed, and its disk emptied", lose_disk, survives=True),
        Fault("cluster: the NATS leader frozen", freeze_leader, survives=True),
    ]
    return urls, [*faults * rounds, Fault("cluster: everything killed", lose_all, survives=False)]


def partitions(stack: ExitStack, folder: Path, rounds: int) -> tuple[list[str], list[Fault]]:
    network = Network(stack)
    nats = stack.enter_context(Nats(folder, hosts=[network.host() for _ in range(3)]))
    hosts = [network.host() for _ in range(2)]
    nodes = [
        start_node(stack, folder, f"node-{number}", store=nats.address, host=host.address, prefix=host.prefix)
        for number, host in enumerate(hosts, 1)
    ]

    def cut_node() -> Repair:
        hosts.reverse()
        nodes.reverse()
        hosts[0].cut([server.host for server in nats.servers])
        return lambda: (
            hosts[0].mend(),
            wait_until(lambda: nodes[0].http.get("/readyz").is_success),
            time.sleep(3),
        )

    def cut_leader() -> Repair:
        """The nodes still reach it, so those that are connected to it talk to a leader that has lost its majority."""
        leader = nats.leader()
        leader.host.cut([server.host for server in nats.servers if server is not leader])
        return lambda: (leader.host.mend(), nats.wait_until_healthy())

    faults = [
        Fault("partition: a node cut off from NATS", cut_node, survives=True),
        Fault("partition: the NATS leader cut off from its peers", cut_leader, survives=True),
    ]
    return addresses(stack, nodes), faults * rounds


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(GIVE_UP_SECONDS):
        while True:
            await asyncio.sleep(0.01)
            if condition():
                return


async def endure(urls: list[str], faults: list[Fault], moments: random.Random, minutes: float) -> list[str]:
    """Print the figures, and return what went wrong."""
    fleet = [Vehicle(number, urls, burst) for number, burst in enumerate(BURSTS)] + [
        Site(len(BURSTS), urls, 300)
    ]
    pauses: dict[str, list[float]] = defaultdict(list)

    async def served_since(moment: float) -> None:
        await until(lambda: all(vehicle.served > moment for vehicle in fleet))

    for vehicle in fleet:
        await vehicle.create()
    async with asyncio.TaskGroup() as tasks:
        writers = [tasks.create_task(vehicle.write()) for vehicle in fleet]
        watchers = [tasks.create_task(vehicle.watch()) for vehicle in fleet]
        deadline = time.monotonic() + 60 * minutes
        for fault in takewhile(lambda _: time.monotonic() < deadline, faults):
            await served_since(time.monotonic())
            await asyncio.sleep(moments.uniform(0, 1))
            began = time.monotonic()
            repair = await asyncio.to_thread(fault.strike)
            struck = time.monotonic()
            if not fault.survives:
                await asyncio.to_thread(repair)
            await served_since(struck)
            pauses[fault.name].append(time.monotonic() - began)
            print(f"  {fault.name}: resumed in {pauses[fault.name][-1]:.1f} s", file=sys.stderr)
            if fault.survives:
                await asyncio.to_thread(repair)
        for vehicle in fleet:
            vehicle.stopping = True
        await until(lambda: all(task.done() for task in writers) and all(each.seen_all for each in fleet))
        for watcher in watchers:
            watcher.cancel()

    problems = [problem for vehicle in fleet for problem in await vehicle.audit()]
    answered, repeats = sum(len(each.answers) for each in fleet), sum(each.repeats for each in fleet)
    verdict = "DIFFER FROM" if problems else "equal"
    print(f"{answered:,} epochs answered, {repeats:,} of them stored before a fault and answered after it")
    print(f"answers, watchers, logs and final states {verdict} an unbroken run's")
    for name, times in pauses.items():
        middle, longest = statistics.median(times), max(times)
        print(f"{name}: {len(times)} times; resumed in {middle:.1f} s (median), {longest:.1f} s (longest)")
        if longest > RESUME_SECONDS:
            problems.append(f"{name}: service should resume within {RESUME_SECONDS} s")
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    parser.add_argument(
        "--kills", type=int, default=50, help="SIGKILLs on SQLite (50); 0 leaves that part out"
    )
    parser.add_argument("--rounds", type=int, default=5, help="of each fault in the cluster (5); 0 likewise")
    parser.add_argument("--seed", type=int, default=1, help="for the moments of the faults (1)")
    parser.add_argument("--partitions", type=int, default=3, help="of each partition (3); 0 likewise")
    parser.add_argument("--soak", action="store_true", help="1,000 SIGKILLs on SQLite, and nothing else")
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="begin no fault of a part after this long"
    )
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the servers are stopped too
    problems = []
    scenes = [(embedded, options.kills), (cluster, options.rounds)]
    if options.soak or options.isolated:
        scenes = [(embedded, 1000) if options.soak else (partitions, options.partitions)]
    for scene, count in scenes:
        if count > 0:
            with ExitStack() as stack:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="navfilter-faults-")))
                problems += asyncio.run(
                    endure(*scene(stack, folder, count), random.Random(options.seed), options.minutes)
                )
    if len(scenes) > 1 and options.partitions > 0 and run_isolated():
        problems.append("the partitions")
    print("\n".join(f"FAILED: {problem}" for problem in problems) or "passed")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
