"""Changing the model of a session or a fleet that is running."""

import json

import numpy as np
import pytest

from navfilter import Client, Model, ServiceError, Track
from tests.app.sessions.test_session import InProcess, Unreliable, feed, node
from tests.app.talk import BEACONS, ROBOT, circling, socket_to

MOVE = {"beacons": {"A": [20, -10]}}
MOVED = {**ROBOT, "beacons": BEACONS | MOVE["beacons"]}
NOISE = {"dynamics": {"q": 0.1}, "zones": {"site": [[0, 0], [100, 0], [100, 100], [0, 100]]}}
LAST = {**MOVED, "dynamics": ROBOT["dynamics"] | NOISE["dynamics"], "zones": NOISE["zones"]}


def truth(t):
    return 50 + 30 * np.array([np.cos(t / 10), np.sin(t / 10)])


def run_with_a_move():
    """Beacon A is carried away after epoch 600."""
    epochs = circling(1300)
    for epoch in epochs[600:]:
        at = truth(epoch["t"])
        epoch["ranges"]["A"] += float(np.linalg.norm(at - MOVE["beacons"]["A"]) - np.linalg.norm(at))
    track, expected = Track(ROBOT), []
    for model, some in ((ROBOT, epochs[:600]), (MOVED, epochs[600:1200]), (LAST, epochs[1200:])):
        track = track.with_model(model)
        expected += track.run(some).to_dicts()
    return epochs, expected


def test_a_patch_holds_from_the_next_epoch_and_history_stays(server, new_session):
    (epochs, expected), client, id = run_with_a_move(), Client(server.url), new_session(ROBOT)
    with client.stream(id) as stream, socket_to(server, id, "watch?after=2000&models=true") as watcher:
        answers = list(stream.pipeline(epochs[:600]))
        assert client.patch(id, MOVE)["model"] == watcher.receive()["model"] == Model.parse(MOVED).to_dict()
        answers += stream.pipeline(epochs[600:1200])
        client.patch(id, NOISE)
    copy = f"{id}-copy"
    client.import_(client.export(id), copy)
    for each in (id, copy):
        assert answers + client.post(each, epochs[1200:]) == expected == client.estimates(each)
        assert client.estimates(each, after=1100) == expected[1100:]
    assert (expected[-1]["zones"], "zones" in expected[1199]) == (["site"], False)
    smoothed = client.estimates(id, smooth=True, fields=["state"])
    errors = [
        np.sqrt(np.mean([np.square(each["state"][:2] - truth(each["t"])) for each in run]))
        for run in (smoothed, expected)
    ]
    assert (len(smoothed), errors[0] < errors[1] < 0.1) == (1300, True)
    assert server.http.get(f"/v1/sessions/{id}/estimates?format=csv").text.count("\n") == 1301
    assert [server.http.put(f"/v1/sessions/{id}", json=m).status_code for m in (ROBOT, LAST, MOVED)] == [
        200,
        200,
        409,
    ]


def test_a_fleets_patch_reaches_every_target_old_and_new(server):
    (epochs, expected), client = run_with_a_move(), Client(server.url)
    id = client.create_fleet(ROBOT)["id"]
    client.post_fleet(id, [{**epoch, "target": "old"} for epoch in epochs[:600]], fields=[])
    client.patch_fleet(id, MOVE)
    client.post_fleet(id, [{**epoch, "target": name} for epoch in epochs[600:650] for name in ("old", "new")])
    for name, wanted in (("old", expected[:650]), ("new", Track(MOVED).run(epochs[600:650]).to_dicts())):
        assert client.estimates(id, target=name) == [{**each, "target": name} for each in wanted]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"filter": "kalman"}, "filter"),
        ({"beacon": {}}, "unknown key"),
        ({"dynamics": {"q": -1}}, "q"),
        ([], "object"),
    ],
)
def test_a_patch_that_cannot_hold_names_its_cause_and_changes_nothing(server, new_session, changes, words):
    client, id = Client(server.url), new_session(ROBOT)
    with pytest.raises(ServiceError, match=words) as refused:
        client.patch(id, changes)
    assert (refused.value.status, client.get(id)["model"]) == (422, Model.parse(ROBOT).to_dict())


@pytest.mark.anyio
async def test_a_writer_on_another_node_takes_up_a_patch_with_its_next_epoch(store):
    (epochs, expected), shared = run_with_a_move(), store if store.shared else Unreliable(store)
    await node(shared).create("ann", "robot", Model.parse(ROBOT))
    async with node(shared).open("ann", "robot") as writer, node(shared).open("ann", "robot") as other:
        await writer.submit(epochs[:600], frozenset(), atomic=True)
        await other.patch(MOVE, InProcess().ensure)
        assert (
            list(map(json.loads, await writer.submit(epochs[600:1200], None, atomic=True)))
            == expected[600:1200]
        )
        await other.patch(NOISE, InProcess().ensure)
    assert await feed(node(shared), epochs[1200:]) == expected[1200:]
