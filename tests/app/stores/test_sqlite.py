"""What is particular to the embedded store."""

import asyncio
import os
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from navfilter.app.stores import Commit, Header, StoreError, open_store, sqlite_writer
from navfilter.app.stores.sqlite_file import back_up
from tests.app.stores.test_contract import imported
from tests.servers import PATIENCE

pytestmark = pytest.mark.anyio

HEADER = Header("ann", "boat", "0" * 32, b"{}", 1)


@pytest.fixture
def address():
    return None


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "navfilter.db")) as database, database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("quick_sync", [0, 1e9], ids=["slow disk", "fast disk"])
async def test_waiting_appends_share_one_synced_transaction(store, monkeypatch, quick_sync):
    monkeypatch.setattr(sqlite_writer, "_QUICK_SYNC", quick_sync)
    headers = [await store.create(HEADER._replace(id=str(k), log=f"{k:032}")) for k in range(50)]
    statements = []
    store._database.set_trace_callback(statements.append)
    await asyncio.gather(*(store.append(header.log, Commit(0, 1, 1, b"{}")) for header in headers))
    assert statements.count("COMMIT") == 2  # the first found the store idle, and did not wait
    assert store._database.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL


async def test_the_event_loop_goes_on_during_a_shared_sync_even_if_the_disk_is_quick(store, monkeypatch):
    monkeypatch.setattr(sqlite_writer, "_QUICK_SYNC", 1e9)
    headers = [await store.create(HEADER._replace(id=str(k), log=f"{k:032}")) for k in range(3)]
    loop, commit, turned = asyncio.get_running_loop(), store._writer._commit, []

    def sync():
        if len(store._writer._batch) > 1:
            turn = threading.Event()
            loop.call_soon_threadsafe(turn.set)
            turned.append(turn.wait(PATIENCE))
        commit()

    monkeypatch.setattr(store._writer, "_commit", sync)
    await asyncio.gather(*(store.append(header.log, Commit(0, 1, 1, b"{}")) for header in headers))
    assert turned == [True]


async def test_a_slow_sync_does_not_hold_the_event_loop(store, monkeypatch):
    await store.create(HEADER)
    syncing, commit = threading.Event(), store._writer._commit
    monkeypatch.setattr(store._writer, "_commit", lambda: (syncing.wait(PATIENCE), commit()))
    appending = asyncio.create_task(store.append(HEADER.log, Commit(0, 1, 1, b"{}")))
    await asyncio.sleep(0.02)
    assert (appending.done(), await store.head(HEADER.log)) == (False, 0)
    syncing.set()
    await appending
    assert await store.head(HEADER.log) == 1


