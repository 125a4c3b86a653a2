"""A binary frame on `stream`: an Arrow stream of epochs, taken whole or refused whole."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import Any

import orjson

from navfilter.app.arrow.answers import Answer
from navfilter.app.arrow.epochs import Frame
from navfilter.app.arrow.flatbuffers import CONTINUATION
from navfilter.app.arrow.reading import read_columns
from navfilter.app.arrow.writing import Part
from navfilter.app.fleets import Fleet
from navfilter.app.limits import estimate_bytes
from navfilter.app.sessions import Fields, LiveLog, Session, pace
from navfilter.app.sessions.arrival import stamp
from navfilter.app.settings import Settings
from navfilter.filters import FilterError, Model
from navfilter.filters.limits import MAX_OBSERVATIONS

_SMALL = 1 << 17  # bytes
_ROWS = 256  # of a record batch that is made from JSON


async def read_frame(data: bytes, model: Model, settings: Settings) -> tuple[Frame, int]:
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


async def answer_together(frames: Sequence[Frame], live: LiveLog[Any], fields: Fields) -> list[list[Part]]:
    """Commit frames whose epochs are all ordinary and new, and return the parts of the stream that answers each.

    If any is not, nothing is committed, and the list is empty.
    """
    if not (frames and isinstance(live, Session) and all(frame.direct for frame in frames)):
        return []
    runs, answers = deque(await live.submit_tables(frames, Answer(fields).fields)), []
    for frame in frames if runs else ():
        answer, rows = Answer(fields), len(frame)
        while rows:
            rows -= len(runs[0])
            answer.add(runs.popleft())
            await pace()
        answers.append(answer.parts())
    return answers


async def answer_frame(frame: Frame, arrived: float, live: LiveLog[Any], fields: Fields) -> list[Part]:
    """Commit any frame's epochs, and return the parts of the stream that answers them."""
    if answers := await answer_together([frame], live, fields):
        return answers[0]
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
