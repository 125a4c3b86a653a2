"""Feeds over real sockets, a pseudo-terminal, mosquitto and gpsd."""

import itertools
import json
import os
import pty
import socket
import threading
import time
from contextlib import ExitStack

import numpy as np
import pynmea2
import pytest

from navfilter import Model, Track
from navfilter.app.cli import main
from navfilter.app.cli.feed_input import Input
from navfilter.app.examples import EXAMPLES
from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.live import Arrival
from navfilter.app.formats.options import Options
from navfilter.app.links import inbox
from navfilter.app.links.sentences import sentences
from tests.app.formats import room
from tests.nats_servers import free_ports

GNSS = EXAMPLES["gnss"]


@pytest.fixture
def model_file(tmp_path):
    def write(model):
        (tmp_path / "model.json").write_text(json.dumps(model))
        return str(tmp_path / "model.json")

    return write


@pytest.fixture
def source():
    """Opens `[MODEL] SOURCE` in this process. Returns a function that takes the next epochs."""

    def refuse(error):
        raise error

    with ExitStack() as stack:
        watchdog = threading.Timer(40, stack.close)  # a closed source ends, so a test cannot wait for ever
        watchdog.start()
        stack.callback(watchdog.cancel)

        def start(*names, height=None, **options):
            epochs = Input(names, Options(**options), height, refuse, stack).epochs(lambda target: None)
            return lambda count: [epoch for _, epoch in itertools.islice(epochs, count)]

        yield start


def ranges(epochs):
    return np.array([list(epoch["ranges"].values()) for epoch in epochs])


def test_tcp_is_opened_again_and_half_a_line_is_not_joined_to_the_next(source, model_file, capsys):
    lines = room.log(room.les).encode().splitlines(keepends=True)
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            for data in (b"".join(lines[:5]) + lines[5][:60], b"".join(lines[6:10])):
                with server.accept()[0] as client:
                    client.sendall(data)

        threading.Thread(target=serve, daemon=True).start()
        found = source(f"tcp://127.0.0.1:{server.getsockname()[1]}", height=1.0)(9)
    assert ranges(found) == pytest.approx(np.delete(room.walk(10)[1], 5, axis=0))
    assert [epoch["t"] for epoch in found] == pytest.approx([time.time()] * 9, abs=60)
    assert "closed the connection; trying again" in capsys.readouterr().err


def test_udp_takes_a_table_a_row_at_a_time(source, model_file):
    port, sender = free_ports(1)[0], socket.socket(type=socket.SOCK_DGRAM)
    take = source(model_file(room.model("0123")), f"udp://127.0.0.1:{port}")
    header, *rows = room.log(room.rostopic, 3).encode().splitlines()
    with sender:
        sender.sendto(header, ("127.0.0.1", port))
        for row, expected in zip(rows, room.walk(3)[1], strict=True):
            sender.sendto(row, ("127.0.0.1", port))
            assert ranges(take(1))[0] == pytest.approx(expected)


def test_a_serial_device_is_started_and_found_again_when_it_is_plugged_back(source, tmp_path, monkeypatch):
    monkeypatch.setattr("navfilter.app.links.sources._SILENCE", 0)
    take = source(f"serial://{tmp_path}/tag?baud=9600&send=les", height=1.0)
    for seed in range(2):
        device, port = pty.openpty()
        (tmp_path / "tag").unlink(missing_ok=True)
        (tmp_path / "tag").symlink_to(os.ttyname(port))
        assert os.read(device, 100) == b"les\r"
        os.write(device, room.log(room.les, 3, seed).encode())
        assert ranges(take(3)) == pytest.approx(room.walk(3, seed)[1])
        os.close(device)
        os.close(port)


def test_the_buffer_is_bounded_and_drops_whole_lines(monkeypatch):
    monkeypatch.setattr(inbox, "MOST_BYTES", 3000)
    overflows = []
    box = inbox.Inbox(lambda: overflows.append(True))
    data = b"".join(b"line %05d\n" % k for k in range(1000))
    for start in range(0, len(data), 100):
        box.put(Arrival(data[start : start + 100], 0))
    box.close()
    kept = b"".join(arrival.data for group in box.groups(0) for arrival in group)
    assert 500 < len(kept) < 3000
    assert data.endswith(b"\n" + kept)
    assert overflows == [True]


def test_tags_go_from_mqtt_to_mqtt_with_no_server_across_a_restart(broker, mqtt, feed, model_file):
    peer, names = broker(), ["5a1f", "a+b #"]
    address = f"mqtt://127.0.0.1:{peer.port}"
    running = feed(model_file(room.model()), f"{address}/site/#", "--to", f"{address}/site/out", "--quiet")
    for rows in (range(15), range(15, 30)):
        running.wait_for("Reading mqtt", "Publishing to")
        client = mqtt(peer.port, "site/out/+")
        for k, name in itertools.product(rows, names):
            epoch = {"t": k / 10, "ranges": dict(zip("ABCD", room.walk()[1][k].tolist(), strict=True))}
            client.publish("site/5a1f", json.dumps(epoch | ({} if name == "5a1f" else {"tag": name})), qos=1)
        heard = [client.heard.get(timeout=120) for _ in range(30)]
        assert [(topic, e["target"]) for topic, e in heard[-2:]] == [
            ("site/out/5a1f", "5a1f"),
            ("site/out/a%2Bb %23", "a+b #"),
        ]
        if rows[0] == 0:
            time.sleep(0.2)  # the broker's acknowledgements reach the feed, so nothing is sent twice
            peer.stop()
            peer.start()
    assert (heard[-1][1]["seq"], heard[-1][1]["state"][:2]) == (30, pytest.approx([4.9, 2], abs=0.05))
    discovery = mqtt(peer.port, "homeassistant/sensor/+/config")
    configs = [discovery.heard.get(timeout=10)[1] for _ in range(8)]
    assert {(c["device"]["name"], c["state_topic"]) for c in configs} == {
        (e["target"], topic) for topic, e in heard
    }
    assert len({config["unique_id"] for config in configs}) == 8
    assert running.stop() == 143


