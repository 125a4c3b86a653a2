import json
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from navfilter.app.cli import main
from navfilter.app.examples import EXAMPLES
from tests.app.formats import room

SHIP, GNSS = EXAMPLES["ship"], EXAMPLES["gnss"]


@pytest.fixture
def feed(server, capsys, monkeypatch, tmp_path):
    """Feeds a file, or bytes on standard input. Returns the estimates and the messages."""

    def feed(example, data, *options, status=0, url=server.url):
        (tmp_path / "stdin").write_bytes(data if isinstance(data, bytes) else b"")
        capsys.readouterr()
        with open(tmp_path / "stdin") as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            file = "-" if isinstance(data, bytes) else str(data)
            assert main(["feed", str(example.model_file), file, "--url", url, *options]) == status
        printed = capsys.readouterr()
        return [json.loads(line) for line in printed.out.splitlines()], printed.err

    return feed


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("name", ["ship", "temperature", "uwb", "gnss"])
def test_feed_gives_what_replay_gives(feed, capsys, monkeypatch, name, piped):
    monkeypatch.setattr("navfilter.app.formats.live._PAUSE", 60)
    example = EXAMPLES[name]
    main(["replay", str(example.model_file), str(example.data_file), "--format", "json"])
    expected = json.loads(capsys.readouterr().out)["estimates"]
    assert feed(example, example.data_file.read_bytes() if piped else example.data_file)[0] == expected


def test_a_file_fed_again_is_counted_once_and_a_later_one_follows_on(feed, tmp_path):
    header, *rows = SHIP.data_file.read_text().splitlines(keepends=True)
    for part, seqs, repeated in ((rows[:5], (1, 5), 0), (rows[:9], (1, 9), 5), (rows[9:], (10, 19), 0)):
        (path := tmp_path / "part.csv").write_text(header + "".join(part))
        estimates, _ = feed(SHIP, path, "--session", "fed-in-parts")
        assert (estimates[0]["seq"], estimates[-1]["seq"]) == seqs
        assert sum("duplicate" in estimate for estimate in estimates) == repeated
    assert estimates[-1]["state"][:2] == pytest.approx([15781.273, 10175.278], abs=5e-4)


def test_a_bad_line_is_told_and_the_rest_go_on(feed):
    lines = b'{"t": 60}\n{"t": 61, "ranges": {"D": 1}}\n{"t": \n7\n{"t": 62}\n'
    estimates, messages = feed(SHIP, lines, status=1)
    assert [estimate["t"] for estimate in estimates] == [60, 62]
    for words in ("line 2: ranges.D", "line 3: not valid JSON", "line 4: an epoch is", "error: 3 refused"):
        assert words in messages


def test_a_named_pipe_is_live_and_may_begin_with_a_banner(feed, tmp_path):
    os.mkfifo(pipe := tmp_path / "gateway")
    threading.Thread(target=pipe.write_text, args=['gateway ready\n{"t": 60}\n'], daemon=True).start()
    estimates, messages = feed(SHIP, pipe, status=1)
    assert [estimate["t"] for estimate in estimates] == [60]
    assert "gateway, line 1: not valid JSON" in messages


def test_a_bad_file_makes_no_session(feed, server):
    feed(SHIP, GNSS.data_file, "--session", "never-made", status=1)
    assert server.http.get("/v1/sessions/never-made").status_code == 404


def test_speed_paces_the_epochs(feed):
    start = time.monotonic()
    assert feed(SHIP, SHIP.data_file, "--speed", "3600", "--quiet")[0] == []
    assert time.monotonic() - start >= 18 * 60 / 3600


def test_a_key_is_sent(feed, start_server, monkeypatch):
    secret = "a-long-secret-for-the-test"
    url = start_server(api_keys=f"pilot:{secret}").url
    assert "key" in feed(SHIP, SHIP.data_file, url=url, status=1)[1]
    monkeypatch.setenv("NAVFILTER_API_KEY", secret)
    estimates, messages = feed(SHIP, SHIP.data_file, url=url)
    assert len(estimates) == 19
    assert secret not in messages


def test_a_receiver_is_answered_while_its_pipe_stays_open(server):
    command = [
        sys.executable,
        "-c",
        "from navfilter.app.cli import main; exit(main())",
        "feed",
        str(GNSS.model_file),
        "-",
    ]
    sentences = GNSS.data_file.read_bytes().splitlines(keepends=True)
    environment = os.environ | {"NAVFILTER_URL": server.url}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:
        for second in range(2):
            process.stdin.write(b"".join(sentences[3 * second : 3 * second + 3]))
            process.stdin.flush()
            assert json.loads(process.stdout.readline())["t"] == 1749945510 + second
    assert process.returncode == 0


@pytest.fixture
def site(tmp_path):
    """A model, and a log of two tags with no times."""
    (tmp_path / "site.json").write_text(json.dumps(room.model("0123")))
    rows = (
        room.at_range(k, None, room.walk(seed=tag)[1][k], tag) + "\n" for k in range(30) for tag in (0, 1)
    )
    (tmp_path / "site.log").write_text("".join(rows))
    return SimpleNamespace(model_file=tmp_path / "site.json"), tmp_path / "site.log"


@pytest.mark.parametrize("piped", [False, True])
def test_several_targets_go_to_a_fleet_and_get_what_replay_gives(feed, site, capsys, piped):
    model, log = site
    main(["replay", str(model.model_file), str(log), "--rate", "10", "--format", "json"])
    expected = json.loads(capsys.readouterr().out)["targets"]
    estimates, messages = feed(model, log.read_bytes() if piped else log, "--rate", "10")
    assert "Feeding fleet" in messages
    for name, answer in expected.items():
        assert [e for e in estimates if e["target"] == name] == [
            e | {"target": name} for e in answer["estimates"]
        ]


def test_a_fleet_fed_again_counts_each_epoch_once_and_a_session_takes_one_target(feed, site):
    model, log = site
    feed(model, log, "--rate", "10", "--fleet", "fed-twice", "--only", "1")
    assert (
        "60 epochs answered, of which 30 were there"
        in feed(model, log, "--rate", "10", "--fleet", "fed-twice")[1]
    )
    assert "give --fleet" in feed(model, log, "--rate", "10", "--session", "one", status=1)[1]
    estimates, messages = feed(model, log.read_bytes(), "--rate", "10", "--session", "one")
    assert (len(estimates), "'1' and any others are left out" in messages) == (30, True)
    assert "--rate" in feed(model, log.read_bytes(), "--fleet", "untimed", status=1)[1]
