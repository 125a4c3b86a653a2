"""Fleets on a real server, through its routes, sockets, clients and commands."""

import time
import uuid
from itertools import islice

import pytest
from websockets.exceptions import ConnectionClosed

from navfilter import AsyncClient, Client, ServiceError
from navfilter.app.cli import main
from tests.app.talk import LEVEL, ROBOT, bearer, circling, metric, socket_to, unbroken
from tests.servers import PATIENCE, wait_until

NAMES = ["aa:bb:cc:00:11:22", '<b>"Å\t/?&*>.', "x" * 128]
EPOCHS = [{"t": epoch["t"], "ranges": epoch["ranges"]} for epoch in circling(60)]


def of(name, items):
    return [{"target": name, **item} for item in items]


def interleaved(items, names=NAMES):
    return [{"target": name, **item} for item in items for name in names]


@pytest.fixture
def client(server):
    return Client(server.url)


@pytest.fixture
def site(client):
    return client.create_fleet(ROBOT, uuid.uuid4().hex)["id"]


def test_a_fleet_is_created_read_listed_and_deleted_apart_from_sessions(server, client, site, capsys):
    assert server.http.put(f"/v1/fleets/{site}", json=ROBOT).status_code == 200
    assert server.http.put(f"/v1/fleets/{site}", json=LEVEL).status_code == 409
    assert site not in [each["id"] for each in client.sessions()]
    client.create(LEVEL, site)
    client.post_fleet(site, interleaved(EPOCHS[:2]))
    assert [client.get_fleet(site)[key] for key in ("seq", "targets")] == [6, 3]
    assert main(["sessions", "--url", server.url]) == 0
    rows = [line.split()[1:3] for line in capsys.readouterr().out.splitlines() if line.startswith(site)]
    assert rows == [["session", "0"], ["fleet", "6"]]
    with socket_to(server, site, "watch?fields=", "fleets") as watcher:
        watcher.take(3)
        assert [main(["delete", site, "--url", server.url]) for _ in range(3)] == [0, 0, 1]
        with pytest.raises(ConnectionClosed, match="4404"):
            watcher.receive()


def test_each_target_is_answered_and_read_as_a_lone_session(server, client, site):
    expected = unbroken(ROBOT, EPOCHS)
    with socket_to(server, site, kind="fleets") as socket:
        assert socket.hello == {"type": "hello", "seq": 0, "states": ["e", "n", "ve", "vn"]}
        socket.send(*interleaved(EPOCHS[:5]), interleaved(EPOCHS[5:]))
        assert socket.take(15) + socket.receive() == interleaved(expected)
    name = NAMES[1]
    assert client.estimates(site, target=name, after=7) == of(name, expected[7:])
    assert client.estimates(site, target=name, smooth=True) == of(
        name, client.replay(ROBOT, EPOCHS, smooth=True)["estimates"]
    )
    assert client.predict(site, 7, target=name)["target"] == name
    copy = client.import_(client.export(site, target=name))["id"]
    assert (client.estimates(copy), client.summary(copy)) == (expected, client.summary(site, target=name))
    first = server.http.get(f"/v1/fleets/{site}/targets?limit=2").json()
    assert first["next"] == sorted(NAMES)[1]
    assert [{**each, "seen": 0} for each in client.targets(site)] == [
        {"target": name, "seq": 60, "seen": 0, "latest": {"target": name, **expected[-1]}}
        for name in sorted(NAMES)
    ]
    assert abs(first["targets"][0]["seen"] - time.time()) < PATIENCE
    with pytest.raises(ServiceError, match="not heard"):
        client.estimates(site, target="nobody")


def test_one_targets_bad_epoch_touches_no_other(server, client, site):
    good = interleaved(EPOCHS[:2], "ab")
    bad = [{"target": "a", "t": 0.01}, {"target": "new", "t": 1, "x": 1}, EPOCHS[0], 7]
    bad += [{"target": name, "t": 1} for name in (7, "", "x" * 129)]
    refusal = server.http.post(f"/v1/fleets/{site}/epochs", json=[*good, *bad]).json()
    assert (refusal["index"], refusal["target"], client.targets(site)) == (4, "a", [])
    with socket_to(server, site, kind="fleets") as socket:
        replies = socket.ask([*good[:2], *bad, *good[2:]])
    assert replies[:2] + replies[-2:] == interleaved(unbroken(ROBOT, EPOCHS[:2]), "ab")
    assert [(error["code"], error.get("target")) for error in replies[2:7]] == [
        ("out_of_order", "a"),
        ("unknown_key", "new"),
        ("bad_target", None),
        ("bad_epoch", None),
        ("bad_target", None),
    ]
    assert [each["target"] for each in client.targets(site)] == ["a", "b"]


