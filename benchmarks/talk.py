"""Servers on loopback, and a WebSocket client that is too light to be what is measured.

Frames are encoded before the clock starts, and replies are decoded after it stops.
"""

from __future__ import annotations

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import orjson
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

from benchmarks import ship
from tests.servers import PATIENCE, Server


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="navfilter-bench-") as folder:
        yield Path(folder)


@contextmanager
def navfilter(**settings: object) -> Iterator[Server]:
    with scratch() as folder, closing(Server(folder, **settings)) as server:
        yield server.start()


@contextmanager
def peer() -> Iterator[int]:
    """The port of `peer_server`."""
    with scratch() as folder, socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "benchmarks.peer_server", str(listener.fileno()), folder / "peer.db"]
        with subprocess.Popen(
            command, pass_fds=[listener.fileno()], cwd=Path(__file__).parents[1]
        ) as process:
            try:
                yield listener.getsockname()[1]
            finally:
                process.kill()


def _create(server: Server, kind: str) -> str:
    return str(server.http.post(f"/v1/{kind}", json=ship.MODEL).raise_for_status().json()["id"])


def new_ship(server: Server) -> str:
    """The path of a new session's stream."""
    return f"/v1/sessions/{_create(server, 'sessions')}/stream"


def new_fleet(server: Server) -> str:
    """The path of the stream of a new fleet of ships."""
    return f"/v1/fleets/{_create(server, 'fleets')}/stream"


def frame(content: Any) -> bytes:
    """JSON as a text frame, or bytes as a binary one."""
    if isinstance(content, bytes):
        return Frame(Opcode.BINARY, content).serialize(mask=True)
    return Frame(Opcode.TEXT, orjson.dumps(content)).serialize(mask=True)


class Line:
    """A blocking WebSocket that has had its greeting."""

    def __init__(self, port: int, path: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._rest = bytearray()
        self.socket.sendall(ClientProtocol(parse_uri(f"ws://127.0.0.1:{port}{path}")).connect().serialize())
        while b"\r\n\r\n" not in self._rest:
            self._fill()
        response, _, self._rest = self._rest.partition(b"\r\n\r\n")
        if not response.startswith(b"HTTP/1.1 101"):
            raise ConnectionError(f"{path} was refused: {(response + self._rest).decode()}")
        if not self._texts():
            self._receive(1)

    def close(self) -> None:
        self.socket.close()

    def read(self) -> list[bytearray]:
        """Wait for some bytes, and return the replies that they complete."""
        self._fill()
        return self._texts()

    def ask(self, frame: bytes) -> tuple[float, bytearray]:
        """The seconds of one round trip, and its reply."""
        began = time.perf_counter()
        self.socket.sendall(frame)
        (reply,) = self._receive(1)
        return time.perf_counter() - began, reply

    def pipeline(self, frames: Sequence[bytes]) -> tuple[float, list[bytearray]]:
        """Send without waiting. Returns the seconds until the last reply, and the replies."""
        data, began = b"".join(frames), time.perf_counter()
        with ThreadPoolExecutor(1) as sender:
            sender.submit(self.socket.sendall, data)
            replies = self._receive(len(frames))
        return time.perf_counter() - began, replies

    def _receive(self, count: int) -> list[bytearray]:
        replies: list[bytearray] = []
        while len(replies) < count:
            replies += self.read()
        return replies

    def _fill(self) -> None:
        if not (data := self.socket.recv(1 << 16)):
            raise ConnectionError("the server closed the socket")
        self._rest += data

    def _texts(self) -> list[bytearray]:
        """Take the whole frames that have arrived (RFC 6455, 5.2). Neither server splits a message."""
        data, texts = self._rest, []
        while len(data) >= 2:
            start = {126: 4, 127: 10}.get(data[1], 2)
            end = start + (data[1] if start == 2 else int.from_bytes(data[2:start]))
            if end > len(data):
                break
            if data[0] & 0x0F in (Opcode.TEXT, Opcode.BINARY):
                texts.append(data[start:end])
            del data[:end]
        return texts
