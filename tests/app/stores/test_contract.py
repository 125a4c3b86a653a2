"""What every store must do."""

import asyncio
import random
import uuid

import pytest

from navfilter.app.stores import Checkpoint, Commit, Conflict, End, Gone, Header, branch, open_store

pytestmark = pytest.mark.anyio

NOW = 1_800_000_000_123_456_789


def header(id="boat", owner="ann", created=NOW):
    return Header(owner, id, uuid.uuid4().hex, b'{"name": "\xc3\xa5"}', created)


def chain(*seqs, time=NOW):
    return [
        Commit(after, seq, time + seq % 1000, b'{"seq":%d}\n' % seq)
        for after, seq in zip((0, *seqs), seqs, strict=False)
    ]


async def filled(store, commits, **names):
    session = await store.create(header(**names))
    for commit in commits:
        await store.append(session.log, commit)
    return session


async def imported(store, session, commits):
    async def fill():
        for commit in commits:
            await store.append(session.log, commit)
        assert await store.get(*session[:2]) != session

    return await store.create(session, fill)


async def read_all(store, log, after=0, size=1 << 20):
    commits = []
    while more := await store.read(log, commits[-1].seq if commits else after, size):
        commits += more
    return commits


async def test_a_new_session_reads_back_with_an_empty_log(store):
    session = header()
    assert await store.get("ann", "boat") is None
    assert await store.create(session) == session == await store.get("ann", "boat")
    assert await store.head(session.log) == 0
    assert await store.read(session.log, 0, 100) == []
    assert await store.checkpoint(session.log, 100) is None


async def test_the_first_of_several_creations_under_one_id_wins(store):
    held = await asyncio.gather(*(store.create(header()) for _ in range(5)))
    assert set(held) == {await store.get("ann", "boat")}
    assert await store.count("ann") == 1


@pytest.mark.parametrize("owners", [("ann", "bob"), ("", "a"), ("a.b", "a"), ("*", "å >")])
async def test_owners_do_not_see_each_other(store, owners):
    sessions = [await store.create(header("b.c", owner)) for owner in owners]
    for owner, session in zip(owners, sessions, strict=True):
        assert await store.page(owner, "", 10) == [session]
        assert await store.count(owner) == 1


async def test_sessions_are_paged_in_order_of_id(store):
    for id in ("b", "a.1", "C", "a", "a-1", "b_."):
        await store.create(header(id))
    assert [each.id for each in await store.page("ann", "", 3)] == ["C", "a", "a-1"]
    assert [each.id for each in await store.page("ann", "a-1", 9)] == ["a.1", "b", "b_."]


async def test_commits_are_read_from_any_position(store):
    commits = chain(1, 5, 6, 40, 2**53)
    session = await filled(store, commits)
    assert await store.head(session.log) == 2**53
    for after, first in ((0, 0), (1, 1), (3, 1), (5, 2), (39, 3), (40, 4), (2**53, 5)):
        assert await read_all(store, session.log, after) == commits[first:]


async def test_a_small_read_makes_progress_without_reading_everything(store):
    commits = chain(*range(1, 41))
    session = await filled(store, commits)
    assert 1 <= len(await store.read(session.log, 0, 1)) < 40
    assert await read_all(store, session.log, size=1) == commits


async def test_a_commit_of_several_megabytes_reads_back(store):
    commit = Commit(0, 1, NOW, b"".join(b'{"t":%d}\n' % (i * i) for i in range(200_000)))
    session = await filled(store, [commit])
    assert await store.read(session.log, 0, 1) == [commit]


@pytest.mark.parametrize("after", [0, 1, 3, 9])
async def test_a_writer_at_another_position_is_refused(store, after):
    session = await filled(store, chain(1, 4))
    with pytest.raises(Conflict):
        await store.append(session.log, Commit(after, 10, NOW, b"{}\n"))
    assert await read_all(store, session.log) == chain(1, 4)


async def test_one_of_several_racing_writers_wins_and_other_sessions_go_on(store):
    contested, quiet = await store.create(header("a")), await store.create(header("b"))
    rivals = [Commit(0, seq, NOW, b"{}\n") for seq in range(1, 6)]
    appends = [store.append(contested.log, commit) for commit in rivals]
    *outcomes, other = await asyncio.gather(
        *appends, store.append(quiet.log, rivals[0]), return_exceptions=True
    )
    assert other is None
    assert sum(isinstance(outcome, Conflict) for outcome in outcomes) == 4
    assert await read_all(store, contested.log) == [rivals[outcomes.index(None)]]


async def test_the_nearest_checkpoint_is_found(store):
    session = await filled(store, chain(10, 30))
    await store.keep(session.log, [Checkpoint(5, b"\x00five"), Checkpoint(20, b"old")])
    await store.keep(session.log, [Checkpoint(30, b"thirty")])
    await store.keep(session.log, [Checkpoint(20, b"new")])
    found = [await store.checkpoint(session.log, at_most) for at_most in (4, 5, 19, 29, 99)]
    assert found == [None, (5, b"\x00five"), (5, b"\x00five"), (20, b"new"), (30, b"thirty")]


