"""What is particular to JetStream. test_contract.py holds what every store must do."""

import asyncio
import json
import random
import socket
import time
from base64 import b64decode
from contextlib import AsyncExitStack
from pathlib import Path

import nats
import pytest

from navfilter.app.stores import Checkpoint, Commit, Conflict, Gone, StoreError, Uncertain, open_store
from navfilter.app.stores.jetstream import capacity, connection, layout, streams
from navfilter.app.stores.jetstream.records import Kind, Record
from tests.app.stores.relay import relay_to
from tests.app.stores.test_contract import NOW, chain, filled, header, imported, read_all
from tests.nats_servers import Nats
from tests.servers import PATIENCE

pytestmark = pytest.mark.anyio

SAMPLE = Path(__file__).with_name("samples") / "jetstream-1.json"


@pytest.fixture
def address(jetstream_address):
    return jetstream_address


@pytest.fixture
def lone(tmp_path):
    with Nats(tmp_path, 1) as running:
        yield running


@pytest.fixture
async def opened(tmp_path):
    """Opens further stores, each like another node."""
    async with AsyncExitStack() as stack:

        async def open_one(address):
            store = await open_store(address, tmp_path)
            stack.push_async_callback(store.close)
            return store

        yield open_one


@pytest.fixture
async def jetstream():
    """Opens the NATS library's own view of JetStream."""
    async with AsyncExitStack() as stack:

        async def open_one(address):
            client = await stack.enter_async_context(await nats.connect(address.split(",")))
            return client.jetstream(timeout=PATIENCE)

        yield open_one


async def message_counts(js):
    return {stream.config.name: stream.state.messages for stream in await js.streams_info()}


def noise(size):
    return random.Random(size).randbytes(size)


async def test_three_servers_keep_three_replicas_and_one_keeps_one(store, address, lone, opened, jetstream):
    await opened(lone.address)
    for where, replicas in ((address, 3), (lone.address, 1)):
        found = await (await jetstream(where)).streams_info()
        assert [stream.config.num_replicas for stream in found] == [replicas] * (layout.SHARDS + 1)


async def test_jetstream_refuses_a_writer_that_has_not_seen_the_last_commit(store, address, opened):
    session = await filled(store, chain(1))
    await (await opened(address)).append(session.log, Commit(1, 2, NOW, b"theirs\n"))
    with pytest.raises(Conflict):
        await store.append(session.log, Commit(1, 2, NOW, b"ours\n"))
    assert [commit.epochs for commit in await read_all(store, session.log, 1)] == [b"theirs\n"]


async def test_a_node_that_missed_a_deletion_cannot_write(store, address, opened):
    old = await filled(store, chain(1))
    other = await opened(address)
    await other.delete(old)
    new = await filled(other, chain(1))
    with pytest.raises(Gone):
        await store.append(old.log, chain(1, 2)[-1])
    assert await read_all(store, new.log) == chain(1)


async def test_a_new_node_finds_any_position_among_other_sessions(store, address, opened):
    commits = chain(*sorted(random.Random(1).sample(range(1, 200), 30)))
    sessions = [header(f"s{n}")._replace(log=f"00{n:030x}") for n in range(3)]  # all in one stream
    for session in sessions:
        await store.create(session)
    for number, commit in enumerate(commits):
        await asyncio.gather(*(store.append(each.log, commit) for each in sessions[: 1 + 2 * (number < 9)]))
    other = await opened(address)
    for after in random.Random(2).sample(range(205), 60):
        expected = [commit for commit in commits if commit.seq > after][:1]
        assert await other.read(sessions[0].log, after, 1) == expected


async def test_checkpoints_are_found_across_wide_gaps_in_seq(store):
    seqs = [7, 2**16 + 1, 2**16 + 9, 2**30, 2**53]
    session = await filled(store, chain(2**53))
    await store.keep(session.log, [Checkpoint(seq, b"%d" % seq) for seq in reversed(seqs)])
    for earlier, seq in zip([None, *seqs], seqs, strict=False):
        assert await store.checkpoint(session.log, seq) == (seq, b"%d" % seq)
        assert await store.checkpoint(session.log, seq - 1) == (earlier and (earlier, b"%d" % earlier))


async def test_what_exceeds_a_message_reads_back_and_is_deleted_whole(store, address, opened, jetstream):
    session = header()._replace(model=noise(1_100_000))
    commits = [Commit(0, 1, NOW, b"{}\n"), Commit(1, 2, NOW, noise(2_500_000)), Commit(2, 3, NOW, b"{}\n")]
    await imported(store, session, commits)
    await store.keep(session.log, [Checkpoint(2, noise(1_200_000))])
    other = await opened(address)
    assert await other.page("ann", "", 5) == [session]
    assert await read_all(other, session.log) == commits
    assert await other.checkpoint(session.log, 3) == (2, noise(1_200_000))
    await other.delete(session)
    await store.keep(session.log, [Checkpoint(3, b"late")])
    await store._directory.do_chores(time.time_ns() + 61 * 10**9)
    assert sum((await message_counts(await jetstream(address))).values()) == 0


