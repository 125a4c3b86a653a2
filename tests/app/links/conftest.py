"""Real peers on loopback, and feeds that run beside the test."""

import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.nats_servers import free_ports


class Peer:
    """One of Debian's servers, which can be stopped and started again on its port."""

    def __init__(self, name, arguments, port):
        program = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
        if program is None:
            pytest.skip(f"this test needs {name}")
        self.command, self.port, self.process = [program, *arguments], port, None

    def start(self):
        self.process = subprocess.Popen(self.command, stderr=subprocess.DEVNULL)
        for _ in range(400):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.025)
        raise TimeoutError(self.command)

    def stop(self):
        self.process.terminate()
        self.process.wait(10)


@pytest.fixture
def peer():
    started = []

    def start(name, arguments, port):
        started.append(Peer(name, arguments, port).start())
        return started[-1]

    yield start
    for each in started:
        each.stop()


@pytest.fixture
def broker(peer, tmp_path):
    def start(anonymous=True):
        (port,) = free_ports(1)
        settings = f"listener {port} 127.0.0.1\nallow_anonymous {str(anonymous).lower()}\n"
        (tmp_path / "mosquitto.conf").write_text(settings)
        return peer("mosquitto", ["-c", str(tmp_path / "mosquitto.conf")], port)

    return start


@pytest.fixture
def mqtt():
    """Connects to a broker, and subscribes. The client's `heard` is a queue of (topic, JSON)."""
    clients = []

    def connect(port, topic):
        client, ready = Client(CallbackAPIVersion.VERSION2), threading.Event()
        client.heard = queue.Queue()
        client.on_message = lambda client, _, message: client.heard.put(
            (message.topic, json.loads(message.payload))
        )
        client.on_subscribe = lambda *_: ready.set()
        client.connect("127.0.0.1", port)
        client.subscribe(topic, qos=1)
        client.loop_start()
        clients.append(client)
        assert ready.wait(10)
        return client

    yield connect
    for client in clients:
        client.disconnect()
        client.loop_stop()


class Feed:
    """`navfilter feed` as a process."""

    def __init__(self, arguments):
        environment = {key: value for key, value in os.environ.items() if key != "NAVFILTER_URL"}
        self.process = subprocess.Popen(
            [sys.executable, "-m", "navfilter", "feed", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            text=True,
        )
        self.printed, self.told, self.messages = queue.Queue(), queue.Queue(), ""
        for pipe, lines in ((self.process.stdout, self.printed), (self.process.stderr, self.told)):
            threading.Thread(target=lambda p=pipe, q=lines: [q.put(line) for line in p], daemon=True).start()

    def estimates(self, count):
        return [json.loads(self.printed.get(timeout=120)) for _ in range(count)]

    def wait_for(self, *phrases):
        """Wait until each has been told, since the last wait."""
        told = ""
        while not all(words in told for words in phrases):
            told += self.told.get(timeout=60)
        self.messages += told

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)


@pytest.fixture
def feed():
    started = []

    def start(*arguments):
        started.append(Feed(arguments))
        return started[-1]

    yield start
    for each in started:
        each.process.kill()
        each.process.wait()
