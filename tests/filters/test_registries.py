"""A new kind of sensor or motion is one file: two toys are dropped into a copy of the code, and used."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from navfilter import Client
from tests.filters.support import close
from tests.servers import Server

ROOT, TOYS = Path(__file__).parents[2], Path(__file__).with_name("toys")
MODEL = {
    "dynamics": {"type": "drift", "q": 0.01},
    "sensors": {"log": {"sigma": 0.2}},
    "initial": {"t": 0, "state": [0, 0, 3, 4], "covariance": [1, 1, 1, 1]},
    "iterations": 1,
}
SPEEDS = (5 + 0.2 * np.random.default_rng(0).normal(size=20)).round(3).tolist()


@pytest.fixture
def with_toys(tmp_path, monkeypatch):
    for folder in ("navfilter", "app", "filters"):
        shutil.copytree(ROOT / folder, tmp_path / "code" / folder, symlinks=True)
    shutil.copy(TOYS / "log.py", tmp_path / "code/filters/sensors")
    shutil.copy(TOYS / "drift.py", tmp_path / "code/filters/motion")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "code"))
    monkeypatch.chdir(tmp_path)


def expected():
    peer = ExtendedKalmanFilter(4, 1)
    peer.x, peer.F, peer.R = np.array([0.0, 0, 3, 4]), np.eye(4) + np.eye(4, k=2), np.array([[0.04]])
    peer.Q, peer.B = np.diag([0, 0, 0.01, 0.01]), np.eye(4)[0]
    for speed in SPEEDS:
        peer.predict(u=0.5)
        peer.update(
            np.array([speed]),
            lambda x: np.array([[0, 0, *x[2:] / np.hypot(*x[2:])]]),
            lambda x: np.array([np.hypot(*x[2:])]),
        )
    return peer.x


def test_the_toys_work_over_a_socket_and_are_in_openapi(with_toys, tmp_path):
    server = Server(tmp_path)
    server.start()
    try:
        client = Client(server.url)
        client.create(MODEL, id="toy")
        with client.stream("toy") as stream:
            answers = [
                stream.send({"t": k + 1, "log": z, "stream": {"east": 0.5}}) for k, z in enumerate(SPEEDS)
            ]
        schemas = server.http.get("/openapi.json").json()["components"]["schemas"]
    finally:
        server.stop()
    close(answers[-1]["state"], expected())
    assert {"log", "stream"} <= set(schemas["Epoch"]["properties"])
    assert "log" in schemas["Sensors"]["properties"]
    assert "Drift" in schemas


def test_the_toys_are_read_from_a_csv_tuned_and_analysed(with_toys):
    def navfilter(*arguments):
        return subprocess.check_output(
            [sys.executable, "-m", "navfilter", *arguments], env=os.environ, text=True
        )

    Path("model.json").write_text(json.dumps(MODEL))
    rows = [f"{k + 1},{z * 3.6},0.5" for k, z in enumerate(SPEEDS)]
    Path("log.csv").write_text("\n".join(["t,water_speed (km/h),stream_east", *rows]))
    answer = json.loads(navfilter("replay", "model.json", "log.csv", "--format", "json"))
    close(answer["estimates"][-1]["state"], expected())
    code = f"""
import navfilter
epochs = [{{"t": k + 1, "log": z}} for k, z in enumerate({SPEEDS})]
print(*navfilter.tune({MODEL}, epochs)["parameters"])
print(*navfilter.analyze({MODEL}, {{"observe": {{"log": True}}, "every": 1, "duration": 5}})["budget"])"""
    assert {"dynamics.q", "sensors.log.sigma", "noise:log"} <= set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )
