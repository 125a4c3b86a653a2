"""Writers and watchers that carry on through faults, and the audit of what they were told."""

from __future__ import annotations

import asyncio
import math
import random
import time
from collections import deque
from contextlib import AbstractAsyncContextManager
from itertools import cycle
from typing import Any

import orjson

from navfilter import Track
from navfilter.app.client import AsyncClient, AsyncStream, ServiceError
from tests.app.talk import BEACONS, ROBOT

KEY = "faults-secret"
FIELDS = ("state", "covariance", "gain", "nis")
# A model whose checkpoints must hold more than a state and a covariance.
RICH = {
    **ROBOT,
    "sensors": {"range": {"sigma": 0.1, "offset": {"sigma": 0.5, "per_beacon": True}}},
    "outliers": {"policy": "reject"},
    "late": 1,
}


def epoch(seq: int, noise: random.Random, late: bool = False) -> dict[str, Any]:
    """A robot on a circle, at 10 Hz. One range in a hundred is a blunder."""
    t = seq / 10 - 0.35 * late
    at = 50 + 30 * math.cos(t / 10), 50 + 30 * math.sin(t / 10)
    ranges = {
        name: math.dist(at, beacon) + noise.gauss(0, 0.1) + 5 * (noise.random() < 0.01)
        for name, beacon in BEACONS.items()
    }
    return {"seq": seq, "t": t, "ranges": ranges}


def _mark(estimate: dict[str, Any]) -> int:
    """Floats are written exactly, so equal marks mean equal bits."""
    return hash(orjson.dumps([estimate.get(field) for field in ("seq", "t", "status", *FIELDS)]))


class Vehicle:
    """One session, with a writer and a watcher. The writer sends again only what was never answered."""

    def __init__(self, number: int, urls: list[str], burst: int) -> None:
        self.id = f"vehicle-{number}"
        self.model = RICH if number % 2 else ROBOT
        self.repeats = 0  # epochs that were stored, but whose answer was lost
        self.served = 0.0  # when the newest burst that has been answered was first sent
        self.stopping = False
        self.answers: list[int] = []
        self._seen: list[int] = []
        self._sent: list[bytes] = []
        self._burst = burst
        self._noise = random.Random(number)
        self._clients = deque(AsyncClient(url, KEY, retry_for=0) for url in urls)
        self._clients.rotate(number)

    async def create(self) -> None:
        """Make the session."""
        await self._clients[0].create(self.model, self.id)

    async def write(self) -> None:
        """Send bursts until `stopping`, and change node at each fault."""
        unanswered: deque[dict[str, Any]] = deque()
        for client in cycle(self._clients):
            try:
                async with self._stream(client) as stream:
                    # A NATS server that is cut off may answer so. The audit shows any loss.
                    if stream.seq < len(self.answers):
                        raise ServiceError("store_unavailable", "an old state was read")
                    while unanswered or not self.stopping:
                        sent = time.monotonic()
                        unanswered = unanswered or self._next_burst()
                        async for answer in stream.pipeline(list(unanswered)):
                            self.answers.append(_mark(answer))
                            self.repeats += answer.get("duplicate", False)
                            unanswered.popleft()
                        self.served = sent
                    return
            except ServiceError as error:
                await _wait_to_retry(error)

    async def watch(self) -> None:
        """Where there are two nodes, it starts on the one that the writer does not."""
        for client in cycle(reversed(self._clients)):
            try:
                async for estimate in client.watch(self.id, after=len(self._seen), fields=FIELDS):
                    self._seen.append(_mark(estimate))
            except ServiceError as error:
                await _wait_to_retry(error)

    @property
    def seen_all(self) -> bool:
        """Whether the watcher has caught up with the writer."""
        return len(self._seen) >= len(self.answers)

    async def audit(self) -> list[str]:
        """How the session differs from one unbroken run of the library over the same epochs."""
        track, expected = Track(self.model), []
        for start in range(0, len(self._sent), 10_000):
            estimates = track.run([orjson.loads(line) for line in self._sent[start : start + 10_000]])
            expected += map(_mark, estimates.to_dicts(FIELDS))
        checks = {"the answers": self.answers == expected, "what the watcher saw": self._seen == expected}
        for number, client in enumerate(self._clients, 1):
            log = (await client.export(self.id)).splitlines()[1:-1]
            checks[f"the log at address {number}"] = log == self._sent
            history = await client.estimates(self.id, fields=FIELDS)
            checks[f"the history at address {number}"] = list(map(_mark, history)) == self.answers
            latest = (await client.get(self.id))["latest"]
            checks[f"the final state at address {number}"] = _mark(latest) == expected[-1]
        return [
            f"{self.id}: {what} should equal the unbroken run's" for what, same in checks.items() if not same
        ]

    def _stream(self, client: AsyncClient) -> AbstractAsyncContextManager[AsyncStream]:
        return client.stream(self.id, fields=FIELDS)

    def _next_burst(self) -> deque[dict[str, Any]]:
        first = len(self._sent) + 1
        seqs = range(first, first + self._noise.randint(1, self._burst))
        burst = deque(epoch(seq, self._noise, late="late" in self.model and seq % 50 == 0) for seq in seqs)
        self._sent += map(orjson.dumps, burst)
        return burst


class Site(Vehicle):
    """One fleet, whose targets take turns. A fleet's watcher does not resume, so there is none."""

    TARGETS = 20

    async def create(self) -> None:
        await self._clients[0].create_fleet(self.model, self.id)

    async def watch(self) -> None:
        self._seen = self.answers

    async def audit(self) -> list[str]:
        problems = []
        for target in range(min(self.TARGETS, len(self._sent))):
            epochs = [orjson.loads(line) for line in self._sent[target :: self.TARGETS]]
            found = {"a lone run": Track(self.model).run(epochs).to_dicts(FIELDS)}
            for number, client in enumerate(self._clients, 1):
                found[f"the history at address {number}"] = await client.estimates(
                    self.id, target=str(target), fields=FIELDS
                )
            problems += [
                f"{self.id}: the answers to target {target} should equal {what}"
                for what, estimates in found.items()
                if list(map(_mark, estimates)) != self.answers[target :: self.TARGETS]
            ]
        return problems

    def _stream(self, client: AsyncClient) -> AbstractAsyncContextManager[AsyncStream]:
        return client.stream_fleet(self.id, fields=FIELDS)

    def _next_burst(self) -> deque[dict[str, Any]]:
        burst = deque[dict[str, Any]]()
        for _ in range(self._noise.randint(1, self._burst)):
            turn, target = divmod(len(self._sent), self.TARGETS)
            self._sent.append(orjson.dumps(own := epoch(turn + 1, self._noise)))
            burst.append({**own, "target": str(target)})
        return burst


async def _wait_to_retry(error: ServiceError) -> None:
    if error.code not in ("unreachable", "store_unavailable", "commit_unknown"):
        raise error
    await asyncio.sleep(0.1)
