"""Logs and checkpoints that another revision of the estimator wrote."""

import asyncio
import json

import pytest

from navfilter import Model, Track
from navfilter.app.client import Client
from navfilter.app.sessions import history
from navfilter.app.stores import Checkpoint, Commit, Header, open_store
from navfilter.filters.revision import REVISION, revision_of
from tests.app.sessions.test_session import feed, node
from tests.app.talk import ROBOT, circling, unbroken

EPOCHS = circling(1500)


async def written_earlier(store, owner, epochs):
    header = Header(owner, "robot", "1" * 32, json.dumps(Model.parse(ROBOT).to_dict()).encode(), 1)
    await store.create(header)
    await store.append(header.log, Commit(0, epochs[-1]["seq"], 1, history.as_lines(epochs)))
    return header.log


@pytest.mark.anyio
async def test_a_checkpoint_of_another_revision_is_not_continued(tmp_path, monkeypatch):
    store, other = await open_store(None, tmp_path), Track(ROBOT)
    log = await written_earlier(store, "ann", EPOCHS[:-1])
    other.run(EPOCHS[:1490:2])  # as an estimator with other results would have left it
    old = other.snapshot()
    assert revision_of(old) == REVISION
    await store.keep(log, [Checkpoint(1490, old)])
    monkeypatch.setattr(history, "revision_of", lambda state: REVISION + 1 if state == old else REVISION)
    expected = unbroken(ROBOT, EPOCHS)
    assert await feed(node(store), EPOCHS[-3:]) == [
        *({**estimate, "duplicate": True} for estimate in expected[-3:-1]),
        expected[-1],
    ]
    await store.close()


def test_stored_epochs_that_this_release_refuses_leave_the_session_readable(start_server, tmp_path):
    stored = EPOCHS[:20]
    stored[5] = {**stored[5], "ranges": {"A": {"value": 90, "sigma": 0}}}
    stored[9] = {**stored[9], "t": 1e300}

    async def write():
        store = await open_store(None, tmp_path)
        await written_earlier(store, "local", stored)
        await store.close()

    asyncio.run(write())
    server = start_server(data=tmp_path)
    client = Client(server.url)
    expected = unbroken(ROBOT, [*stored[:5], {"seq": 6, "t": 0.6}, *stored[6:9], *EPOCHS[10:21]])
    assert client.post("robot", EPOCHS[20:21]) == expected[-1:]
    client.import_(client.export("robot"), "copy")
    assert client.estimates("robot") == client.estimates("copy") == expected
    assert client.estimates("robot", after=9) == expected[9:]
    assert [each["seq"] for each in client.estimates("robot", smooth=True)] == [e["seq"] for e in expected]
    assert server.http.get("/v1/sessions/robot/estimates?format=csv").text.count("\n") == 1 + len(expected)
    assert "refuses the stored epoch 6" in server.log()
