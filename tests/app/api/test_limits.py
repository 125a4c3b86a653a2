"""Each limit, set low, on a server whose memory is capped."""

import http.client
import io
import json
import socket as sockets
import sys
import threading
import uuid
from contextlib import ExitStack, closing

import openpyxl
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.app.talk import LEVEL, ROBOT, circling, metric, socket_to, unbroken
from tests.servers import PATIENCE, Server, wait_until

LIMITS = {
    "max_frame_bytes": "1MiB",
    "max_body_bytes": "2MiB",
    "max_reply_bytes": "6MB",
    "max_epochs": 5000,
    "max_depth": 8,
    "max_xlsx_bytes": 100_000,
    "max_states": 40,
    "max_observations": 4,
    "max_sessions": 3,
    "max_connections": 6,
    "max_jobs": 1,
    "max_waiting_jobs": 0,
    "watcher_timeout_seconds": 0.3,
    "body_timeout_seconds": 2,
    "idle_seconds": 3,
}


def wide(states):
    identity = [[float(i == j) for j in range(states)] for i in range(states)]
    initial = {"state": [0] * states, "covariance": [[1 + cell / 3 for cell in row] for row in identity]}
    return {"dynamics": {"type": "linear", "F": identity, "Q": [0.1] * states}, "initial": initial}


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("strict"), **LIMITS)
    try:
        server.start()
        if sys.platform == "linux":
            import resource

            with open(f"/proc/{server.process.pid}/status") as status:
                used = next(int(line.split()[1]) for line in status if line.startswith("VmData")) << 10
            resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (used + (1 << 29), -1))
        yield server
    finally:
        server.close()


@pytest.fixture
def create(strict):
    ids = []

    def create(model):
        ids.append(uuid.uuid4().hex)
        assert strict.http.put(f"/v1/sessions/{ids[-1]}", json=model).status_code == 201
        return ids[-1]

    wait_until(lambda: metric(strict, "jobs") == 0 and metric(strict, "connections") == 1)
    yield create
    for id in ids:
        wait_until(lambda id=id: strict.http.delete(f"/v1/sessions/{id}").status_code == 204)


def names(response, status, limit):
    return (response.status_code, f"NAVFILTER_{limit}" in response.json()["message"]) == (status, True)