async def test_only_a_small_lone_append_to_a_disk_that_has_been_quick_is_synced_on_the_loop(
    store, monkeypatch
):
    async def on_the_loop(count, epochs=b"{}", seconds=0.0001):
        threads.clear()
        for _ in range(count):
            await asyncio.sleep(0)
            clock.tick, seq = seconds, await store.head(HEADER.log)
            await store.append(HEADER.log, Commit(seq, seq + 1, 1, epochs))
        return [thread is threading.current_thread() for thread in threads]

    def trace(statement):
        if statement == "COMMIT":
            threads.append(threading.current_thread())
            clock.now += clock.tick

    threads, clock = [], SimpleNamespace(now=0, tick=0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(sqlite_writer, "time", clock)
    await store.create(HEADER)
    store._database.set_trace_callback(trace)
    found = await on_the_loop(20)
    assert (found[0], found[-1]) == (False, True)
    assert await on_the_loop(1, b"x" * 10_000) == [False]
    assert await on_the_loop(2, seconds=1 / 32) == [True, False]
    assert await on_the_loop(65) == [False] * 64 + [True]


@pytest.mark.parametrize("proof", [0, 99], ids=["on the loop", "in the thread"])
async def test_an_append_whose_sync_fails_leaves_the_log_where_it_was(store, monkeypatch, proof):
    def fail():
        raise sqlite3.OperationalError("disk I/O error")

    await store.create(HEADER)
    await asyncio.sleep(0)
    with monkeypatch.context() as patch:
        patch.setattr(store._writer, "_proof", proof)
        patch.setattr(store._writer, "_commit", fail)
        with pytest.raises(StoreError, match="nothing was stored"):
            await store.append(HEADER.log, Commit(0, 5, 1, b"{}"))
    await store.append(HEADER.log, Commit(0, 1, 1, b"{}"))
    assert await store.head(HEADER.log) == 1


async def test_deleting_shrinks_the_file_even_of_format_1(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "samples/v1/navfilter.db", tmp_path)
    store = await open_store(None, tmp_path)
    await imported(store, HEADER, [Commit(k, k + 1, 1, bytes(500_000)) for k in range(20)])
    assert await store.used() > 10e6
    await store.delete(HEADER)
    await store._cleaner
    assert await store.used() < 200_000
    await store.close()


async def test_a_full_disk_is_named_and_changes_nothing(store):
    await store.create(HEADER)
    commit = Commit(0, 1, 1, b"x" * 100_000)
    store._database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreError, match="disk is full") as refused:
        await store.append(HEADER.log, commit)
    assert (refused.value.code, await store.head(HEADER.log)) == ("storage_full", 0)
    store._database.execute("PRAGMA max_page_count = 1000")
    await store.append(HEADER.log, commit)
    assert await store.read(HEADER.log, 0, 1) == [commit]


async def test_damaged_epochs_are_reported_and_not_used(store, tmp_path):
    commits = [Commit(0, 1, 1, b'{"t":1}'), Commit(1, 2, 1, b'{"t":2}')]
    await imported(store, HEADER, commits)
    sql(tmp_path, """UPDATE commits SET epochs = '{"t":3}' WHERE seq = 2""")
    assert await store.read(HEADER.log, 0, 100) == commits[:1]
    with pytest.raises(StoreError, match="epochs 2 to 2 are damaged"):
        await store.read(HEADER.log, 1, 100)


async def test_an_interrupted_deletion_is_finished_at_the_next_start(tmp_path):
    store = await open_store(None, tmp_path)
    await imported(store, HEADER, [Commit(k, k + 1, 1, b"{}") for k in range(250)])
    await store.close()
    sql(tmp_path, "UPDATE sessions SET id = NULL")
    await (await open_store(None, tmp_path)).close()
    assert sql(tmp_path, "SELECT 1 FROM commits UNION SELECT 1 FROM sessions") == []


@pytest.mark.parametrize(
    ("change", "words"), [("user_version = 3", "newer navfilter"), ("application_id = 7", "another program")]
)
async def test_a_database_that_is_not_ours_to_read_is_refused_untouched(tmp_path, change, words):
    await (await open_store(None, tmp_path)).close()
    sql(tmp_path, f"PRAGMA {change}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StoreError, match=words):
        await open_store(None, tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


async def test_a_backup_needs_a_database_and_never_replaces_one(store, tmp_path):
    await store.create(HEADER)
    assert back_up(tmp_path, tmp_path / "copy") == 1
    with pytest.raises(StoreError, match="already holds"):
        back_up(tmp_path, tmp_path / "copy")
    with pytest.raises(StoreError, match="not a data folder"):
        back_up(tmp_path / "nothing", tmp_path / "other")


async def test_a_backup_is_synced_before_it_gets_its_name_and_its_folder_after(store, tmp_path, monkeypatch):
    await store.create(HEADER)
    copy, synced = tmp_path / "copy" / "navfilter.db", []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, copy.exists())))
    back_up(tmp_path, copy.parent)
    assert synced[:2] == [(copy.stat().st_ino, False), (copy.parent.stat().st_ino, True)]
