"""What a server meets in a year: a disk that fills, logs that grow, a restored backup, and garbage."""

import asyncio
import gc
import shutil
import sqlite3
import subprocess
import sys
import threading
from collections import Counter
from contextlib import closing

import pytest

from navfilter import Client, Model, ServiceError
from navfilter.app import server as serving
from navfilter.app.cli import main
from navfilter.app.service import Service
from navfilter.app.sessions.pacing import Pacer
from navfilter.app.settings import Settings
from navfilter.app.stores import open_store
from tests.app.sessions.test_session import feed, node
from tests.app.talk import LEVEL, ROBOT, circling, metric, unbroken
from tests.servers import PATIENCE, wait_until

EPOCHS = circling(6000)
USER = f"""
import sys
from navfilter import Client
client, epochs = Client("127.0.0.1:" + sys.argv[1]), {EPOCHS[:60]}
model = dict({ROBOT}, initial=None)
for _ in range(int(sys.argv[2])):
    id, site = client.create(model)["id"], client.create_fleet(model)["id"]
    client.post(id, epochs[:55])
    with client.stream(id) as stream, client.stream_fleet(site) as fleet:
        list(stream.pipeline([*epochs, dict(t=0)]))
        list(fleet.pipeline(dict(epoch, target="a") for epoch in [*epochs, dict(t=0)]))
    for watcher in (client.watch(id, after=0), client.watch_fleet(site)):
        next(watcher), watcher.close()
    client.estimates(id), client.targets(site), client.export(id), client.delete(id), client.delete_fleet(site)
"""


@pytest.fixture
def small_disk(tmp_path):
    if (
        not shutil.which("mount")
        or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "x", tmp_path]).returncode
    ):
        pytest.skip("needs to mount a small file system")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(client, id):
    """Feed a new session until it is refused. Returns the refusal."""
    client.create(ROBOT, id)
    with pytest.raises(ServiceError) as refused:  # noqa: PT012
        for _ in range(1000):
            client.post(id, [{"t": 1, "ranges": EPOCHS[0]["ranges"]}] * 1000, fields=[])
    return refused.value


def test_a_full_disk_shows_and_deleting_gives_it_back(small_disk, start_server):
    def state():
        return server.http.get("/readyz").status_code, metric(server, "store_writable")

    server = start_server(data=small_disk / "data")
    client = Client(server.url)
    client.create(ROBOT, "kept")
    client.post("kept", EPOCHS[:10])
    for rival in (False, True):
        assert fill(client, "large").code == "storage_full"
        if rival:  # another program takes what the store has left free
            subprocess.run(["dd", "if=/dev/zero", f"of={small_disk}/other", "bs=4k"], capture_output=True)
            assert shutil.disk_usage(small_disk).free == 0
        assert (state(), server.http.get("/healthz").status_code) == ((503, 0), 200)
        assert metric(server, "store_bytes") > 4e6
        assert client.estimates("kept") == unbroken(ROBOT, EPOCHS[:10])
        client.delete("large")
        wait_until(lambda: state() == (200, 1))
        assert (metric(server, "store_bytes") < 2e5, shutil.disk_usage(small_disk).free > 4e6) == (True, True)
    assert client.post("kept", EPOCHS[10:20]) == unbroken(ROBOT, EPOCHS[:20])[10:]


def test_a_quota_binds_one_owner_and_any_export_imports(start_server):
    server = start_server(api_keys="ann:a,bob:b", max_owner_bytes="1MB", max_body_bytes="100kB")
    ann, bob = Client(server.url, "a"), Client(server.url, "b")
    ann.create_fleet(LEVEL, "site")
    refusal = fill(ann, "large")
    assert (refusal.status, "NAVFILTER_MAX_OWNER_BYTES" in refusal.message) == (507, True)
    export, epochs = ann.export("large"), [{"target": "a", "t": 0, "distance": 1}] * 5000
    assert 7e5 < len(export) < 1e6
    for more in (lambda: ann.post_fleet("site", epochs), lambda: ann.import_(export, "copy")):
        with pytest.raises(ServiceError, match="MAX_OWNER_BYTES"):
            more()
    assert bob.import_(export)["latest"] == ann.get("large")["latest"]
    ann.delete("large")
    assert len(ann.post_fleet("site", epochs, fields=[])) == 5000


