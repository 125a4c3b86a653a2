"""The session layer over a store that fails, and that other nodes share."""

import asyncio
import json
import time
from contextlib import aclosing, asynccontextmanager

import pytest

from navfilter import FilterError, Model
from navfilter.app.sessions import Sessions
from navfilter.app.settings import Settings
from navfilter.app.stores import Checkpoint, Gone, StoreError, Uncertain, open_store
from tests.app.talk import LEVEL, ROBOT, circling, unbroken

pytestmark = pytest.mark.anyio

EPOCHS = circling(6000)


class Unreliable:
    """A real store that passes for a shared one. Each of `faults` takes the place of one append."""

    shared = True

    def __init__(self, store):
        self.store, self.faults, self.followers, self.bytes_read = store, [], [], 0

    def __getattr__(self, name):
        return getattr(self.store, name)

    async def append(self, log, commit):
        await (self.faults.pop(0) if self.faults else type(self.store).append)(self.store, log, commit)
        for notify in self.followers:
            notify()

    async def read(self, log, after, size):
        commits = await self.store.read(log, after, size)
        self.bytes_read += sum(len(commit.epochs) for commit in commits)
        return commits

    @asynccontextmanager
    async def follow(self, log, notify):
        self.followers.append(notify)
        yield


class InProcess:
    async def ensure(self, model):
        """The library compiles on first use by itself."""


async def refused(store, log, commit):
    raise StoreError("store_unavailable", "down")


async def lost(store, log, commit):
    raise Uncertain("timeout")


async def landed(store, log, commit):
    await store.append(log, commit)
    raise Uncertain("timeout")


@pytest.fixture
async def store(tmp_path):
    store = Unreliable(await open_store(None, tmp_path))
    await node(store).create("ann", "robot", Model.parse(ROBOT))
    yield store
    await store.close()


def node(store, **settings):
    return Sessions(store, InProcess(), Settings(**settings))


async def feed(sessions, epochs, id="robot"):
    async with sessions.open("ann", id) as session:
        return [json.loads(reply) for reply in await session.submit(epochs, None, atomic=True)]


def unnumbered(epochs):
    return [{"t": epoch["t"], "ranges": epoch["ranges"]} for epoch in epochs]


async def test_a_failed_commit_leaves_the_session_as_it_was(store):
    sessions = node(store)
    await feed(sessions, EPOCHS[:3])
    store.faults = [refused]
    with pytest.raises(StoreError, match="down"):
        await feed(sessions, EPOCHS[5:700])
    assert await feed(sessions, EPOCHS[3:9]) == unbroken(ROBOT, EPOCHS[:9])[3:]


@pytest.mark.parametrize("faults", [[landed], [lost], [lost, landed], [lost, refused]])
async def test_a_commit_of_unknown_outcome_is_applied_exactly_once(store, faults):
    sessions, store.faults = node(store), list(faults)
    replies = [await feed(sessions, unnumbered(EPOCHS[k : k + 2])) for k in (0, 2)]
    assert replies[0] + replies[1] == unbroken(ROBOT, EPOCHS[:4])


async def test_a_commit_that_lands_after_it_was_given_up_is_found_by_the_resend(store):
    sessions, delayed = node(store), []

    async def slow(store, log, commit):
        delayed.append((log, commit))
        raise Uncertain("timeout")

    store.faults = [slow] * 3
    with pytest.raises(Uncertain):
        await feed(sessions, EPOCHS[:2])
    await store.append(*delayed[0])
    replies = await feed(sessions, EPOCHS[:3])
    assert [reply.pop("duplicate", False) for reply in replies] == [True, True, False]
    assert replies == unbroken(ROBOT, EPOCHS[:3])


async def test_an_unconfirmed_commit_is_not_mistaken_for_a_rivals(store):
    async def overtaken(*_):
        await feed(node(store), unnumbered(EPOCHS[:1]))
        raise Uncertain("timeout")

    store.faults = [overtaken]
    assert [reply["seq"] for reply in await feed(node(store), unnumbered(EPOCHS[:1]))] == [2]