def test_a_watcher_gets_the_latest_of_each_and_then_all_or_a_few(server, client, site):
    expected = unbroken(ROBOT, EPOCHS, ["state"])
    client.post_fleet(site, interleaved(EPOCHS[:10], "ab"))
    with (
        socket_to(server, site, "watch?fields=state", "fleets") as every,
        socket_to(server, site, "watch?fields=state&every=0.5", "fleets") as thin,
    ):
        assert every.take(2) == thin.take(2) == interleaved(expected[9:10], "ab")
        start = time.monotonic()
        for epoch in EPOCHS[10:]:
            client.post_fleet(site, of("a", [epoch]))
        assert every.take(50) == of("a", expected[10:])
        few = [thin.receive()]
        while few[-1]["seq"] < 60:
            few.append(thin.receive())
        assert len(few) <= 2 + (time.monotonic() - start) / 0.5
        assert few == of("a", [expected[each["seq"] - 1] for each in few])


@pytest.mark.anyio
async def test_the_async_client_numbers_each_target_and_goes_on_where_it_was(server, site):
    client, replies = AsyncClient(server.url), []
    for some in (interleaved(EPOCHS[:9]), interleaved(EPOCHS[9:])):
        async with client.stream_fleet(site) as stream:
            replies += [reply async for reply in stream.pipeline(some)]
    assert replies == interleaved(unbroken(ROBOT, EPOCHS))
    watcher = client.watch_fleet(site)
    assert [await anext(watcher) for _ in NAMES] == replies[-3:]
    await watcher.aclose()


def test_now_is_the_time_of_arrival_and_is_stored(server, client, new_session):
    id, before = new_session(LEVEL), time.time()
    epoch = {"seq": 1, "t": "now", "distance": 1}
    with socket_to(server, id) as socket:
        first, again = socket.ask(epoch), socket.ask(epoch)
        ahead = socket.ask({"t": time.time() + 5})  # as from a node whose clock is fast
        assert socket.ask({"t": "now"})["t"] == ahead["t"]
    assert before <= first["t"] <= time.time()
    assert again == {**first, "duplicate": True}
    assert client.estimates(id)[0] == first
    (reply,) = client.post_fleet(client.create_fleet(LEVEL)["id"], of("a", [epoch]))
    assert first["t"] <= reply["t"] <= time.time()


def test_keys_limits_idleness_and_a_kill(start_server):
    server = start_server(api_keys="ann:a,ann:r:read,bob:b", max_targets=3, idle_seconds=0.3)
    client, expected = Client(server.url, "a", retry_for=PATIENCE), interleaved(unbroken(ROBOT, EPOCHS))
    client.create_fleet(ROBOT, "site")
    with client.stream_fleet("site") as stream:
        assert list(stream.pipeline(interleaved(EPOCHS[:30]))) == expected[:90]
        watcher = Client(server.url, "r", retry_for=PATIENCE).watch_fleet("site")
        assert list(islice(watcher, 3)) == expected[87:90]
        with pytest.raises(ServiceError, match="NAVFILTER_MAX_TARGETS"):
            stream.send({"target": "fourth", "t": 1})
        wait_until(lambda: metric(server, "loaded_targets", headers=bearer("r")) == 0)
        server.kill()
        server.start()
        assert list(stream.pipeline(interleaved(EPOCHS[30:]))) == expected[90:]
        assert list(islice(watcher, 3)) == expected[-3:]
        watcher.close()
    for key, method, status in (
        ("b", "GET", 404),
        ("r", "PATCH", 403),
        ("r", "DELETE", 403),
        ("x", "GET", 401),
    ):
        assert server.http.request(method, "/v1/fleets/site", headers=bearer(key)).status_code == status