def test_a_trimmed_session_goes_on_through_a_restart_and_an_export(start_server):
    server, model = start_server(history_days=1 / 86400), {**ROBOT, "late": 1}
    client, expected = Client(server.url), unbroken(model, EPOCHS[:1300])
    client.create(model, "robot")
    for start in range(0, 1200, 400):
        client.post("robot", EPOCHS[start : start + 400], fields=[])
    wait_until(lambda: client.get("robot").get("trimmed") == 800)
    server.kill()
    del server.settings["history_days"]
    server.start()
    client.import_(client.export("robot"), "copy")
    smoothed = client.replay(model, EPOCHS[:1300], smooth=True, fields=["state"])["estimates"]
    for id in ("robot", "copy"):
        assert client.post(id, EPOCHS[1200:1300]) == expected[1200:]
        assert client.estimates(id) == expected[800:]
        assert client.estimates(id, smooth=True)[0]["state"] == pytest.approx(smoothed[800]["state"])
    with pytest.raises(ServiceError, match="has been passed"):
        client.post("robot", EPOCHS[:1])
    with pytest.raises(ServiceError, match="up to seq 800 have been trimmed"):
        next(client.watch("robot", after=5))


def test_clients_raise_when_a_restored_backup_lacks_what_they_were_answered(start_server, tmp_path):
    server = start_server()
    client = Client(server.url, retry_for=PATIENCE)
    client.create(ROBOT, "robot")
    client.create_fleet(ROBOT, "site")
    with client.stream("robot") as stream, client.stream_fleet("site") as fleet:
        stream.send(EPOCHS[0])
        assert main(["backup", str(tmp_path), "--data", str(server.data)]) == 0
        stream.send(EPOCHS[1])
        fleet.send({**EPOCHS[0], "target": "a"})
        watcher = client.watch("robot", after=1)
        next(watcher)
        server.kill()
        server.settings["data"] = tmp_path
        server.start()
        for going_on in (
            lambda: stream.send(EPOCHS[2]),
            lambda: fleet.send({"target": "b", "t": 1}),
            watcher.__next__,
        ):
            with pytest.raises(ServiceError, match="a backup was restored") as lost:
                going_on()
            assert lost.value.code == "history_lost"
    assert client.get("robot")["seq"] == 1


@pytest.mark.anyio
@pytest.mark.parametrize("address", [None])
async def test_late_takes_less_than_twice_the_disk(store, tmp_path):
    sizes = []
    for late in (0, 5, 60, 1000):
        await node(store).create("ann", f"late-{late}", Model.parse({**ROBOT, "late": late}))
        sessions, before = node(store), await store.used("ann")
        for start in range(0, 6000, 500):
            await feed(sessions, EPOCHS[start : start + 500], f"late-{late}")
        sizes.append(await store.used("ann") - before)
    assert max(sizes) < 1.5 * sizes[0]
    with closing(sqlite3.connect(tmp_path / "navfilter.db")) as database:
        assert database.execute("SELECT count(*) FROM checkpoints WHERE session = 2").fetchone()[0] > 2


@pytest.mark.anyio
async def test_a_slice_that_turns_out_slow_does_not_hold_the_event_loop():
    pacer, released = Pacer(256), threading.Event()
    asyncio.get_running_loop().call_soon(released.set)
    assert await pacer.run(lambda: released.wait(PATIENCE), 256)
    await pacer.run(lambda: sum(range(3_000_000)), 256)
    assert pacer.width < 128


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", [("asyncio", {"use_uvloop": True})])
async def test_serving_leaves_no_garbage_that_only_a_full_collection_would_free(tmp_path, anyio_backend):
    async def use(rounds):  # from another process, whose own garbage does not count
        client = await asyncio.create_subprocess_exec(sys.executable, "-c", USER, str(port), str(rounds))
        assert await client.wait() == 0
        await asyncio.sleep(0.2)

    service = Service(Settings(port=0), await open_store(None, tmp_path))
    server, listener = serving._Server(service), serving.listen(service.settings)
    running, port = asyncio.create_task(server.serve([listener])), listener.getsockname()[1]
    await use(1)
    gc.collect()
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        await use(5)
        gc.collect()
        garbage = Counter(getattr(each, "__qualname__", type(each).__name__) for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
        server.should_exit = True
        await running
        await service.jobs.retire()
        await service.store.close()
    assert garbage.total() < 5, garbage
