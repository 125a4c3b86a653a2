"""Each session's commits, on one subject, and its checkpoints.

A commit is published on condition that the subject's last message is the one its writer has seen. So
JetStream itself lets only one commit follow a position, and sending a commit twice cannot store it twice.
"""

from __future__ import annotations

import asyncio
import time
import zlib
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from navfilter.app.stores.jetstream.layout import log_subject, shard_of
from navfilter.app.stores.jetstream.records import OVERHEAD, Kind, Record, damaged, join_parts, parts_in
from navfilter.app.stores.jetstream.streams import Message, Stream, unless_full
from navfilter.app.stores.protocol import (
    Checkpoint,
    Commit,
    Conflict,
    End,
    Gone,
    StoreError,
    Uncertain,
    root_of,
)

K = TypeVar("K")
V = TypeVar("V")

_THREAD_BYTES = 1 << 16  # compressing more than this would hold up the event loop
_MOST_COMMITS = 512  # in one read
_SAMPLES = 16


class Recent(OrderedDict[K, V]):
    """The entries that were put last."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def put(self, key: K, value: V) -> None:
        """Add an entry, and drop the oldest if there are too many."""
        self[key] = value
        self.move_to_end(key)
        if len(self) > self._size:
            self.popitem(last=False)


class Mark(NamedTuple):
    """A log reaches position `seq` with the message of that number. Once true, it stays true."""

    seq: int
    number: int
    edition: int = 0

    def admits(self, commit: Commit) -> bool:
        """Whether the commit may follow."""
        return self.seq == commit.after and self.edition <= commit.edition


class Logs:
    def __init__(self, shards: list[Stream]) -> None:
        self._shards = shards
        self._ends: Recent[str, Mark] = Recent(50_000)
        self._readers: Recent[tuple[str, int], Mark] = Recent(10_000)  # where a read is likely to begin

    async def start(self, log: str) -> None:
        """Open an empty log."""
        stream, subject = self._place(log)
        await stream.put(subject, Record(Kind.START).encode(), following=0)

    async def last(self, log: str) -> tuple[Mark, Record]:
        """The end of a log, and its last record. Raises `Gone`."""
        stream, subject = self._place(log)
        message = await stream.last(subject)
        if message is None and log != root_of(log):
            return Mark(0, 0), Record(Kind.START)
        if message is None or (record := Record.decode(message.data)).kind == Kind.END:
            raise Gone
        self._ends.put(log, end := Mark(record.seq, message.number, record.edition))
        self._readers.put((log, end.seq), end)
        return end, record

    async def append(self, log: str, commit: Commit) -> None:
        """As `Store.append`."""
        end = self._ends.get(log)
        if end is None or not end.admits(commit):
            end, _ = await self.last(log)
            if not end.admits(commit):
                raise Conflict
        await self._put(log, end, commit)

    async def switch(self, log: str, end: End, edition: int) -> None:
        """As `Store.switch`. It is a commit with no epochs, which other writers cannot pass over."""
        mark, _ = await self.last(log)
        if End(mark.seq, mark.edition) != end:
            raise Conflict
        await self._put(log, mark, Commit(end.seq, end.seq, time.time_ns(), b"", edition))

    async def _put(self, log: str, end: Mark, commit: Commit) -> None:
        stream, subject = self._place(log)
        record = Record(
            Kind.COMMIT, after=commit.after, seq=commit.seq, time=commit.time, edition=commit.edition
        )
        data = await self.pack(log, record, commit.epochs)
        number = await stream.put(subject, data, following=end.number) or await self._settle(log, end, data)
        self._ends.put(log, Mark(commit.seq, number, commit.edition))

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        """As `Store.read`."""
        commits: list[Commit] = []
        try:
            for message in await self._messages(log, after, size):
                record = Record.decode(message.data)
                if record.kind != Kind.COMMIT or (commits and (size <= 0 or record.after != commits[-1].seq)):
                    break
                if record.seq > record.after:
                    epochs = await self.unpack(record)
                    commits.append(Commit(record.after, record.seq, record.time, epochs, record.edition))
                    size -= len(epochs)
                end = Mark(record.seq, message.number)
        except Gone:
            return []
        except StoreError:
            if not commits:  # otherwise it is the next read's to report
                raise
        if commits:
            self._readers.put((log, end.seq), end)
        return commits

    async def destroy(self, log: str) -> None:
        """Close the log first: a commit that is on its way could otherwise land behind the purge."""
        stream, subject = self._place(log)
        closing = Record(Kind.END).encode()
        with unless_full():
            while (last := await stream.last(subject)) and last.data != closing:
                if await stream.put(subject, closing, following=last.number, freeing=True):
                    break
        await stream.purge(log_subject(log, ">"))

    async def keep(self, log: str, checkpoints: Sequence[Checkpoint]) -> None:
        """As `Store.keep`."""

        async def keep_one(checkpoint: Checkpoint) -> None:
            data = await self.pack(log, Record(Kind.CHECKPOINT, seq=checkpoint.seq), checkpoint.state)
            await stream.put(_checkpoints(log, _digits(checkpoint.seq)), data)

        stream, _ = self._place(log)
        await asyncio.gather(*map(keep_one, checkpoints))

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        """A subject spells out its checkpoint's seq, so ever wider ranges around `at_most` can be listed."""
        stream, _ = self._place(log)
        digits = _digits(at_most)
        ceiling = _checkpoints(log, digits)
        for fixed in reversed(range(len(digits))):
            listed = await stream.subjects(_checkpoints(log, [*digits[:fixed], ">"]))
            for subject in sorted((each for each in listed if each <= ceiling), reverse=True):
                if message := await stream.last(subject):
                    seq = int("".join(subject.split(".")[-len(digits) :]), 16)
                    return Checkpoint(seq, await self._state(message))
            if not "".join(digits[:fixed]).strip("0"):  # that range began at 0
                break
        return None

    async def forget(self, log: str) -> None:
        """As `Store.forget`."""
        stream, _ = self._place(log)
        await stream.purge(_checkpoints(log, [">"]))
        await stream.purge(_parts(log, Kind.CHECKPOINT))

    async def trim(self, log: str, base: Checkpoint) -> None:
        """As `Store.trim`. Messages go by number, which grows with time within a stream."""
        stream, subject = self._place(log)
        bases = log_subject(log, "base")
        held, kept = await stream.last(bases), await self._search(log, base.seq - 1)
        if kept is None or (held and Record.decode(held.data).seq >= base.seq):
            return
        data = await self.pack(log, Record(Kind.BASE, seq=base.seq), base.state)
        if number := await stream.put(bases, data, following=held.number if held else 0, freeing=True):
            await stream.purge(subject, kept.number)
            await stream.purge(_checkpoints(log, [">"]), kept.number)
            await stream.purge(bases, number)
            if await stream.last(log_subject(log, "parts.*")):
                await stream.purge(_parts(log, Kind.COMMIT), _first_part(kept))
                await stream.purge(_parts(log, Kind.CHECKPOINT), kept.number)
                await stream.purge(_parts(log, Kind.BASE), _first_part(Message(number, data)))

    async def base(self, log: str) -> Checkpoint | None:
        """As `Store.base`."""
        message = await self._place(log)[0].last(log_subject(log, "base"))
        if message is None:
            return None
        record = Record.decode(message.data)
        return Checkpoint(record.seq, await self.unpack(record))

    async def size(self, log: str) -> int:
        """The bytes of a log and its branches. JetStream only counts messages, so long logs are sampled."""
        stream, _ = self._place(log)
        pattern = log_subject(log, ">")
        count = sum((await stream.subjects(pattern)).values())
        first, last = await stream.next(pattern, 1), await stream.last(pattern)
        if first is None or last is None:
            return 0
        sizes: dict[int, int] = {}
        for start in range(first.number, last.number + 1, 1 + (last.number - first.number) // _SAMPLES):
            sizes |= {each.number: len(each.data) for each in await stream.glance(pattern, start, 64)}
            if len(sizes) >= count:
                break
        return count * sum(sizes.values()) // max(len(sizes), 1)

    async def pack(self, log: str, record: Record, content: bytes) -> bytes:
        """The message for a record with this content. What it cannot hold is stored first, with the log."""
        if len(content) > _THREAD_BYTES:
            body = await asyncio.to_thread(zlib.compress, content, 1)
        else:
            body = zlib.compress(content, 1)
        stream, _ = self._place(log)
        room = stream.room - OVERHEAD
        if len(body) <= room:
            return record._replace(body=body).encode()
        if 16 + 8 * (len(body) // room + 1) > room:
            raise StoreError(
                "too_large", f"{len(content):,} bytes are too many for NATS; raise `max_payload`"
            )
        numbers = []
        for start in range(0, len(body), room):
            part = Record(Kind.PART, body=body[start : start + room])
            try:
                numbers.append(await stream.put(_parts(log, record.kind), part.encode()) or 0)
            except Uncertain as error:  # a part that no record names is no change
                raise StoreError("store_unavailable", "JetStream stopped answering; send it again") from error
        return record._replace(split=True, body=join_parts(root_of(log), numbers)).encode()

    async def unpack(self, record: Record) -> bytes:
        """A record's content. Raises `Gone` if its parts went with their log."""
        if not record.split:
            return zlib.decompress(record.body)
        log, numbers = parts_in(record.body)
        stream, _ = self._place(log)
        parts = []
        for number in numbers:
            message = await stream.next(log_subject(log, ">"), number)
            if message is None or message.number != number:
                await self.last(log)
                raise damaged(f"message {number} of stream {stream.name} is missing")
            parts.append(Record.decode(message.data).body)
        return await asyncio.to_thread(zlib.decompress, b"".join(parts))

    def _place(self, log: str) -> tuple[Stream, str]:
        return self._shards[shard_of(log)], log_subject(log, "commits")

    async def _settle(self, log: str, end: Mark, data: bytes) -> int:
        """After a refusal: the message's number if it had landed all the same, or else who came first."""
        stream, subject = self._place(log)
        try:
            winner = await stream.next(subject, end.number + 1)
            if winner and winner.data == data:
                return winner.number
            now, _ = await self.last(log)
        except StoreError as error:
            if error.code != "store_unavailable":
                raise
            raise Uncertain(error.message) from error
        if winner is None and now.seq >= end.seq:
            raise Uncertain("a commit is still on its way")
        raise Conflict

    async def _state(self, message: Message) -> bytes:
        """An unreadable checkpoint is an empty one, which its reader passes over like any that is damaged."""
        try:
            return await self.unpack(Record.decode(message.data))
        except StoreError as error:
            if error.code == "store_unavailable":
                raise
            return b""

    async def _messages(self, log: str, after: int, size: int) -> list[Message]:
        """From the first commit that goes beyond `after`."""
        stream, subject = self._place(log)
        first = None
        if known := self._readers.get((log, after)):
            first = await stream.next(subject, known.number + 1)
        if not known or (first and Record.decode(first.data).seq <= after):  # as a change of the model is
            first = await self._search(log, after)
        if first is None:
            return []
        end = self._ends.get(log)
        most = min(size // len(first.data), _MOST_COMMITS)
        if most == 0 or (end and end.number == first.number):
            return [first]
        return [first, *await stream.glance(subject, first.number + 1, most)]

    async def _search(self, log: str, after: int) -> Message | None:
        """Bisect the stream's numbers: positions grow with them, so no index is needed."""
        stream, subject = self._place(log)
        end, _ = await self.last(log)
        if end.seq <= after:
            return None
        low, high = 0, end.number  # the commit is the first message at or after some number in (low, high]
        probe, beyond = 1, None
        while low < high and (message := await stream.next(subject, probe)):
            record = Record.decode(message.data)
            if record.kind == Kind.END:
                raise Gone
            if record.seq <= after:
                low = message.number
            elif record.after <= after:
                return message
            else:
                high, beyond = probe - 1, message  # returned only if the commit itself has been lost
            probe = low + 1 if record.seq == after else (low + high + 1) // 2
        return beyond


def _parts(log: str, kind: int) -> str:
    return log_subject(log, "parts" if kind in (Kind.HEADER, Kind.CHORE) else f"parts.{kind}")


def _first_part(message: Message) -> int:
    """The number of the first message that holds some of this one's content."""
    record = Record.decode(message.data)
    return parts_in(record.body)[1][0] if record.split else message.number


def _digits(seq: int) -> list[str]:
    text = f"{seq:014x}"
    return [text[:6], text[6:8], text[8:10], text[10:]]


def _checkpoints(log: str, digits: list[str]) -> str:
    return log_subject(log, ".".join(["checkpoint", *digits]))
