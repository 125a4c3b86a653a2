"""Real `navfilter serve` processes on free loopback ports."""

import os
import re
import signal
import subprocess
import sys
import time

import httpx
import pytest

PATIENCE = 180  # seconds; a first start compiles, on a machine that is running other tests


def wait_until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def environment(**settings):
    """The environment with these settings, and no others but the compile cache's."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("NAVFILTER_") or "CACHE" in k}
    return kept | {f"NAVFILTER_{name.upper()}": str(value) for name, value in settings.items()}


class Server:
    """It keeps its port and its data folder when it is started again."""

    def __init__(self, folder, prefix=(), **settings):
        self.settings = {"data": folder / "data", "port": 0, **settings}
        self.data = self.settings["data"]
        self._log = folder / "server.log"
        self._log.touch()
        self._prefix = prefix  # a command that runs it, as in another network namespace
        self.process = self.http = None

    def start(self):
        before = len(self.log())
        command = [
            *self._prefix,
            sys.executable,
            "-c",
            "import sys; from navfilter.app.cli import main; sys.exit(main())",
            "serve",
        ]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(command, env=environment(**self.settings), stdout=log, stderr=log)

        def ready():
            assert self.process.poll() is None, self.log()
            return re.search(r'listening on (http://[^"]+:(\d+)).*"ready"', self.log()[before:], re.DOTALL)

        found = wait_until(ready, "the server to start")
        self.url, self.port = found[1], int(found[2])
        self.settings["port"] = self.port
        # A connection that the server is about to close for idleness must not be reused.
        limits = httpx.Limits(keepalive_expiry=1)
        self.http = self.http or httpx.Client(
            base_url=self.url, timeout=PATIENCE, trust_env=False, limits=limits
        )
        return self

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.process.kill()

    def kill(self):
        self.stop(signal.SIGKILL)

    def close(self):
        if self.http:
            self.http.close()
        if self.process:
            self.kill()

    def log(self):
        return self._log.read_text()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server with the default settings, shared by every test."""
    shared = Server(tmp_path_factory.mktemp("server"))
    try:
        yield shared.start()
    finally:
        shared.close()


@pytest.fixture
def start_server(tmp_path_factory):
    """Starts a server with these settings, for one test."""
    started = []

    def start(**settings):
        started.append(Server(tmp_path_factory.mktemp("server"), **settings))
        return started[-1].start()

    yield start
    for each in started:
        each.close()