async def test_an_import_that_dies_halfway_never_shows_and_is_cleared_away(store, address, jetstream):
    def dying():
        yield from chain(1, 2)
        raise asyncio.CancelledError

    kept, js = await imported(store, header("kept"), chain(1)), await jetstream(address)
    before = await message_counts(js)
    with pytest.raises(asyncio.CancelledError):
        await imported(store, header(), dying())
    assert await store.page("ann", "", 5) == [kept]
    await store._directory.do_chores(time.time_ns())
    assert await message_counts(js) != before  # for all that another node knows, it is still running
    await store._directory.do_chores(time.time_ns() + 3601 * 10**9)
    assert await message_counts(js) == before


async def test_a_long_list_shows_this_nodes_changes_at_once(store, monkeypatch):
    monkeypatch.setattr("app.stores.jetstream.directory._LONG_LIST", 2)
    sessions = [await store.create(header(id)) for id in "abd"]
    assert await store.count("ann") == 3
    added = await store.create(header("c"))
    await store.create(header("d"))
    await store.delete(sessions[0])
    assert await store.page("ann", "", 9) == [sessions[1], added, sessions[2]]
    assert await store.count("ann") == 3


@pytest.mark.parametrize("lost", ["requests", "replies"])
async def test_a_commit_that_goes_unanswered_is_stored_once(lone, opened, monkeypatch, lost):
    direct = await opened(lone.address)
    async with relay_to(lone.servers[0]) as relay:
        store = await opened(relay.address)
        session = await filled(store, chain(1))
        monkeypatch.setattr(streams, "_ANSWER_SECONDS", 0.3)
        relay.losing.add(lost)
        appending = asyncio.create_task(store.append(session.log, chain(1, 2)[-1]))
        await relay.lost.wait()
        assert await direct.head(session.log) == (2 if lost == "replies" else 1)
        relay.losing.clear()
        await appending
        await store.append(session.log, chain(1, 2, 3)[-1])
        assert await read_all(direct, session.log) == chain(1, 2, 3)


async def test_a_long_outage_says_whether_a_commit_may_have_landed(lone, opened, monkeypatch):
    async with relay_to(lone.servers[0]) as relay:
        store = await opened(relay.address)
        session = await filled(store, chain(1))
        monkeypatch.setattr(streams, "_ANSWER_SECONDS", 0.1)
        monkeypatch.setattr(streams, "PATIENCE", 0.2)
        relay.losing.add("replies")
        with pytest.raises(Uncertain, match="did not answer"):
            await store.append(session.log, chain(1, 2)[-1])
        for asking in (store.head(session.log), store.check()):
            with pytest.raises(StoreError) as refusal:
                await asking
            assert refusal.value.code == "store_unavailable"


@pytest.mark.parametrize("how", ["dropped", "sent away"])
async def test_a_follower_catches_up_when_its_connection_is_back(lone, opened, monkeypatch, how):
    monkeypatch.setattr("app.stores.jetstream.news._SETTLE_SECONDS", 2 * PATIENCE)
    writer, news = await opened(lone.address), asyncio.Event()
    session = await writer.create(header())
    async with relay_to(lone.servers[0]) as relay:
        store = await opened(relay.address)
        async with store.follow(session.log, news.set):
            relay.mend() if how == "dropped" else relay.tell_client(b"-ERR 'Slow Consumer'\r\n")
            await asyncio.wait_for(news.wait(), PATIENCE)
            assert await store.head(session.log) == 0
            news.clear()
            await writer.append(session.log, chain(1)[0])
            await asyncio.wait_for(news.wait(), PATIENCE)


async def test_a_full_jetstream_refuses_the_commit_until_a_session_is_deleted(tmp_path, opened):
    with Nats(tmp_path, 1, "jetstream { max_file_store: 30KB }") as small:
        store = await opened(small.address)
        session = await store.create(header())
        commits = [Commit(n, n + 1, NOW, noise(10_000)) for n in range(6)]
        with pytest.raises(StoreError, match="no room") as refusal:  # noqa: PT012
            for commit in commits:
                await store.append(session.log, commit)
        assert refusal.value.code == "storage_full"
        assert await read_all(store, session.log) == commits[: commit.after] != []
        with pytest.raises(StoreError, match="no room"):  # noqa: PT012
            for number in range(2000):
                await store.create(header(f"crumb-{number}"))
        await store.delete(session)
        assert await store.head((await filled(store, commits[:1])).log) == 1


async def test_a_password_is_used_and_never_shown(tmp_path, opened, caplog):
    with Nats(tmp_path, 1, 'jetstream {}\nauthorization { user: nav, password: "p@ss,word" }') as guarded:
        await (await opened(guarded.address.replace("//", "//nav:p%40ss%2Cword@"))).check()
        with pytest.raises(StoreError, match="Authorization") as refusal:
            await opened(guarded.address.replace("//", "//nav:hunter2@"))
    assert "hunter2" not in f"{refusal.value} {caplog.text}"