async def test_a_stale_writer_catches_up_before_it_answers_or_refuses(store):
    expected = unbroken(ROBOT, EPOCHS[:2001])
    async with node(store).open("ann", "robot") as stale:
        for start, stop in ((0, 5), (6, 2000)):
            await feed(node(store), EPOCHS[start:stop])
            (reply,) = await stale.submit(unnumbered([EPOCHS[stop]]), None, atomic=True)
            assert json.loads(reply) == expected[stop]
        await feed(node(store), [{"t": 3e8}])
        (reply,) = await stale.submit([{"t": 6e8}], None, atomic=True)  # too long a step from what it knew
        assert json.loads(reply)["seq"] == 2003


async def test_racing_nodes_agree_on_one_order(store):
    await node(store).create("ann", "level", Model.parse(LEVEL))

    async def writer(distance):
        sessions = node(store)
        return [(await feed(sessions, [{"t": 0, "distance": distance}], "level"))[0] for _ in range(15)]

    answers = await asyncio.gather(*map(writer, (1, 1.001, 1.002)))
    replies = sorted((reply for answer in answers for reply in answer), key=lambda reply: reply["seq"])
    assert [reply["seq"] for reply in replies] == list(range(1, 46))
    assert replies[-1]["state"] == pytest.approx([1.001], abs=1e-12)


async def test_a_watcher_follows_another_node_until_the_session_is_deleted(store):
    async with node(store).open("ann", "robot") as session, aclosing(session.watch(0)) as runs:
        for start in (0, 3):
            waiting = asyncio.ensure_future(anext(runs))
            await feed(node(store), EPOCHS[start : start + 3])
            assert (
                list(map(json.loads, (await waiting).frames(None)))
                == unbroken(ROBOT, EPOCHS[: start + 3])[start:]
            )
        await node(store).delete("ann", "robot")
        store.followers[0]()
        with pytest.raises(Gone):
            await anext(runs)


async def test_recovery_reads_only_the_end_of_the_log_and_damaged_checkpoints_are_replaced(store):
    async def recovery(seq):
        store.bytes_read = 0
        assert await feed(node(store), [EPOCHS[seq - 1]]) == expected[seq - 1 : seq]
        return store.bytes_read / len(json.dumps(EPOCHS))

    sessions, expected = node(store), unbroken(ROBOT, EPOCHS)
    for start in range(0, 5900, 100):
        await feed(sessions, EPOCHS[start : start + 100])
    assert await recovery(5901) < 0.2
    log, seq = (await store.get("ann", "robot")).log, 6000
    while checkpoint := await store.checkpoint(log, seq):
        await store.keep(log, [Checkpoint(checkpoint.seq, checkpoint.state[:-1])])
        seq = checkpoint.seq - 1
    assert await recovery(5902) > 0.8
    assert await recovery(5903) < 0.3


async def test_only_so_many_unused_sessions_stay_in_memory(store):
    sessions = node(store, max_loaded_sessions=1)
    await sessions.create("ann", "level", Model.parse(LEVEL))
    async with sessions.open("ann", "robot") as used:
        async with sessions.open("ann", "level") as first:
            pass
        async with sessions.open("ann", "level") as second, sessions.open("ann", "robot") as again:
            assert (second is first, again is used) == (False, True)


async def test_retention_deletes_only_what_is_old_and_not_open(store):
    sessions = node(store)
    for id in ("old", "open"):
        await sessions.create("ann", id, Model.parse(LEVEL))
    since = time.time_ns()
    await feed(sessions, EPOCHS[:1])
    async with sessions.open("ann", "open"):
        await sessions.expire(since)
    assert [header.id for header, _ in await sessions.page("ann", "", 9)] == ["open", "robot"]
    with pytest.raises(FilterError, match="no session"):
        await feed(sessions, [], "old")


async def test_many_readers_share_a_look_at_the_store_and_none_gets_an_old_one(store):
    looks, answered = [], asyncio.Event()

    async def slow_end(log):
        looks.append((end := await store.store.end(log)).seq)
        await answered.wait()
        return end

    async with node(store).open("ann", "robot") as session:
        store.end = slow_end
        early = asyncio.create_task(session.refresh())
        await asyncio.sleep(0)
        await feed(node(store.store), EPOCHS[:3])
        later = asyncio.gather(*(session.refresh() for _ in range(50)))
        answered.set()
        await asyncio.gather(early, later)
        assert (looks, session.seq) == ([0, 3], 3)
