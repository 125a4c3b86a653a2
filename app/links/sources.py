"""Pipes, TCP, UDP and serial ports. Each is read by a thread, into an `Inbox`."""

from __future__ import annotations

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from navfilter.app.formats.live import Arrival
from navfilter.app.links.address import Address
from navfilter.app.links.inbox import Inbox
from navfilter.app.links.status import Status

SCHEMES = {"tcp": (), "udp": (), "serial": ("baud", "send"), "mqtt": (), "mqtts": ()}

_POLL = 0.5  # seconds between looks at whether the feed has ended
_FIRST_RETRY, _LAST_RETRY = 0.2, 5.0
_SILENCE = 2.0  # seconds, after which a serial device is sent its commands
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}  # a dead peer is noticed in 25 s


def read_pipe(descriptor: int, inbox: Inbox) -> None:
    """Read a file descriptor to its end. A thread does it, since Windows cannot poll a pipe."""

    def read() -> None:
        while not inbox.closed.is_set() and (data := os.read(descriptor, 1 << 16)):
            inbox.put(Arrival(data, time.time()), wait=True)

    _in_thread(read, inbox)


@contextmanager
def reading(address: Address, inbox: Inbox, status: Status) -> Iterator[None]:
    """Fill the inbox from a link while the block runs."""
    try:
        if address.scheme.startswith("mqtt"):
            from navfilter.app.links.mqtt import subscribed

            with subscribed(address, inbox, status):
                yield
            return
        if address.scheme == "udp":
            port = bound(address, socket.SOCK_DGRAM)
            status.up("Listening at")
            _in_thread(lambda: _udp(port, inbox), inbox)
        else:
            address.number("baud", 1)  # a mistake in it is told at once
            stream = _tcp if address.scheme == "tcp" else _serial
            _in_thread(lambda: _reconnecting(stream, address, inbox, status), inbox)
        yield
    finally:
        inbox.close()


def bound(address: Address, kind: socket.SocketKind) -> socket.socket:
    """A socket at this address of this computer."""
    try:
        family, *_, place = socket.getaddrinfo(address.host, address.port, type=kind)[0]
        if kind == socket.SOCK_STREAM:
            return socket.create_server(place, family=family)
        port = socket.socket(family, kind)
        try:
            port.bind(place)
        except OSError:
            port.close()
            raise
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise address.fault(f"cannot listen there: {cause}", "cannot_listen") from None
    return port


def _in_thread(read: Callable[[], None], inbox: Inbox) -> None:
    def run() -> None:
        try:
            read()
        except Exception as error:
            inbox.close(error)
        inbox.close()

    threading.Thread(target=run, daemon=True).start()


def _reconnecting(
    stream: Callable[[Address, Status], Iterator[bytes]], address: Address, inbox: Inbox, status: Status
) -> None:
    delay = _FIRST_RETRY
    while not inbox.closed.is_set():
        first = True
        try:
            for data in stream(address, status):
                if inbox.closed.is_set():
                    return
                if data:  # TCP makes its sender wait; a serial port would lose bytes unseen
                    inbox.put(Arrival(data, time.time(), after_gap=first), wait=address.scheme == "tcp")
                    first, delay = False, _FIRST_RETRY
            status.down("the other end closed the connection")
        except OSError as error:
            status.down(error)
        inbox.closed.wait(delay)
        delay = min(2 * delay, _LAST_RETRY)


def _tcp(address: Address, status: Status) -> Iterator[bytes]:
    """What a server sends, and b"" while it is silent."""
    with socket.create_connection((address.host, address.port), timeout=5) as peer:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                peer.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        peer.settimeout(_POLL)
        status.up("Reading")
        while True:
            try:
                if not (data := peer.recv(1 << 16)):
                    return
            except TimeoutError as error:
                if error.errno:  # not the socket's own timeout: the peer is dead
                    raise
                data = b""
            if data.startswith(b'{"class":"VERSION"'):  # gpsd says no more until it is asked
                peer.sendall(b'?WATCH={"enable":true,"json":true}\n')
            yield data


def _serial(address: Address, status: Status) -> Iterator[bytes]:
    """What a port brings, and b"" while it is silent. A device that starts silent is sent each `send`."""
    import serial

    try:
        port = serial.Serial(address.path, int(address.number("baud", 115200)), timeout=_POLL)
    except ValueError as error:
        raise address.fault(str(error)) from None
    with port:
        status.up("Reading")
        commands, opened = address.settings.get("send", []), time.monotonic()
        while True:
            data = port.read(1)
            yield data + port.read(port.in_waiting)
            if data:
                commands = []
            elif commands and time.monotonic() > opened + _SILENCE:
                for command in commands:
                    port.write(command.encode() + b"\r")
                    time.sleep(1)
                commands = []


def _udp(port: socket.socket, inbox: Inbox) -> None:
    """A datagram holds whole lines."""
    with port:
        port.settimeout(_POLL)
        port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        while not inbox.closed.is_set():
            try:
                inbox.put(Arrival(whole_lines(port.recv(1 << 16)), time.time()))
            except TimeoutError:
                continue


def whole_lines(message: bytes) -> bytes:
    """A datagram or an MQTT payload, ending with a line end. Indented JSON becomes one line."""
    message = message.strip(b"\r\n\x00")
    if message.split(b"\n", 1)[0].strip() in (b"{", b"[", b"[{"):
        message = b" ".join(message.splitlines())
    return message + b"\n"