@pytest.mark.parametrize(
    "address", ["127.0.0.1:4222", "http://u:hunter2@127.0.0.1", "nats://", "nats://u:hunter2", " , "]
)
def test_an_address_of_another_form_is_refused(address):
    with pytest.raises(StoreError, match="nats://HOST:PORT") as refusal:
        connection.parse(address)
    assert "hunter2" not in str(refusal.value)


async def test_a_start_without_nats_says_where_it_looked(opened, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE", 0.2)
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        address = f"nats://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(StoreError, match=f"cannot connect to NATS at {address}"):
            await opened(address)


async def test_a_newer_format_is_refused_untouched(lone, opened, jetstream):
    js = await jetstream(lone.address)
    await js.add_stream(name="NAVFILTER_DIRECTORY", subjects=["x"], metadata={"navfilter_format": "3"})
    before = [(each.config, each.state) for each in await js.streams_info()]
    with pytest.raises(StoreError, match=r"format 3.*upgrade") as refusal:
        await opened(lone.address)
    assert refusal.value.code == "newer_format"
    assert [(each.config, each.state) for each in await js.streams_info()] == before


@pytest.mark.parametrize("name", ["NAVFILTER_LOGS_3", "NAVFILTER_DIRECTORY"])
async def test_a_lost_stream_is_not_replaced_by_an_empty_one(lone, opened, jetstream, name):
    await (await opened(lone.address)).create(header())
    await (await jetstream(lone.address)).delete_stream(name)
    with pytest.raises(StoreError, match=f"{name} is missing"):
        await opened(lone.address)


@pytest.mark.parametrize("code", ["newer_format", "damaged_log"])
async def test_an_unreadable_commit_is_reported_and_never_written_over(
    store, address, jetstream, monkeypatch, code
):
    session = await filled(store, chain(1))
    with monkeypatch.context() as patch:
        patch.setattr("app.stores.jetstream.records.VERSION", 3)
        data = Record(Kind.COMMIT, after=1, seq=2, edition=1).encode()
    for attempts_left in range(50, -1, -1):
        js = await jetstream(address)
        # A server that another test has restarted is still joining.
        try:
            await js.publish(
                layout.log_subject(session.log, "commits"), data if code == "newer_format" else data[1:]
            )
            break
        except nats.js.errors.NoStreamResponseError:
            assert attempts_left
            await asyncio.sleep(0.2)
    before = await message_counts(js)
    for asking in (store.head(session.log), store.append(session.log, chain(1, 2)[-1])):
        with pytest.raises(StoreError) as refusal:
            await asking
        assert refusal.value.code == code
    assert await message_counts(js) == before


async def test_the_stored_sample_of_format_1_opens(lone, opened, jetstream):
    """The sample is never written again. A later format adds a sample of its own."""
    sample, js = json.loads(SAMPLE.read_text()), await jetstream(lone.address)
    for stream in sample["streams"]:
        await js.add_stream(nats.js.api.StreamConfig.from_response(stream["config"]))
        for subject, data in stream["messages"]:
            await js.publish(subject, b64decode(data))
    store = await opened(lone.address)
    (session,) = await store.page("ann", "", 9)
    assert (session.id, json.loads(session.model)) == ("ship.1", sample["model"])
    lines = b"".join(commit.epochs for commit in await read_all(store, session.log)).splitlines()
    assert list(map(json.loads, lines)) == sample["epochs"]
    assert (await store.checkpoint(session.log, 99)).seq == 10
    await store.append(session.log, Commit(len(lines), 99, NOW, b"{}\n"))
    assert await store.head(session.log) == 99


async def test_a_cluster_is_kept_below_the_limit_at_which_its_servers_would_stop(tmp_path, opened):
    with Nats(tmp_path, 3, "jetstream { max_file_store: 4MB }\ncluster { name: small }") as small:
        store = await opened(small.address)
        await store._capacity._known.wait()
        session = await store.create(header())
        with pytest.raises(StoreError, match="no room"):  # noqa: PT012
            for n in range(100):
                await store.append(session.log, Commit(n, n + 1, NOW, noise(100_000)))
        with pytest.raises(StoreError, match="no room"):
            await store.check()
        assert (await store.head(session.log), 2e6 < await store.used() < 3e6) == (n, True)
        await store.delete(session)
        await store.check()
        assert await store.used() < 1e4


async def test_servers_that_grant_no_reservation_are_not_taken_for_full(monkeypatch):
    async def peer_offline(*_):
        return {"error": {"err_code": 10005}}

    monkeypatch.setattr(streams.Stream, "call", peer_offline)
    assert await capacity.Capacity(None, [])._search() is None
