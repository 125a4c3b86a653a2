"""Epochs as JSON: a list, an object with `epochs`, or JSON Lines."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from navfilter.app.formats.batches import Objects
from navfilter.app.formats.documents import parse_json
from navfilter.app.formats.source import Notes, Source

_WHOLE_LINE = re.compile(r"\s*+(?:(?:#|//).*\s*)*+[\[{].*[\]}],?[ \t]*\n\s*[\[{#/]")


def read_json(source: Source, notes: Notes) -> Iterator[Objects]:
    """A file's epochs. JSON Lines are read a block at a time."""
    opening = source.opening()
    in_lines = source.name.lower().endswith((".jsonl", ".ndjson")) and re.match(r"\s*\{.*\}", opening)
    if in_lines or (_WHOLE_LINE.match(opening) and not re.match(r"\s*\[.*\},\s*\n", opening)):
        yield from _lines(source)
        return
    document = parse_json(unicodedata.normalize("NFC", source.text()), source)
    if isinstance(document, dict) and "epochs" in document:
        if others := [key for key in document if key != "epochs"]:
            notes.remark(f"only the epochs were read, not {', '.join(others)[:200]}")
        document = document["epochs"]
    epochs = document if isinstance(document, list) else [document]
    yield Objects(epochs, -np.arange(1, len(epochs) + 1))


def _lines(source: Source) -> Iterator[Objects]:
    line = 0
    for block in source.blocks():
        epochs: list[Any] = []
        lines: list[int] = []
        for text in block.split("\n")[:-1]:
            line += 1
            found = epochs_on_line(text, source, line)
            epochs += found
            lines += [line] * len(found)
        yield Objects(epochs, np.array(lines, dtype=np.int64))


def epochs_on_line(text: str, source: Source, line: int) -> list[Any]:
    """One line of JSON Lines: an epoch, a list of them, a comment or nothing."""
    text = unicodedata.normalize("NFC", text).rstrip().removesuffix(",")
    if not text or text.lstrip().startswith(("#", "//")):
        return []
    found = parse_json(text, source, line)
    return found if isinstance(found, list) else [found]