async def test_a_session_is_created_with_its_history(store):
    session = await imported(store, header(), chain(2, 3))
    assert await imported(store, header(), chain(7)) == session
    await store.append(session.log, chain(2, 3, 4)[-1])
    assert await read_all(store, session.log) == chain(2, 3, 4)


async def test_a_deleted_session_is_gone_even_when_its_id_is_used_again(store):
    old = await filled(store, chain(1, 2))
    await store.keep(old.log, [Checkpoint(2, b"state")])
    await store.delete(old)
    assert (await store.get("ann", "boat"), await store.count("ann")) == (None, 0)
    new = await store.create(header())
    await store.delete(old)
    assert await store.get("ann", "boat") == new
    assert await store.read(old.log, 0, 100) == await store.read(new.log, 0, 100) == []
    assert await store.checkpoint(old.log, 9) is None
    with pytest.raises(Gone):
        await store.head(old.log)
    for stale in chain(1, 2, 3)[::2]:
        with pytest.raises(Gone):
            await store.append(old.log, stale)


async def test_untouched_sessions_are_found(store):
    empty = await filled(store, [], id="empty", created=10)
    old = await filled(store, chain(1, time=20), id="old", owner="bob", created=10)
    await filled(store, chain(1, time=200), id="fed", created=10)
    await filled(store, [], id="new", created=200)
    assert set(await store.untouched(100)) == {empty, old}


async def test_everything_is_there_after_reopening(address, tmp_path):
    store = await open_store(address, tmp_path)
    session = await filled(store, chain(1, 2))
    await store.keep(session.log, [Checkpoint(1, b"state")])
    await store.close()
    store = await open_store(address, tmp_path)
    await store.check()
    assert await store.get("ann", "boat") == session
    assert await store.checkpoint(session.log, 2) == (1, b"state")
    await store.append(session.log, chain(1, 2, 3)[-1])
    assert await read_all(store, session.log) == chain(1, 2, 3)
    await store.close()


async def test_a_follower_hears_of_every_other_writer(store, address, tmp_path):
    session = await store.create(header())
    news = asyncio.Event()
    async with store.follow(session.log, news.set):
        if not store.shared:
            assert not news.is_set()
            return
        other = await open_store(address, tmp_path)
        await other.append(session.log, chain(1)[0])
        await asyncio.wait_for(news.wait(), 30)
        assert await store.head(session.log) == 1
        news.clear()
        await other.delete(session)
        await asyncio.wait_for(news.wait(), 30)
        await other.close()


async def test_a_branch_is_a_log_of_its_own_that_goes_with_its_root(store):
    session = await filled(store, chain(9))
    one, other = branch(session.log, "one"), branch(session.log, "other")
    for commit in chain(1, 2):
        await store.append(one, commit)
    await store.keep(one, [Checkpoint(2, b"state")])
    with pytest.raises(Conflict):
        await store.append(one, chain(1)[0]._replace(time=1))
    assert [await store.head(log) for log in (session.log, one, other)] == [9, 2, 0]
    assert (await read_all(store, one), await store.checkpoint(session.log, 9)) == (chain(1, 2), None)
    await store.delete(session)
    assert (await read_all(store, one), await store.checkpoint(one, 9)) == ([], None)


async def test_a_new_edition_stops_a_writer_that_has_not_seen_it(store):
    first, second = chain(1, 2)
    session = await filled(store, [first])
    await store.switch(session.log, End(1, 0), 3)
    for stale in (store.append(session.log, second), store.switch(session.log, End(1, 0), 4)):
        with pytest.raises(Conflict):
            await stale
    assert (await store.end(session.log), await read_all(store, session.log)) == ((1, 3), [first])
    await store.append(session.log, second._replace(edition=3))
    assert await read_all(store, session.log, size=1) == [first, second._replace(edition=3)]


async def test_trimming_leaves_a_base_and_gives_up_what_came_before(store):
    large = random.Random(1).randbytes(1_100_000)  # more than one of JetStream's messages
    commits = [commit._replace(epochs=large) for commit in chain(10, 20, 30, 40)]
    session = await store.create(header())
    for commit in commits:
        await store.append(session.log, commit)
        await store.keep(session.log, [Checkpoint(commit.seq - 5, b"state")])
    assert await store.used("ann") == pytest.approx(4 * len(large), rel=0.05)
    for seq in (20, 30, 20):
        await store.trim(session.log, Checkpoint(seq, large[seq:]))
    assert await store.base(session.log) == (30, large[30:])
    assert await read_all(store, session.log) == commits[2:]
    assert (await store.checkpoint(session.log, 24), await store.checkpoint(session.log, 40)) == (
        None,
        (35, b"state"),
    )
    assert (await store.used("ann"), await store.used("bob")) == pytest.approx((3 * len(large), 0), rel=0.05)
    await store.forget(session.log)
    assert (await store.checkpoint(session.log, 40), (await store.base(session.log)).seq) == (None, 30)
