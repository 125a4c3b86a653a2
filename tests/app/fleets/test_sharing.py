"""Targets that are filtered together are answered, stored and watched as if each were filtered alone."""

import json
import random
from contextlib import aclosing

import pytest

from navfilter import Model
from navfilter.app import fleets
from navfilter.app.fleets import sharing
from navfilter.app.sessions.arrival import Arrival
from navfilter.app.settings import Settings
from tests.app.sessions.test_session import InProcess
from tests.app.talk import ROBOT, circling, unbroken
from tests.filters.runs import SELF_STARTING, rough

pytestmark = pytest.mark.anyio

NAMES = [f'tag "{k}"' for k in range(70)]
ZONED = {**ROBOT, "zones": {"east": [[79, 0], [99, 0], [99, 99], [79, 99]]}}


@pytest.fixture
def address():
    return None


async def created(store, id, model, **settings):
    registry = fleets.Fleets(store, InProcess(), Settings(**settings))
    await registry.create("ann", id, Model.parse(model))
    return registry.open("ann", id)


def frames():
    """Each target has a few epochs in each. Some are sent again, out of order, malformed or stamped."""
    noise, waiting = random.Random(2), {name: rough()[k:] for k, name in enumerate(NAMES)}
    for turn in range(14):
        frame = []
        for name in noise.sample(NAMES, 60):
            for _ in range(noise.choice([1, 1, 1, 3])):
                faults = [{"seq": 1}, {"t": 0.01}, {"t": Arrival(waiting[name][0]["t"])}, {"seq": 20 * turn}]
                faults += [{"ranges": {"Z": 1}}] * (turn == 9)
                fault = noise.choice(faults) if noise.random() < 0.1 else {}
                frame.append({**waiting[name].pop(0), "target": name, **fault})
        yield frame


@pytest.mark.parametrize("fields", [None, frozenset(["state", "zones"])], ids=["whole", "trimmed"])
@pytest.mark.parametrize(
    ("model", "settings"),
    [(ZONED, {}), ({**SELF_STARTING, "outliers": {"policy": "reject"}}, {"max_targets": 65})],
    ids=["zones", "self-starting, with too little room"],
)
async def test_sharing_changes_no_answer_and_no_history(store, monkeypatch, model, settings, fields):
    async def outcome(id):
        async with await created(store, id, model, **settings) as fleet:
            fleet.basis.interval, found = 5, []
            for frame in frames():
                replies = await fleet.submit(frame, fields, atomic=False)
                found.append([reply if type(reply) is bytes else reply.message for reply in replies])
            for name, target in sorted(fleet.targets.items()):
                lines = [line async for some in target.lines(0, target.seq) for line in some.lines]
                latest = await fleet.latest(target)
                found.append((name, lines, latest.frames(None), target._checkpoints))
            journal = await store.read(fleet.header.log, 0, 1 << 30)
            return found, [sorted(commit.epochs.splitlines()) for commit in journal]

    shared, run = [], sharing.many.run
    monkeypatch.setattr(sharing.many, "run", lambda *given: shared.append(len(given[0])) or run(*given))
    together = await outcome("together")
    assert sum(shared) > 500
    monkeypatch.setattr(sharing, "_FEWEST_TARGETS", 1000)
    assert together == await outcome("alone")


@pytest.mark.parametrize("fields", [None, frozenset(["nis"])], ids=["the writer's fields", "others"])
async def test_a_watcher_gets_each_estimate_of_targets_that_share(store, fields):
    epochs, seen = circling(6), []
    site = await created(store, "site", ROBOT)
    async with site as fleet, aclosing(fleets.watch(fleet, fields, 0, False)) as source:
        await anext(source)
        for some in (epochs[:1], epochs[1:]):
            await fleet.submit([{**each, "target": name} for each in some for name in NAMES], None, True)
        while len(seen) < len(epochs) * len(NAMES):
            seen += map(json.loads, await anext(source))
    for name in NAMES:
        expected = [{**each, "target": name} for each in unbroken(ROBOT, epochs, fields)]
        assert [each for each in seen if each["target"] == name] == expected
