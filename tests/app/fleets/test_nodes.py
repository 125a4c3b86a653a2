"""Fleets on both stores, with a journal that is copied out often, as nodes come and go."""

import asyncio
import json
import random
import time
from contextlib import aclosing, asynccontextmanager
from itertools import pairwise

import pytest

from navfilter import Model
from navfilter.app import fleets
from navfilter.app.settings import Settings
from navfilter.app.stores import StoreError
from tests.app.sessions.test_session import InProcess, Unreliable
from tests.app.talk import ROBOT, circling, unbroken

pytestmark = pytest.mark.anyio

EPOCHS = circling(700)
EXPECTED = unbroken(ROBOT, EPOCHS)


@pytest.fixture
async def node(store, monkeypatch):
    """Opens the fleet as a new node would."""
    monkeypatch.setattr("navfilter.app.fleets.fleet._FEWEST_EPOCHS", 200)
    monkeypatch.setattr("navfilter.app.fleets.fleet._EPOCHS_EACH", 1)
    shared = store if store.shared else Unreliable(store)

    @asynccontextmanager
    async def opened(**settings):
        registry = fleets.Fleets(shared, InProcess(), Settings(**settings))
        await registry.create("ann", "site", Model.parse(ROBOT))
        try:
            async with registry.open("ann", "site") as fleet:
                yield fleet
        finally:
            await registry.stop()

    return opened


async def feed(fleet, names, start, stop):
    epochs = [{**epoch, "target": name} for epoch in EPOCHS[start:stop] for name in names]
    replies = [json.loads(reply) for reply in await fleet.submit(epochs, None, atomic=True)]
    assert [{**reply, "duplicate": None} for reply in replies] == [
        {**estimate, "target": name, "duplicate": None} for estimate in EXPECTED[start:stop] for name in names
    ]
    return replies


async def history(fleet, name, after=0):
    target = fleet.target(name)
    return [each async for some in target.estimates(after, target.seq) for each in some.to_dicts()]


async def settled(fleet):
    if fleet._copier:
        await fleet._copier


async def test_each_target_equals_a_lone_session_across_restarts_in_the_middle_of_copying(node, store):
    cuts = [0, *sorted(random.Random(1).sample(range(1, 700), 11)), 700]
    for number, (start, stop) in enumerate(pairwise(cuts)):
        async with node(max_loaded_targets=2) as fleet:
            assert fleet.seq == 3 * start
            replies = await feed(fleet, "abc", max(start - 2, 0), stop)
            assert sum("duplicate" in reply for reply in replies) == 3 * min(start, 2)
            await (asyncio.sleep(number / 1000) if number % 3 else settled(fleet))
    async with node() as fleet:
        assert await history(fleet, "a") == EXPECTED
        assert await history(fleet, "c", 600) == EXPECTED[600:]
        assert json.loads((await fleet.latest(fleet.targets["b"])).frames(None)[0]) == EXPECTED[-1]
        await fleet.unload()
        await settled(fleet)
        assert not any(target.uncopied for target in fleet.targets.values())
        assert len(await store.read(fleet.header.log, 0, 1 << 30)) == 1  # the journal has been trimmed


async def test_two_nodes_write_and_a_third_watches_from_behind(node):
    async def write(fleet, names):
        for start in range(0, 300, 20):
            await feed(fleet, names, start, start + 20)
        await settled(fleet)

    async with node() as one, node() as other, node() as third:
        async with aclosing(fleets.watch(third, None, 0, False)) as source:
            await anext(source)
            await asyncio.gather(write(one, "ab"), write(other, "c"))
            seen = []
            while len(seen) < 900:
                seen += map(json.loads, await anext(source))
        await one.refresh()
        for name in "abc":
            assert [each for each in seen if each["target"] == name] == [
                {**estimate, "target": name} for estimate in EXPECTED[:300]
            ]
            assert await history(one, name) == EXPECTED[:300]


async def test_a_failed_commit_makes_no_target(node, monkeypatch):
    async def refuse(*_):
        raise StoreError("store_unavailable", "down")

    async with node() as fleet:
        await feed(fleet, "a", 0, 5)
        with monkeypatch.context() as patch:
            patch.setattr(fleet._store, "append", refuse)
            with pytest.raises(StoreError, match="down"):
                await feed(fleet, "ab", 5, 9)
        assert list(fleet.targets) == ["a"]
        await feed(fleet, "a", 5, 9)


async def test_trimming_keeps_each_target_going(node):
    async with node() as fleet:
        await feed(fleet, "ab", 0, 100)
        await settled(fleet)
        moment = time.time_ns()
        await feed(fleet, "a", 100, 110)
        await fleet.trim(moment)
    async with node() as fleet:
        await feed(fleet, "a", 110, 120)
        assert await history(fleet, "a") == EXPECTED[100:120]
        assert await history(fleet, "b") == EXPECTED[:100]  # its last commit always stays
