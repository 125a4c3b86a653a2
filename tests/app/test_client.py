import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from navfilter import Model
from navfilter.app.client import AsyncClient, Client, ServiceError
from tests.app.talk import LEVEL, ROBOT, circling, unbroken
from tests.servers import PATIENCE


@pytest.fixture
def client(server):
    return Client(server.url)


def test_the_client_imports_neither_numba_nor_the_server():
    code = "import sys, navfilter; navfilter.Client; print({'numba', 'numpy', 'fastapi', 'uvicorn'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_each_request_reaches_its_route(client):
    epochs = circling(5)
    id, expected = client.create(Model.parse(ROBOT))["id"], unbroken(ROBOT, epochs)
    assert client.post(id, epochs) == expected == client.replay(ROBOT, epochs)["estimates"]
    assert client.estimates(id, after=3, fields=["nis"]) == unbroken(ROBOT, epochs, ["nis"])[3:]
    assert client.estimates(id, smooth=True) == client.replay(ROBOT, epochs, smooth=True)["estimates"]
    assert client.predict(id, 9)["t"] == 9
    assert client.import_(client.export(id), f"{id}.2")["summary"] == client.summary(id)
    client.delete(id)
    assert {id, f"{id}.2"} & {each["id"] for each in client.sessions()} == {f"{id}.2"}
    with pytest.raises(ServiceError, match="no session") as refused:
        client.get(id)
    assert refused.value.status == 404


def test_a_refusal_raises_from_send_and_is_yielded_by_pipeline(client, new_session):
    with client.stream(new_session(ROBOT)) as stream:
        with pytest.raises(ServiceError) as refused:
            stream.send({"t": 1, "ranges": {"Z": 1}})
        assert (refused.value.code, refused.value.path) == ("unknown_beacon", "ranges.Z")
        replies = list(stream.pipeline([{"t": 2}, {"t": 1}, {}, {"t": np.float32(3)}]))
    assert [reply["type"] for reply in replies] == ["estimate", "error", "error", "estimate"]


def test_replies_come_while_the_source_is_blocked_and_before_its_own_fault(client, new_session):
    answered = threading.Event()

    def sensor():
        epoch = {"t": 0, "distance": 1.0}
        yield epoch
        assert answered.wait(PATIENCE)
        for epoch["t"] in (1, 2):  # one dictionary, changed in place
            yield epoch
        raise OSError("unplugged")

    with client.stream(new_session(LEVEL)) as stream:
        replies = stream.pipeline(sensor())
        assert next(replies)["t"] == 0
        answered.set()
        assert [next(replies)["t"], next(replies)["t"]] == [1, 2]
        with pytest.raises(OSError, match="unplugged"):
            next(replies)


def test_a_stream_ends_when_its_session_is_deleted(client, new_session):
    id = new_session(LEVEL)
    with client.stream(id) as stream:
        client.delete(id)
        for _ in range(3):
            with pytest.raises(ServiceError) as refused:
                stream.send({"t": 0})
            assert refused.value.code == "not_found"


def test_an_absent_server_is_reported_at_once():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        client = Client(f"127.0.0.1:{reserved.getsockname()[1]}")
        for attempt in (client.sessions, client.stream("x").__enter__, client.watch("x").__next__):
            with pytest.raises(ServiceError, match="navfilter serve"):
                attempt()


@pytest.mark.anyio
async def test_the_async_client_streams_and_watches(server):
    client, epochs = AsyncClient(server.url), circling(2500)
    id, expected = (await client.create(ROBOT))["id"], unbroken(ROBOT, epochs, ["state"])

    async def sensor():
        for epoch in epochs[2400:]:
            yield epoch

    async with client.stream(id, fields=["state"]) as stream:
        replies = [await stream.send(epochs[0])]
        for source in (epochs[1:2400], sensor()):
            replies += [reply async for reply in stream.pipeline(source)]
        assert (await stream.send(epochs[0]))["duplicate"]
    assert replies == expected
    watcher = client.watch(id, after=2499, fields=["state"])
    assert await anext(watcher) == expected[-1]
    await watcher.aclose()