def test_home_assistant_reads_a_position_from_each_estimate(broker, mqtt):
    from jinja2.sandbox import ImmutableSandboxedEnvironment

    client = mqtt((port := broker().port), "#")
    assert (
        main(
            [
                "feed",
                str(GNSS.model_file),
                str(GNSS.data_file),
                "-q",
                "--to",
                f"mqtt://127.0.0.1:{port}/boat?every=60",
            ]
        )
        == 0
    )
    heard = dict(client.heard.get(timeout=10) for _ in range(6))
    estimate, shown = heard.pop("boat/track"), {}
    for topic, config in heard.items():
        template = config.get("value_template") or config["json_attributes_template"]
        shown[config["name"]] = (
            ImmutableSandboxedEnvironment().from_string(template).render(value_json=estimate)
        )
        assert topic.startswith("homeassistant/")
    assert estimate["seq"] == 121
    assert json.loads(shown["Position"])["latitude"] == estimate["navigation"]["lat"]
    assert (float(shown["Speed"]), shown["Status"]) == (pytest.approx(4, abs=0.3), estimate["status"])


def test_a_refused_login_is_named_without_the_password(broker, capsys):
    assert main(["feed", f"mqtt://me:secret@127.0.0.1:{broker(anonymous=False).port}/a"]) == 1
    told = capsys.readouterr().err
    assert "Not authorized" in told
    assert "secret" not in told


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("ftp://127.0.0.1:1", "tcp://"),
        ("tcp://127.0.0.1", "a host and a port"),
        ("mqtt://127.0.0.1:1", "give a topic"),
        ("serial:///dev/null?speed=1", "no setting 'speed'"),
        (
            f"{EXAMPLES['ship'].model_file} {EXAMPLES['ship'].data_file} --to nmea+udp://127.0.0.1:1",
            "frame is local",
        ),
    ],
)
def test_a_wrong_address_is_named(arguments, words, capsys):
    assert main(["feed", *arguments.split()]) == 1
    assert words in capsys.readouterr().err


def test_gpsd_reads_our_sentences_and_we_read_gpsd(peer, feed, source):
    heard, served, port = free_ports(3)
    running = feed(GNSS.model_file, f"udp://127.0.0.1:{heard}", "--to", f"nmea+tcp://127.0.0.1:{served}")
    running.wait_for("Serving NMEA")
    peer("gpsd", ["-N", "-n", "-b", "-S", str(port), f"tcp://127.0.0.1:{served}"], port)
    take = source(f"tcp://127.0.0.1:{port}")
    lines, estimates = GNSS.data_file.read_bytes().splitlines(keepends=True), {}
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for k in range(12):
            sender.sendto(b"".join(lines[3 * k : 3 * k + 3]), ("127.0.0.1", heard))
            estimates |= {estimate["t"]: estimate["navigation"] for estimate in running.estimates(min(k, 1))}
            time.sleep(0.05)
    found = take(5)
    assert len(found) == 5
    for epoch in found:
        expected = estimates[epoch["t"]]
        assert epoch["position"]["value"] == pytest.approx([expected["lat"], expected["lon"]], abs=2e-8)


def test_the_sentences_hold_the_estimate():
    model = Model.parse(GNSS.model() | {"dynamics": {"type": "constant_velocity", "axes": 3, "q": 1}})
    track, geoid = Track(model), Geoid()
    geoid.record(np.array([[-34.0, 151.0]]), np.array([22.0]))
    fix = {"value": [-33.999999999, 151.25, 30], "sigma": [2, 3, 4]}
    velocity = {"value": [-1852 / 3600, 0, 0], "sigma": 1e-3}
    estimate = track.step(t=1735689599.999, position=fix, velocity=velocity)
    rmc, gga, gst = (
        pynmea2.parse(line, check=True) for line in sentences(model, estimate, geoid).decode().split()
    )
    assert (rmc.datetime.isoformat(), rmc.lat, rmc.lat_dir) == (
        "2025-01-01T00:00:00+00:00",
        "3400.000000",
        "S",
    )
    assert (rmc.longitude, rmc.spd_over_grnd, rmc.true_course) == (151.25, 1, 270)
    assert (gga.gps_qual, gga.altitude, float(gga.geo_sep)) == (1, 8, 22)
    assert [gst.std_dev_longitude, gst.std_dev_latitude, gst.std_dev_altitude] == pytest.approx(
        [2, 3, 4], abs=0.01
    )
    assert b",E*" in sentences(model, track.step(t=1735689601), geoid)
    assert b",V," in sentences(model, Track(model).step(t=1), geoid)
