"""Lines of a log or a feed, without what a logger or a broker has put round them."""

from __future__ import annotations

import csv
import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from navfilter.app.formats.numbers import THOUSANDS_MARKS, ungrouped

_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z| ?UTC)?(?:[-+]\d\d:?\d\d)?"
SECONDS = r"\d+(?:\.\d+)?(?:[eE]\+\d+)?"  # a `stamp` that is a number
_STAMP = re.compile(
    rf"\s*\[?((?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}[T ])?{_CLOCK}|{SECONDS})"
    r"(?:\](?: ?->|[,;:])?\s*|\s*(?:->|[,;|\t]|: )\s*| +)"
)
_TOPIC = re.compile(r'([^\s{\["][^{\["]{0,500}?/[^{\["]{0,500}?)[ \t]+(?=[{\[])')
_GROUPED_TIME = re.compile(
    rf'("?)\d([{THOUSANDS_MARKS}])\d{{3}}(?:\2\d{{3}}){{2,}}(?:(?!\2)[.,]\d+)?\1([,;\t])'
)
_ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Message(NamedTuple):
    """One line. `data` is its payload's JSON, if it has any, and `stamp` a time that a logger put before it.

    `sender` is the part of the topic that tells senders apart, and `arrived` the computer's time in a feed.
    """

    line: int
    whole: str
    payload: str
    data: Any = None
    stamp: str | None = None
    topic: str = ""
    sender: str = ""
    arrived: float = math.nan

    @property
    def objects(self) -> list[Any]:
        """The JSON payload as a list."""
        return [] if self.data is None else self.data if isinstance(self.data, list) else [self.data]


def unwrap(line: int, text: str) -> Message:
    """Split `TIME PAYLOAD`, `TOPIC PAYLOAD` or `TIME TOPIC PAYLOAD`, as terminals and mosquitto_sub write."""
    whole = (_ESCAPE.sub("", text) if "\x1b" in text else text).strip(" \r\n")
    payload = whole.strip()
    stamp, topic, data = None, "", None
    if not payload.startswith("{"):
        payload = with_commas(payload)
        if match := _STAMP.match(payload[:100]):
            stamp, payload = match[1], payload[match.end() :]
        if match := _TOPIC.match(payload):
            topic, payload = match[1], payload[match.end() :]
    if payload.lstrip(",").startswith(("{", "[")):
        with suppress(orjson.JSONDecodeError):
            data = orjson.loads(payload.strip(","))
    message = Message(line, whole, payload, data, stamp, topic, topic)
    return message if data is None else opened(message)


def with_commas(text: str) -> str:
    """A device's line with commas, as it was before a spreadsheet saved it. JSON and other text are not changed."""
    if "{" in text or sum(map(text.count, ",;\t")) < 6:
        return text
    if (time := _GROUPED_TIME.match(text)) and (time[1] or time[2] != time[3]):
        text = _ungrouped(text, time[2], time[3])
    if text.count(";") + text.count("\t") > text.count(","):  # any commas are decimal
        text = re.sub("[;\t]", ",", text.replace(",", "."))
    return text.replace('"', "") if text.startswith('"') else text


def _ungrouped(text: str, mark: str, separator: str) -> str:
    """A row without its thousands separator. The POSIX time at its start has shown that `mark` is no decimal sign."""
    with suppress(csv.Error):
        (cells,) = csv.reader([text], delimiter=separator)
        return separator.join(ungrouped(cell, mark) for cell in cells)
    return text


def opened(message: Message) -> Message:
    """The message within `{"tst": ..., "topic": ..., "payload": ...}`, if it is one of those."""
    data = message.data
    if not (type(data) is dict and isinstance(data.get("topic"), str) and "payload" in data):
        return message
    payload, topic = data["payload"], data["topic"]
    stamp = next((str(data[key]) for key in ("tst", "timestamp", "time") if data.get(key)), message.stamp)
    if isinstance(payload, str):
        message, data = message._replace(payload=payload), None
        with suppress(orjson.JSONDecodeError):
            data = orjson.loads(payload)
    else:
        data = payload
    return message._replace(data=data, stamp=stamp, topic=topic, sender=topic)
