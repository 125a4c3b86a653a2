"""JSON files as messages: a list, an object with `epochs`, or JSON Lines."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import orjson

from navfilter.app.formats.documents import parse_json
from navfilter.app.formats.messages import Message, opened
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source

_WHOLE_LINE = re.compile(r"\s*+(?:(?:#|//).*\s*)*+[\[{].*[\]}],?[ \t]*\n\s*[\[{#/]")
# Turns digits and the minus sign into 0, keeps the point, and turns all else into a space.
_DIGITS = bytes(
    ord("0") if byte in b"-0123456789" else byte if byte in b"." else ord(" ") for byte in range(256)
)


def is_json_lines(source: Source) -> bool:
    """Whether each line is JSON by itself."""
    opening = source.opening()
    in_lines = source.name.lower().endswith((".jsonl", ".ndjson")) and re.match(r"\s*\{.*\}", opening)
    return bool(in_lines or (_WHOLE_LINE.match(opening) and not re.match(r"\s*\[.*\},\s*\n", opening)))


def read_items(source: Source, notes: Notes) -> list[Message]:
    """The items of a JSON document."""
    document = parse_json(unicodedata.normalize("NFC", source.text()), source)
    if isinstance(document, dict) and "epochs" in document:
        if others := [key for key in document if key != "epochs"]:
            notes.remark(f"only the epochs were read, not {', '.join(others)[:200]}")
        document = document["epochs"]
    elif isinstance(document, list) and all(isinstance(item, list) for item in document):
        return [Message(-k, "", "", item) for k, item in enumerate(document, 1)]  # each message is a list
    return listed(document if isinstance(document, list) else [document])


def listed(items: Sequence[Any]) -> list[Message]:
    """The items of a list, which have no lines, and are numbered from -1 downwards."""
    return [
        opened(Message(-k, "", "", item if type(item) is dict else [item])) for k, item in enumerate(items, 1)
    ]


def strict_message(text: str, source: Source, line: int) -> Message:
    """One line of JSON Lines: an epoch, a list of them, a comment or nothing. Anything else is an error."""
    text = unicodedata.normalize("NFC", text).rstrip().removesuffix(",")
    if not text or text.lstrip().startswith(("#", "//")):
        return Message(line, "", "")
    found = parse_json(text, source, line)
    return opened(Message(line, text, text, found if isinstance(found, dict | list) else [found]))


def strict_messages(block: str, source: Source, first: int) -> list[Message]:
    """`strict_message` for each line of a block, whose first line has the number `first`."""
    block = unicodedata.normalize("NFC", block)
    lines = block.split("\n")[:-1]
    objects = _plain_objects(block, lines)
    if objects is None:
        return [strict_message(text, source, line) for line, text in enumerate(lines, first)]
    messages = list(map(Message, range(first, first + len(lines)), lines, lines, objects))
    return list(map(opened, messages)) if '"payload"' in block else messages


def _plain_objects(block: str, lines: Sequence[str]) -> list[dict[str, Any]] | None:
    """The object on each line, by the fast parser. None if `parse_json` might give anything else.

    orjson rounds an integer of over 64 bits, and drops a repeated key. Where nothing is escaped, a dropped key
    shows as fewer quotes when the objects are written again.
    """
    if "\\" in block or b" " + b"0" * 20 in block.encode().translate(_DIGITS):
        return None
    try:
        objects = list(map(orjson.loads, lines))
        quotes = orjson.dumps(objects).count(b'"')
    except (orjson.JSONDecodeError, orjson.JSONEncodeError):
        return None
    return objects if quotes == block.count('"') and set(map(type, objects)) == {dict} else None
