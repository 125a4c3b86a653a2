"""Kills, signals, a disk that takes no more, and backups, on real processes."""

import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import httpx
import pytest
from websockets.exceptions import ConnectionClosed

from navfilter.app.cli import main
from navfilter.app.client import Client
from tests.app.talk import ROBOT, circling, socket_to, unbroken
from tests.servers import PATIENCE, environment, wait_until

NAVFILTER = [sys.executable, "-c", "import sys; from navfilter.app.cli import main; sys.exit(main())"]


def test_a_stream_and_a_watcher_go_on_bit_for_bit_through_sigkill_and_sigterm(start_server):
    server, model = start_server(), {**ROBOT, "late": 1, "outliers": {"policy": "reject"}}
    epochs = [{"t": e["t"] - 0.25 * (e["seq"] % 7 == 0), "ranges": e["ranges"]} for e in circling(4000)]
    client = Client(server.url, retry_for=PATIENCE)
    client.create(model, "robot")
    watcher = client.watch("robot", after=0, fields=["state"])
    answered, watched = [], []
    with client.stream("robot") as stream:
        for reply in stream.pipeline(epochs):
            answered.append(reply)
            if how := {600: signal.SIGKILL, 2700: signal.SIGTERM}.get(len(answered)):
                watched.append(next(watcher))
                assert server.stop(how) == (0 if how == signal.SIGTERM else -how)
                server.start()
                assert client.get("robot")["seq"] >= len(answered)
    watched += [next(watcher) for _ in epochs[2:]]
    watcher.close()
    assert answered == unbroken(model, epochs) == client.estimates("robot")
    assert watched == unbroken(model, epochs, ["state"])
    assert "Traceback" not in server.log()


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_disk_that_takes_no_more_refuses_epochs_and_loses_none(start_server):
    import resource

    server, epochs = start_server(), circling(30)
    expected, client = unbroken(ROBOT, epochs), Client(server.url, retry_for=PATIENCE)
    client.create(ROBOT, "robot")
    client.post("robot", epochs[:10])
    size = (server.data / "navfilter.db-wal").stat().st_size
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, -1))

    response = server.http.post("/v1/sessions/robot/epochs", json=epochs[10:])
    assert response.status_code in (503, 507)
    assert "disk" in response.json()["message"]
    assert client.estimates("robot") == expected[:10]
    with socket_to(server, "robot", "stream?halt=true") as halting:
        assert "disk" in halting.ask(epochs[10])["message"]
        with pytest.raises(ConnectionClosed, match="1013"):
            halting.receive()
    with socket_to(server, "robot") as socket:
        assert socket.ask(epochs[10])["seq"] == 11
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        assert socket.ask(epochs[10:]) == expected[10:]
    assert server.log().count("a commit failed") == 1


def test_a_backup_of_a_running_server_restores_even_with_damaged_checkpoints(
    server, new_session, start_server, tmp_path
):
    id, epochs = new_session(ROBOT), circling(1500)
    with Client(server.url).stream(id) as stream:
        for reply in stream.pipeline(epochs):
            if reply["seq"] == 1200:
                assert main(["backup", str(tmp_path), "--data", str(server.data)]) == 0
    with closing(sqlite3.connect(tmp_path / "navfilter.db")) as database, database:
        assert database.execute("UPDATE checkpoints SET state = substr(state, 1, 99)").rowcount
    restored = start_server(data=tmp_path)
    with Client(restored.url).stream(id) as stream:
        assert stream.seq >= 1200
        replies = list(stream.pipeline(epochs[1100:]))
    assert [{**reply, "duplicate": True} for reply in replies] == [
        {**estimate, "duplicate": True} for estimate in unbroken(ROBOT, epochs)[1100:]
    ]
    assert "rebuilding from the log" in restored.log()


def test_a_second_process_on_the_same_folder_or_port_is_refused(server, capsys):
    command = [*NAVFILTER, "serve", "--port", "0", "--data", str(server.data)]
    second = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=PATIENCE)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert "another navfilter process" in second.stderr
    assert main(["serve", "--port", str(server.port)]) == 1
    assert "--port" in capsys.readouterr().err


def test_the_demo_prints_the_ship_and_serves_until_it_is_interrupted(tmp_path):
    with (tmp_path / "out").open("wb") as out:
        demo = subprocess.Popen(
            [*NAVFILTER, "demo", "--port", "0"], env=environment(), stdout=out, cwd=tmp_path
        )
    try:
        printed = (tmp_path / "out").read_text
        url = wait_until(lambda: re.search(r"console is at (\S+)", printed()) or demo.poll() is not None)[1]
        assert "15781.273   10175.278" in printed()
        assert httpx.get(f"{url}v1/sessions/ship", trust_env=False).json()["seq"] == 19
        demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0
    finally:
        demo.kill()
    assert [file.name for file in tmp_path.iterdir()] == ["out"]
