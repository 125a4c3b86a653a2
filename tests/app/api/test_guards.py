"""What a connection may do before its key is seen, and the verdicts on clients that are slow or are cut off."""

import asyncio
import itertools
import json
import signal
import socket as sockets
import time
from contextlib import ExitStack, suppress

import pytest
from websockets.asyncio import client as aio
from websockets.exceptions import ConnectionClosed

from tests.app.api.test_limits import begin, wide
from tests.app.talk import LEVEL, bearer, metric, socket_to
from tests.servers import PATIENCE, Server, wait_until

ANN, BOB = bearer("a"), bearer("b")
SETTINGS = {
    "api_keys": "ann:a,bob:b",
    "head_timeout_seconds": 1,
    "watcher_timeout_seconds": 1,
    "max_frame_bytes": "1MiB",
    "max_pending_bytes": "100MB",
    "allowed_origins": "*",
    "max_conections": 5,
}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("guarded"), **SETTINGS)
    try:
        yield server.start()
    finally:
        server.close()


def connect(server):
    return sockets.create_connection(("127.0.0.1", server.port), PATIENCE)


def rest(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


def raw_socket(server, path):
    """A WebSocket that reads only when it is told to."""
    connection = connect(server)
    headers = (
        "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nAuthorization: Bearer a"
    )
    key = "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=="
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: x\r\n{headers}\r\n{key}\r\n\r\n".encode())
    assert connection.recv(12) == b"HTTP/1.1 101"
    return connection


@pytest.mark.parametrize(("size", "status"), [(65_000, b"200"), (66_000, b"431"), (8 << 20, b"431")])
def test_a_head_may_have_64_kib_on_any_request_of_a_connection(guarded, size, status):
    with connect(guarded) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\n\r\n")
        wait_until(lambda: b"alive" in connection.recv(1000))
        connection.sendall(b"GET /healthz HTTP/1.1\r\nConnection: close\r\nX: %b\r\n\r\n" % (b"x" * size))
        assert rest(connection).split()[1] == status


def test_connections_that_finish_no_head_are_counted_and_closed(guarded):
    with ExitStack() as stack:
        silent, partial, second = (stack.enter_context(connect(guarded)) for _ in range(3))
        partial.sendall(b"GET /healthz HTTP/1.1\r\nX: ")
        second.sendall(b"GET /healthz HTTP/1.1\r\n\r\nGET /he")
        assert metric(guarded, "connections", headers=ANN) >= 4
        assert rest(silent) == b""
        assert all(b"NAVFILTER_HEAD_TIMEOUT_SECONDS" in rest(each) for each in (partial, second))
    wait_until(lambda: metric(guarded, "connections", headers=ANN) == 1)


def test_one_owners_slow_uploads_leave_the_others_their_queue(guarded):
    with ExitStack() as stack:
        for _ in range(18):
            stack.enter_context(begin(guarded, "/v1/replay", 100, ANN))
        wait_until(lambda: metric(guarded, "jobs", headers=ANN) == 18)
        statuses = [guarded.http.post("/v1/model", json=LEVEL, headers=key).status_code for key in (ANN, BOB)]
    assert statuses == [429, 200]


def test_refusals_deletions_and_a_misspelt_variable_are_logged_but_not_without_bound(guarded):
    start = time.monotonic()
    for _ in range(60):
        guarded.http.get("/v1/sessions", headers=bearer("hunter2"))
    anywhere = {**ANN, "Origin": "https://other.example"}
    created = guarded.http.put("/v1/sessions/short-lived", json=LEVEL, headers=anywhere)
    assert (created.status_code, created.headers["access-control-allow-origin"]) == (201, "*")
    guarded.http.delete("/v1/sessions/short-lived", headers=ANN)
    log = guarded.log()
    assert 1 <= log.count("refused a request for its key") <= 7 + time.monotonic() - start
    assert '"deleted a session","owner":"ann","session":"short-lived"' in log
    assert "did you mean NAVFILTER_MAX_CONNECTIONS?" in log
    assert "hunter2" not in log


def test_a_watcher_that_reads_slowly_but_steadily_is_kept(guarded):
    guarded.http.put("/v1/sessions/steady", json=wide(30), headers=ANN)
    guarded.http.post("/v1/sessions/steady/epochs?fields=", json=[{"t": t} for t in range(900)], headers=ANN)
    with raw_socket(guarded, "/v1/sessions/steady/watch?after=0") as watcher:  # 15 MB wait for it
        for _ in range(150):  # 500 kB a second, for three times the limit
            watcher.recv(10_000, sockets.MSG_WAITALL)
            time.sleep(0.02)
        assert metric(guarded, "slow_watchers_total", headers=ANN) == 0
        wait_until(lambda: metric(guarded, "slow_watchers_total", headers=ANN) == 1)


def test_replies_that_are_not_read_have_a_cap_and_hold_up_no_other_owner(guarded):
    frame = json.dumps([{"t": 0}] * 1500).encode()  # about 28 MB of reply
    for id, key in (("one", ANN), ("two", ANN), ("one", BOB)):
        guarded.http.put(f"/v1/sessions/{id}", json=wide(30), headers=key)

    def seq(id):
        return guarded.http.get(f"/v1/sessions/{id}?fields=", headers=ANN).json()["seq"]

    with (
        raw_socket(guarded, "/v1/sessions/one/stream") as one,
        raw_socket(guarded, "/v1/sessions/two/stream") as two,
    ):
        one.sendall(b"\x81\xfe" + len(frame).to_bytes(2) + bytes(4) + frame)
        wait_until(lambda: seq("one"))
        two.sendall(b"\x81\xfe" + len(frame).to_bytes(2) + bytes(4) + frame)
        assert guarded.http.post("/v1/sessions/one/epochs?fields=", content=frame, headers=BOB).is_success
        assert seq("two") == 0
        one.close()
        wait_until(lambda: seq("two"))
    wait_until(lambda: metric(guarded, "pending_bytes", headers=ANN) == 0)


def test_a_writer_that_sends_a_frame_far_too_long_gets_1009(guarded):
    guarded.http.put("/v1/sessions/long", json=LEVEL, headers=ANN)
    with socket_to(guarded, "long", additional_headers=ANN) as socket:
        with suppress(ConnectionClosed):
            socket.send(" " * (20 << 20))
        with pytest.raises(ConnectionClosed) as closed:
            socket.receive()
    assert closed.value.rcvd.code == 1009


@pytest.mark.anyio
@pytest.mark.parametrize("plain", [False, True])
async def test_at_sigterm_a_writer_at_full_speed_and_a_watcher_get_1012(start_server, plain):
    async def write(connection):
        with suppress(ConnectionClosed):
            while True:
                await connection.send(json.dumps([{"t": 0, "distance": 1}] * 200))
                await asyncio.sleep(0)

    async def read(connection, stop_at=None):
        with suppress(ConnectionClosed):
            for count in itertools.count():
                await connection.recv()
                if count == stop_at:
                    server.process.send_signal(signal.SIGTERM)
        return connection.close_code

    server = start_server(plain_asgi=plain)
    server.http.put("/v1/sessions/busy", json=LEVEL)
    url = f"ws://127.0.0.1:{server.port}/v1/sessions/busy"
    async with (
        aio.connect(f"{url}/stream?fields=", proxy=None) as writer,
        aio.connect(f"{url}/watch?fields=", proxy=None) as watcher,
    ):
        assert await asyncio.gather(write(writer), read(writer, 20), read(watcher)) == [None, 1012, 1012]
    assert (server.process.wait(PATIENCE), "Traceback" in server.log()) == (0, False)
