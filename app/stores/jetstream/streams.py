"""One JetStream stream, through requests that wait out an election.

Only a stream's leader answers them, so they see every acknowledged write. `glance` is the exception.
"""

from __future__ import annotations

import asyncio
import time
from base64 import b64decode
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import orjson
from nats.errors import Error, NoRespondersError

from navfilter.app.stores.jetstream.connection import PATIENCE, Connection, unavailable
from navfilter.app.stores.protocol import StoreError, Uncertain

_ANSWER_SECONDS = 2.0
_IN_FLIGHT = 128  # requests to a stream; more would only queue in the server until they time out

# JetStream's error codes.
NO_STREAM = 10059
NOT_CLUSTERED = 10074
_NO_MESSAGE = (10037, 10043, 10057)
_WRONG_LAST = 10071
_RIVAL_IN_FLIGHT = 10164
_FULL = (10002, 10023, 10028, 10047)


class Message(NamedTuple):
    number: int  # its sequence number in the stream, which is not an epoch's seq
    data: bytes


@contextmanager
def unless_full() -> Iterator[None]:
    """Go without a write for which there is no room: deleting is how room is made."""
    try:
        yield
    except StoreError as error:
        if error.code != "storage_full":
            raise


class Stream:
    def __init__(self, connection: Connection, name: str, trial_subject: str = "") -> None:
        self.name = name
        self.admit: Callable[[int], None] = lambda size: None  # raises if there is no room for so many bytes
        self._trial_subject = trial_subject
        self._refusal: tuple[StoreError, int] | None = None  # of the last write, with its size
        self._trial: asyncio.Task[None] | None = None
        self._connection = connection
        self._turns = asyncio.Semaphore(_IN_FLIGHT)
        self._outages: dict[bool, tuple[float, float]] = {}  # of writes or not: the first and latest failure

    @property
    def room(self) -> int:
        """The bytes that a message may hold, beside its headers."""
        return min(self._connection.client.max_payload, 1 << 20) - 512

    async def call(self, action: str, request: object = None, expect: Collection[int] = ()) -> dict[str, Any]:
        """The answer of `$JS.API.STREAM.<action>`. It has an `error` only with a code in `expect`."""
        body = b"" if request is None else orjson.dumps(request)
        try:
            return await self._ask(f"$JS.API.STREAM.{action}.{self.name}", body, None, expect)
        except _Silence as silence:
            raise unavailable(f"JetStream is unavailable: {silence.cause}") from None

    async def put(
        self, subject: str, data: bytes, following: int | None = None, freeing: bool = False
    ) -> int | None:
        """Store a message and return its number. If it goes unanswered it is sent again.

        With `following`, the subject's last message must have that number, or 0 for none. None says that it
        had not, perhaps because an earlier sending of this same message has landed.
        A message that is `freeing` space may use the room that is kept free for that.
        """
        if not freeing:
            self.admit(len(data))
        fence = None if following is None else {"Nats-Expected-Last-Subject-Sequence": str(following)}
        try:
            number: int | None = (await self._ask(subject, data, fence, [_WRONG_LAST])).get("seq")
        except _Silence as silence:
            if silence.heard:
                raise Uncertain(silence.cause) from None
            raise unavailable(f"JetStream is unavailable: {silence.cause}") from None
        except StoreError as error:
            self._refusal = StoreError(error.code, error.message), len(data)
            raise
        if not freeing:
            self._refusal = None
        return number or None

    async def try_writing(self, size: int = 0) -> None:
        """Store a message of that size, and remove it again."""
        try:
            await self.put(self._trial_subject, bytes(size))
        except Uncertain:
            raise unavailable(f"JetStream is unavailable: stream {self.name} confirms no write") from None
        await self.purge(self._trial_subject)

    def check_writes(self) -> None:
        """Raise if the last write had no room, and find out in the background whether that has passed."""

        async def try_again(size: int) -> None:
            with suppress(StoreError):
                await self.try_writing(size)

        if self._refusal:
            error, size = self._refusal
            if self._trial is None or self._trial.done():
                self._trial = asyncio.create_task(try_again(size))
            raise StoreError(error.code, error.message)

    async def last(self, subject: str) -> Message | None:
        """The subject's last message."""
        return await self._get({"last_by_subj": subject})

    async def next(self, subject: str, start: int) -> Message | None:
        """The subject's first message whose number is at least `start`."""
        return await self._get({"seq": start, "next_by_subj": subject})

    async def glance(self, subject: str, start: int, most: int) -> list[Message]:
        """Up to `most` messages from `start` on, at once. Any replica answers, so it may fall short."""
        messages: list[Message] = []
        request = orjson.dumps({"seq": start, "next_by_subj": subject, "batch": most, "max_bytes": 1 << 18})
        client = self._connection.client
        with suppress(Error):
            inbox = await client.subscribe(client.new_inbox())
            try:
                await client.publish(f"$JS.API.DIRECT.GET.{self.name}", request, reply=inbox.subject)
                while (reply := await inbox.next_msg(_ANSWER_SECONDS)).data and reply.headers:
                    messages.append(Message(int(reply.headers["Nats-Sequence"]), reply.data))
            finally:
                await inbox.unsubscribe()
        return messages

    async def subjects(self, pattern: str) -> dict[str, int]:
        """Those that hold messages, in no order, and how many each has."""
        found: dict[str, int] = {}
        offset = 0
        while True:
            answer = await self.call("INFO", {"subjects_filter": pattern, "offset": offset})
            page = answer["state"].get("subjects") or {}
            found.update(page)
            if not page or offset + len(page) >= answer["total"]:
                return found
            offset += len(page) - len(page) // 100  # pages overlap, since deletions move the rest forward

    async def remove(self, number: int) -> None:
        """Delete one message, if it is still there."""
        await self.call("MSG.DELETE", {"seq": number, "no_erase": True}, _NO_MESSAGE)

    async def purge(self, pattern: str, before: int | None = None) -> None:
        """Delete every message whose subject matches, or those with a number below `before`."""
        await self.call("PURGE", {"filter": pattern, **({"seq": before} if before else {})})

    async def _get(self, request: dict[str, Any]) -> Message | None:
        found = (await self.call("MSG.GET", request, _NO_MESSAGE)).get("message")
        return Message(found["seq"], b64decode(found.get("data", ""))) if found else None

    async def _ask(
        self, subject: str, data: bytes, headers: dict[str, str] | None, expect: Collection[int]
    ) -> dict[str, Any]:
        heard, pause, asked = False, 0.002, time.monotonic()
        writing, unanswered = not subject.startswith("$JS."), 0
        while True:
            try:
                answer = await self._request(subject, data, headers)
            except ConnectionError:
                cause = "there is no connection to NATS"
            except NoRespondersError:
                cause = f"nothing answers for stream {self.name}: it has no leader, or JetStream is off"
            except Error:
                needs = "a majority of its servers must run, with room on their disks"
                cause, heard = f"stream {self.name} did not answer; {needs}", True
                unanswered += writing
                if unanswered >= (1 if self._refusal else 2) and await self._drops_writes(subject, data):
                    cause = f"the NATS server reads stream {self.name} but cannot write to it"
                    raise StoreError("storage_full", f"{cause}: its disk is full or failing") from None
            else:
                error = answer.get("error")
                if error is None or error.get("err_code") in expect:
                    self._outages.pop(writing, None)
                    return answer
                cause = f"{error.get('description')}, for stream {self.name}"
                if not heard and (error.get("err_code") in _FULL or "maximum bytes exceeded" in cause):
                    raise StoreError("storage_full", f"JetStream has no room ({cause}); nothing was stored")
                heard = heard or error.get("err_code") != _RIVAL_IN_FLIGHT
            if max(self._lasted(writing), time.monotonic() - asked) > PATIENCE:
                raise _Silence(cause, heard)
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.25)

    async def _drops_writes(self, subject: str, data: bytes) -> bool:
        """Whether a lone server has read a write and not stored it, which is all it shows of a full disk."""
        with suppress(Error, ConnectionError):
            info = await self._request(f"$JS.API.STREAM.INFO.{self.name}", b"", None)
            if info.get("config", {}).get("num_replicas") == 1:
                request = orjson.dumps({"last_by_subj": subject})
                answer = await self._request(f"$JS.API.STREAM.MSG.GET.{self.name}", request, None)
                return b64decode(answer.get("message", {}).get("data", "")) != data and await self._stays(
                    info
                )
        return False

    async def _stays(self, info: dict[str, Any]) -> bool:
        """Whether the stream has stored nothing since `info`, as it would if it were only slow."""
        await asyncio.sleep(_ANSWER_SECONDS / 4)
        now = await self._request(f"$JS.API.STREAM.INFO.{self.name}", b"", None)
        return bool(now.get("state", {}).get("last_seq") == info["state"]["last_seq"])

    async def _request(self, subject: str, data: bytes, headers: dict[str, str] | None) -> dict[str, Any]:
        async with self._turns:
            # A client that is cut off would keep the request, and send it at some later time.
            if not self._connection.client.is_connected:
                raise ConnectionError
            reply = await self._connection.client.request(subject, data, _ANSWER_SECONDS, headers=headers)
        answer: dict[str, Any] = orjson.loads(reply.data)
        return answer

    def _lasted(self, writing: bool) -> float:
        """Note a failure, and say how long the outage has lasted. Past patience, requests fail at once."""
        now = time.monotonic()
        first, latest = self._outages.get(writing, (now, now))
        if now - latest > PATIENCE:
            first = now
        self._outages[writing] = first, now
        # A read that fails too is part of a write's outage.
        began, latest = self._outages.get(True, (now, now))
        return now - (min(first, began) if now - latest < PATIENCE else first)


class _Silence(Exception):
    def __init__(self, cause: str, heard: bool) -> None:
        self.cause = cause
        self.heard = heard  # whether a server may have acted on the request