def begin(server, path, length, headers=None):
    """A POST whose body does not follow."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE)
    connection.request("POST", path, headers={"Content-Length": str(length), **(headers or {})})
    return closing(connection)


def small_window(server):
    """A connection that fills soon after its reader stops."""
    connection = sockets.socket()
    connection.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 1 << 16)
    connection.connect(("127.0.0.1", server.port))
    return {"sock": connection, "max_queue": 1}


@pytest.mark.parametrize(("path", "limit"), [("/v1/sessions", "FRAME"), ("/v1/replay", "BODY")])
def test_a_long_body_is_refused_before_it_is_sent(strict, create, path, limit):
    with begin(strict, path, 1 << 40) as connection:
        response = connection.getresponse()
        assert response.status == 413
        assert f"NAVFILTER_MAX_{limit}_BYTES" in json.load(response)["message"]


def test_a_body_of_unknown_length_is_refused_without_being_held(strict, create):
    endless = (b" " * (1 << 20) for _ in range(700))
    assert names(strict.http.post("/v1/replay", content=endless), 413, "MAX_BODY_BYTES")


def test_limits_on_a_frame_leave_the_socket_open(strict, create):
    five = {"t": 1, "ranges": circling(1)[0]["ranges"], "velocity": {"value": [0, None], "sigma": 1}}
    frames = {
        "MAX_FRAME_BYTES": " " * 1_100_000 + "{}",
        "MAX_EPOCHS": [{}] * 100_000,
        "MAX_DEPTH": "[" * 9 + "]" * 9,
        "MAX_OBSERVATIONS": five,
        "MAX_REPLY_BYTES": circling(4000),
    }
    with socket_to(strict, create(ROBOT)) as socket:
        for limit, frame in frames.items():
            assert f"NAVFILTER_{limit}" in socket.ask(frame)["message"]
        assert socket.ask(circling(1)) == unbroken(ROBOT, circling(1))


def test_a_frame_far_past_the_limit_is_not_read(strict, create):
    with socket_to(strict, create(ROBOT)) as socket:
        socket.connection.socket.sendall(b"\x81\xff" + (1 << 40).to_bytes(8) + b"mask")  # the header alone
        with pytest.raises(ConnectionClosed) as closed:
            socket.receive()
    assert closed.value.rcvd.code == 1009


def test_too_many_states_or_sessions_are_refused(strict, create):
    assert names(strict.http.post("/v1/sessions", json=wide(41)), 413, "MAX_STATES")
    ids = [create(LEVEL) for _ in range(3)]
    assert names(strict.http.post("/v1/sessions", json=LEVEL), 429, "MAX_SESSIONS")
    assert strict.http.put(f"/v1/sessions/{ids[0]}", json=LEVEL).status_code == 200


def test_heavy_jobs_keep_to_the_limits_too(strict, create):
    def replay(model, epochs):
        wait_until(lambda: metric(strict, "jobs") == 0)
        return strict.http.post("/v1/replay", json={"model": model, "epochs": epochs})

    assert names(replay(wide(41), []), 413, "MAX_STATES")
    assert names(replay(wide(40), [{"t": t} for t in range(100_000)]), 413, "MAX_REPLY_BYTES")
    assert names(replay(ROBOT, circling(8000)), 413, "MAX_REPLY_BYTES")
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    for row in [("t", "distance"), *[(1, 1)] * 3000]:
        workbook.active.append(row)
    workbook.save(file)
    files = {"model": json.dumps(LEVEL), "file": ("log.xlsx", file.getvalue())}
    assert strict.http.post("/v1/replay", files=files).status_code == 413


def test_a_full_job_queue_refuses_jobs_but_not_epochs_and_a_stalled_upload_loses_its_place(strict, create):
    id = create(LEVEL)
    with begin(strict, "/v1/replay", 100) as stalled:
        wait_until(lambda: metric(strict, "jobs") == 1)
        assert names(strict.http.post("/v1/tune", json={}), 429, "MAX_JOBS")
        assert strict.http.post(f"/v1/sessions/{id}/epochs", json=[{"t": 0}]).status_code == 200
        assert stalled.getresponse().status == 408
    assert metric(strict, "jobs") == 0


def test_connections_past_the_limit_are_refused_while_the_probes_answer(strict, create):
    id = create(LEVEL)
    with ExitStack() as stack:
        for _ in range(6):
            stack.enter_context(socket_to(strict, id, "watch"))
        with pytest.raises(InvalidStatus, match="503"), socket_to(strict, id):
            pass
        assert names(strict.http.get("/v1/sessions"), 503, "MAX_CONNECTIONS")
        assert strict.http.get("/readyz").status_code == 200


def test_a_writer_that_does_not_read_is_held_back_and_loses_nothing(strict, create):
    id, other, count = create(wide(30)), create(LEVEL), 3000  # about 50 MB of replies
    with socket_to(strict, id, **small_window(strict)) as flooded, socket_to(strict, other) as calm:
        writer = threading.Thread(target=flooded.send, args=[{"t": t} for t in range(count)])
        writer.start()
        wait_until(lambda: strict.http.get(f"/v1/sessions/{id}?fields=").json()["seq"])
        assert [calm.ask({"t": t})["seq"] for t in range(200)] == list(range(1, 201))
        assert strict.http.get(f"/v1/sessions/{id}?fields=").json()["seq"] < count
        for seq in range(1, count + 1):
            assert flooded.connection.recv(PATIENCE).startswith(f'{{"type":"estimate","seq":{seq},')
        writer.join()


def test_a_watcher_that_stops_reading_is_closed_and_can_resume(strict, create):
    id, closed_before = create(wide(30)), metric(strict, "slow_watchers_total")
    with socket_to(strict, id, "watch", **small_window(strict)) as watcher:
        with socket_to(strict, id, "stream?fields=") as writer:
            for start in range(0, 800, 200):
                assert len(writer.ask([{"t": t} for t in range(start, start + 200)])) == 200
        wait_until(lambda: metric(strict, "slow_watchers_total") > closed_before)
        seen = []
        with pytest.raises(ConnectionClosed) as closed:
            seen.extend(watcher.receive()["seq"] for _ in range(800))
    assert closed.value.rcvd.code == 1013
    assert "after=" in closed.value.rcvd.reason
    with socket_to(strict, id, f"watch?after={seen[-1]}&fields=") as watcher:
        assert seen + [each["seq"] for each in watcher.take(800 - len(seen))] == list(range(1, 801))


def test_idle_sessions_leave_memory_and_come_back(strict, create):
    epochs, held, left = circling(20), create(ROBOT), create(ROBOT)
    with socket_to(strict, held) as socket:
        socket.ask(epochs[:10])
        strict.http.post(f"/v1/sessions/{left}/epochs", json=epochs[:10])
        wait_until(lambda: metric(strict, "loaded_sessions") == 1)
        posted = strict.http.post(f"/v1/sessions/{left}/epochs", json=epochs[10:]).json()["estimates"]
        assert socket.ask(epochs[10:]) == posted == unbroken(ROBOT, epochs)[10:]
