"""Real nodes on a real cluster."""

import os
import re
import shutil
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
from websockets.exceptions import ConnectionClosed

from navfilter.app.cli import main
from navfilter.app.client import Client
from tests.app.talk import LEVEL, ROBOT, circling, metric, socket_to, unbroken
from tests.nats_servers import proxy_for
from tests.servers import PATIENCE, Server, wait_until


@pytest.fixture(scope="module")
def nodes(cluster, tmp_path_factory):
    pair = [Server(tmp_path_factory.mktemp("node"), store=cluster.address) for _ in range(2)]
    try:
        with ThreadPoolExecutor() as together:
            yield list(together.map(Server.start, pair))
    finally:
        for node in pair:
            node.close()


def create(node, model):
    id = uuid.uuid4().hex
    assert node.http.put(f"/v1/sessions/{id}", json=model).status_code == 201
    return id


def post(node, id, epochs):
    return node.http.post(f"/v1/sessions/{id}/epochs", json=epochs).json()["estimates"]


def test_nodes_take_turns_on_a_session_and_keep_nothing(nodes):
    id, epochs, answers = create(nodes[0], ROBOT), circling(1500), []
    for turn, (start, end) in enumerate(pairwise([0, 1, 2, 3, 1300, 1301, 1500])):
        answers += post(nodes[turn % 2], id, epochs[start:end])
    assert answers == unbroken(ROBOT, epochs)
    assert post(nodes[0], id, [epochs[700]]) == [{**answers[700], "duplicate": True}]
    assert not any(node.data.exists() for node in nodes)


def test_a_watcher_sees_what_another_node_is_fed_and_then_its_deletion(nodes):
    id, epochs = create(nodes[0], ROBOT), circling(30)
    post(nodes[0], id, epochs[:10])
    with socket_to(nodes[1], id, "watch?after=5") as watcher, socket_to(nodes[0], id) as writer:
        for epoch in epochs[10:]:
            writer.ask(epoch)
        assert watcher.take(25) == unbroken(ROBOT, epochs)[5:]
        nodes[0].http.delete(f"/v1/sessions/{id}")
        with pytest.raises(ConnectionClosed, match="4404"):
            watcher.receive()


def test_two_writers_on_two_nodes_make_one_log(nodes):
    id = create(nodes[0], LEVEL)

    def write(node):
        with socket_to(node, id) as socket:
            epochs = [{"t": 0, "distance": node.port + n / 1000} for n in range(40)]
            return [(socket.ask(epoch), epoch) for epoch in epochs]

    with ThreadPoolExecutor() as together:
        first, second = together.map(write, nodes)
    answers, epochs = zip(*sorted(first + second, key=lambda pair: pair[0]["seq"]), strict=True)
    assert list(answers) == unbroken(LEVEL, list(epochs))


def test_an_id_that_is_used_again_starts_afresh_on_every_node(nodes):
    id = create(nodes[0], ROBOT)
    with socket_to(nodes[1], id) as stale:
        stale.ask(circling(2)[0])
        nodes[0].http.delete(f"/v1/sessions/{id}")
        assert nodes[0].http.put(f"/v1/sessions/{id}", json=LEVEL).status_code == 201
        assert stale.ask(circling(2)[1])["code"] == "not_found"
    epochs = [{"t": 0, "distance": 5}]
    assert post(nodes[1], id, epochs) == unbroken(LEVEL, epochs)


def test_a_session_moves_between_the_two_stores_bit_for_bit(server, nodes):
    id, epochs = create(server, ROBOT), circling(900)
    answers = post(server, id, epochs[:600])
    for source, target, more in ((server, nodes[0], epochs[600:800]), (nodes[1], server, epochs[800:])):
        export = source.http.get(f"/v1/sessions/{id}/export").content
        source.http.delete(f"/v1/sessions/{id}")
        assert target.http.post("/v1/sessions/import", content=export).status_code == 201
        assert target.http.get(f"/v1/sessions/{id}/export").content == export
        answers += post(target, id, more)
        assert target.http.get(f"/v1/sessions/{id}/estimates").json()["estimates"] == answers
    assert answers == unbroken(ROBOT, epochs)


def test_a_writer_and_a_watcher_outlast_the_nats_leader(cluster, nodes):
    ids, epochs = [create(nodes[0], ROBOT) for _ in range(8)], circling(6)
    for id in ids:
        post(nodes[0], id, epochs[:3])
    leader = cluster.leader()
    with socket_to(nodes[1], ids[0], "watch?after=0") as watcher:
        leader.kill()
        try:
            for id in ids:
                with Client(nodes[0].url, retry_for=PATIENCE).stream(id) as stream:
                    assert (
                        list(map(stream.send, epochs[3:]))[-1]["state"]
                        == unbroken(ROBOT, epochs)[-1]["state"]
                    )
            assert watcher.take(6) == unbroken(ROBOT, epochs)
        finally:
            cluster.start(leader)


@pytest.mark.skipif(not shutil.which("haproxy"), reason="HAProxy is not installed")
def test_the_shipped_proxy_passes_sockets_with_their_origin(nodes):
    id, epochs = create(nodes[0], ROBOT), circling(2)
    with proxy_for(nodes) as url:
        proxy = urlsplit(url)
        with socket_to(proxy, id, "watch", origin=url) as watcher, socket_to(proxy, id, origin=url) as writer:
            assert writer.ask(epochs) == watcher.take(2) == unbroken(ROBOT, epochs)


def test_workers_need_the_cluster_store(capsys):
    assert main(["serve", "--workers", "2"]) == 1
    assert "--store nats://" in capsys.readouterr().err


def test_workers_share_a_port_and_are_replaced_and_stop_together(cluster, start_server):
    node = start_server(store=cluster.address, workers=2)

    def started(count):
        wait_until(lambda: node.log().count('"ready"') == count, "the workers")
        return [int(pid) for pid in re.findall(r'"started a worker","pid":(\d+)', node.log())]

    first, _ = started(2)
    id, epochs = create(node, ROBOT), circling(20)
    for epoch in epochs[:10]:
        with socket_to(node, id) as socket:
            socket.ask(epoch)
    os.kill(first, signal.SIGKILL)
    _, *living = started(3)
    assert post(node, id, epochs[10:]) == unbroken(ROBOT, epochs)[10:]
    assert metric(node, "epochs_total") == 20
    assert node.stop() == 0
    for pid in living:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
