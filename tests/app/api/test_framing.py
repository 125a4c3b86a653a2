"""The fast transport's own reading of frames, however TCP cuts them."""

import asyncio
from unittest.mock import Mock

import pytest
import uvicorn
from uvicorn.server import ServerState
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

from navfilter.app.api.fast_transport import FastChannel

pytestmark = pytest.mark.anyio

LARGEST = 70_000


def frame(opcode, data, fin=True, mask=True):
    return Frame(opcode, data, fin).serialize(mask=mask)


class Peer:
    """A channel that is open, what it has delivered, and a client that reads what it writes."""

    async def open(self):
        async def app(scope, receive, send):
            await send({"type": "websocket.accept"})
            accepted.set()
            await asyncio.Event().wait()

        accepted, self.messages = asyncio.Event(), []
        self.client = ClientProtocol(parse_uri("ws://localhost/"))
        config = uvicorn.Config(app, ws_max_size=LARGEST, ws_per_message_deflate=False, log_config=None)
        self.channel = FastChannel(config, ServerState(), {})
        transport = Mock(write=self.client.receive_data)
        transport.configure_mock(**{"is_closing.return_value": False, "get_extra_info.return_value": None})
        transport.get_write_buffer_size.return_value = 0
        self.channel.connection_made(transport)
        self.channel.data_received(self.client.connect().serialize())
        await accepted.wait()
        self.channel.deliver = lambda data, text: self.messages.append((data, text))
        self.client.events_received()
        return self


@pytest.mark.parametrize("piece", [1, 3, 7, 100, 1 << 16, 1 << 20])
async def test_messages_arrive_whole_and_in_order(piece):
    peer = await Peer().open()
    messages = [(b"x" * size, text) for size in (0, 1, 125, 126, 65_535, 65_536) for text in (True, False)]
    data = b"".join(frame(Opcode.TEXT if text else Opcode.BINARY, each) for each, text in messages)
    data += frame(Opcode.TEXT, b"\xc3", fin=False) + frame(Opcode.PING, b"?") + frame(Opcode.CONT, b"\x85")
    data += frame(Opcode.TEXT, "é".encode())
    for at in range(0, len(data), piece):
        peer.channel.data_received(data[at : at + piece])
    assert peer.messages == [*messages, ("Å".encode(), True), ("é".encode(), True)]
    assert peer.client.events_received() == [Frame(Opcode.PONG, b"?")]


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (frame(Opcode.TEXT, b"{}", mask=False), 1002),
        (b"\xc1" + frame(Opcode.TEXT, b"{}")[1:], 1002),  # a reserved bit
        (frame(Opcode.TEXT, b"{", fin=False) + frame(Opcode.TEXT, b"}"), 1002),
        (frame(Opcode.TEXT, b"\xff"), 1007),
        (frame(Opcode.BINARY, bytes(LARGEST + 1)), 1009),
        (frame(Opcode.CLOSE, (1000).to_bytes(2)), 1000),
    ],
    ids=["unmasked", "reserved", "interrupted", "not UTF-8", "too long", "closed"],
)
async def test_nothing_is_delivered_from_a_fault_or_a_close_on(data, code):
    peer, sound = await Peer().open(), frame(Opcode.TEXT, b"1")
    peer.channel.data_received(sound + data + sound)
    assert (peer.messages, peer.client.close_rcvd.code) == ([(b"1", True)], code)


async def test_texts_of_every_length_are_framed():
    peer, texts = await Peer().open(), [b"x" * size for size in (0, 125, 126, 65_535, 65_536, 1)]
    await peer.channel.send_texts(texts)
    assert peer.client.events_received() == [Frame(Opcode.TEXT, text) for text in texts]
