"""What the service's tests share: a plain socket, a long run, and the library's answer to compare with."""

import json
import re
from contextlib import contextmanager

import numpy as np
from websockets.sync.client import connect

from navfilter import Track
from tests.servers import PATIENCE

BEACONS = {"A": [0, 0], "B": [100, 0], "C": [0, 100], "D": [100, 100]}
ROBOT = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.5},
    "beacons": BEACONS,
    "sensors": {"range": {"sigma": 0.1}},
    "initial": {"t": 0, "state": [80, 50, 0, 3], "covariance": [4, 4, 1, 1]},
}
LEVEL = {"dynamics": {"type": "constant", "axes": 1, "q": 0}, "sensors": {"distance": {"sigma": 0.01}}}


def circling(count):
    """Numbered epochs for ROBOT, ten a second."""
    t = np.arange(1, count + 1) / 10
    track = 50 + 30 * np.column_stack([np.cos(t / 10), np.sin(t / 10)])
    ranges = np.linalg.norm(track[:, None] - list(BEACONS.values()), axis=2)
    ranges += np.random.default_rng(1).normal(0, 0.1, ranges.shape)
    rows = enumerate(zip(t.tolist(), ranges.tolist(), strict=True), 1)
    return [{"seq": k, "t": t, "ranges": dict(zip(BEACONS, row, strict=True))} for k, (t, row) in rows]


def unbroken(model, epochs, fields=None):
    """The estimates of one call to the library."""
    return Track(model).run(epochs).to_dicts(fields)


def metric(server, name, **options):
    found = re.search(
        rf"^navfilter_{re.escape(name)} (\S+)", server.http.get("/metrics", **options).text, re.M
    )
    return float(found[1]) if found else 0


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


class Socket:
    def __init__(self, connection):
        self.connection = connection
        self.hello = self.receive()

    def send(self, *frames):
        for frame in frames:
            self.connection.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))

    def receive(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.connection.recv(PATIENCE), parse_constant=refuse)

    def take(self, count):
        return [self.receive() for _ in range(count)]

    def ask(self, frame):
        self.send(frame)
        return self.receive()


@contextmanager
def socket_to(server, id, route="stream", kind="sessions", **options):
    url = f"ws://127.0.0.1:{server.port}/v1/{kind}/{id}/{route}"
    defaults = {
        "proxy": None,
        "max_size": None,
        "max_queue": None,
        "open_timeout": PATIENCE,
        "ping_interval": None,
    }
    with connect(url, **defaults | options) as connection:
        yield Socket(connection)
