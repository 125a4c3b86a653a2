"""Binary frames on `stream`: Arrow streams of epochs, each taken whole or refused whole."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from typing import Any, TypeAlias

import orjson

from navfilter.app.arrow.answers import Answer
from navfilter.app.arrow.epochs import Frame
from navfilter.app.arrow.flatbuffers import CONTINUATION
from navfilter.app.arrow.reading import read_columns
from navfilter.app.arrow.writing import Part
from navfilter.app.fleets import Fleet
from navfilter.app.limits import estimate_bytes
from navfilter.app.service import Service
from navfilter.app.sessions import Fields, LiveLog, Session, pace
from navfilter.app.sessions.arrival import stamp
from navfilter.app.settings import Settings
from navfilter.app.stores import StoreError
from navfilter.filters import FilterError, Model
from navfilter.filters.limits import MAX_OBSERVATIONS

_SMALL = 1 << 17  # bytes
_TOGETHER = 1 << 24  # about how many bytes the frames of one commit may take
_ROWS = 256  # of a record batch that is made from JSON


Outcome: TypeAlias = list[Part] | FilterError | StoreError  # the parts of a stream, or a refusal


async def answers(
    streams: Sequence[tuple[bytes, float]], live: LiveLog[Any], fields: Fields, service: Service, owner: str
) -> AsyncGenerator[Outcome]:
    """Answer frames that are given with their times of arrival. Those that can share a commit do."""
    group: list[tuple[Frame, float]] = []
    size = 0
    for place, (data, arrived) in enumerate(streams, 1):
        refusal = None
        try:
            frame, own = await _read(data, live.model, service.settings)
            group.append((frame, arrived))
            size += own
        except FilterError as error:
            refusal = FilterError(error.code, error.message, error.path, error.index)
        if group and (refusal or size >= _TOGETHER or place == len(streams)):
            with await service.pending.reserve(owner, size):
                outcomes = await _together([frame for frame, _ in group], live, fields)
                for number, member in enumerate(group):
                    yield (
                        outcomes[number] if outcomes else await _alone(*member, live, fields, len(group) == 1)
                    )
            group, size = [], 0
        if refusal:
            yield refusal
        await pace()


async def _read(data: bytes, model: Model, settings: Settings) -> tuple[Frame, int]:
    """The frame, and about how many bytes it takes until it is answered."""

    def read() -> tuple[Frame, int]:
        columns = read_columns(data, settings)
        frame = Frame(columns, model)
        size = len(frame) * estimate_bytes(model, min(len(columns) - 1, MAX_OBSERVATIONS))
        if size > settings.max_reply_bytes:
            finding = f"the answer to {len(frame):,} epochs could take {size:,} bytes, so send them in parts"
            raise settings.refusal("max_reply_bytes", finding)
        return frame, size

    if not data.startswith(CONTINUATION):
        raise FilterError(
            "binary_frame", "a binary frame is an Arrow IPC stream, not a file; send JSON as text"
        )
    return read() if len(data) < _SMALL else await asyncio.to_thread(read)


async def _together(frames: Sequence[Frame], live: LiveLog[Any], fields: Fields) -> list[Outcome]:
    """Commit frames whose epochs are all ordinary and new. If any is not, nothing is committed or returned."""
    if not (isinstance(live, Session) and all(frame.direct for frame in frames)):
        return []
    try:
        runs = deque(await live.submit_tables(frames, Answer(fields).fields))
    except StoreError as error:
        return [error.with_traceback(None)] * len(frames)
    outcomes: list[Outcome] = []
    for frame in frames if runs else ():
        answer, rows = Answer(fields), len(frame)
        while rows:
            rows -= len(runs[0])
            answer.add(runs.popleft())
            await pace()
        outcomes.append(answer.parts())
    return outcomes


async def _alone(frame: Frame, arrived: float, live: LiveLog[Any], fields: Fields, tried: bool) -> Outcome:
    """Commit any frame. It has been `tried` if `_together` has had it by itself."""
    if not tried and (outcomes := await _together([frame], live, fields)):
        return outcomes[0]
    try:
        return await _as_json(frame, arrived, live, fields)
    except (FilterError, StoreError) as error:
        return error.with_traceback(None)


async def _as_json(frame: Frame, arrived: float, live: LiveLog[Any], fields: Fields) -> list[Part]:
    answer = Answer(fields)
    stamp(epochs := await frame.dicts(), arrived)
    replies = []
    for reply in await live.submit(epochs, answer.fields, atomic=True):
        if isinstance(reply, FilterError):  # a duplicate that has no estimate
            raise reply
        replies.append(reply)
    duplicate = any(reply.endswith(b'"duplicate":true}') for reply in replies)
    answer, rows = Answer(fields, isinstance(live, Fleet), duplicate), min(_ROWS, live.basis.slice)
    for start in range(0, len(replies), rows):
        answer.add_dicts(list(map(orjson.loads, replies[start : start + rows])))
        await pace()
    return answer.parts()
