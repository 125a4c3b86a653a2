"""Real nats-server and HAProxy processes on free loopback ports, run with the configurations that we ship."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sysconfig
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx

from tests.servers import PATIENCE, wait_until

DOCKER = Path(__file__).parents[1] / "docker"
BINARY = shutil.which("nats-server", path=sysconfig.get_path("scripts")) or "nats-server"
LOOPBACK = SimpleNamespace(address="127.0.0.1", prefix=())


def free_ports(count):
    """From below the range that the system hands out, so that none is taken while its server is down."""
    ports = []
    with ExitStack() as held:
        while len(ports) < count:
            probe = held.enter_context(socket.socket())
            try:
                probe.bind(("127.0.0.1", port := 10_000 + secrets.randbelow(20_000)))
            except OSError:
                continue
            ports.append(port)
    return ports


def _page(process, url):
    """None while the process is not healthy."""
    assert process.poll() is None, f"{process.args[:3]} has stopped"
    try:
        answer = httpx.get(url, timeout=PATIENCE, trust_env=False, verify=False)
    except httpx.TransportError:
        return None
    return answer.json() if answer.is_success else None


class NatsServer:
    """It keeps its ports and its folder when it is started again."""

    def __init__(self, folder, name, port, monitor, options, host):
        self.name, self.address, self.folder = name, f"nats://{host.address}:{port}", folder / name
        self.port, self.process, self.host = port, None, host
        self._monitor = f"http://{host.address}:{monitor}"
        self._command = [*host.prefix, BINARY, "--name", name, "--addr", host.address, "--port", port]
        self._command += ["--http_port", monitor, "--store_dir", self.folder, "--log", folder / f"{name}.log"]
        self._command += options

    def start(self):
        self.process = subprocess.Popen(list(map(str, self._command)))

    def kill(self):
        if self.process:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait()

    def report(self, path):
        """A page of its monitoring port."""
        return _page(self.process, self._monitor + path)


class Nats:
    """A cluster, or one server. It may have a `configuration` of its own."""

    def __init__(self, folder, count=3, configuration=None, hosts=(LOOPBACK,) * 3):
        ports = free_ports(3 * count)
        routes = [
            f"nats://{host.address}:{port}" for host, port in zip(hosts, ports[2 * count :], strict=False)
        ]
        file = DOCKER / "nats.conf"
        if count == 1 or configuration:
            file = folder / "nats.conf"
            file.write_text(configuration or "jetstream { sync_interval: always }")
        self.servers = []
        for number in range(count):
            peers = ["--cluster", routes[number], "--routes", ",".join(routes)] if count > 1 else []
            options = ["--config", file, *peers]
            self.servers.append(
                NatsServer(
                    folder, f"nats-{number + 1}", ports[number], ports[count + number], options, hosts[number]
                )
            )
        self.address = ",".join(server.address for server in self.servers)

    def __enter__(self):
        try:
            self.start(*self.servers)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for server in self.servers:
            server.kill()

    def start(self, *servers):
        for server in servers:
            server.start()
        self.wait_until_healthy()

    def wait_until_healthy(self):
        for server in self.servers:
            wait_until(lambda server=server: server.report("/healthz"), f"{server.name} to be healthy")

    def streams(self):
        report = wait_until(lambda: self.servers[0].report("/jsz?streams=true&config=true"))
        return [
            stream for account in report["account_details"] for stream in account.get("stream_detail", [])
        ]

    def leader(self):
        """The server that leads the most streams."""
        leaders = Counter(stream["cluster"].get("leader") for stream in self.streams())
        return max(self.servers, key=lambda server: leaders[server.name])


@contextmanager
def proxy_for(nodes):
    """The URL of HAProxy in front of two nodes."""
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:  # never asked, as the nodes are given by address
        resolver.bind(("127.0.0.1", 0))
        ports = {"LISTEN": free_ports(1)[0], "RESOLVER": resolver.getsockname()[1]}
        places = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        places |= {f"NODE_{number}": node.url.removeprefix("http://") for number, node in enumerate(nodes, 1)}
        command = ["haproxy", "-q", "-db", "-n", "200", "-f", DOCKER / "haproxy.cfg"]
        with subprocess.Popen(command, env=os.environ | places) as process:
            try:
                url = f"http://{places['LISTEN']}"
                wait_until(lambda: _page(process, f"{url}/healthz"), "the proxy")
                yield url
            finally:
                process.kill()
