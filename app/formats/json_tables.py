"""JSON of any other shape as a table, whose columns are the dotted paths of its values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from navfilter.app.formats.batches import Rows
from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.messages import Message
from navfilter.app.formats.options import NO_COLUMN
from navfilter.app.formats.tabular import TableDecoder
from navfilter.app.formats.tabular.roles import TIME
from navfilter.app.formats.targets import TARGET
from navfilter.filters.errors import choices, quote

_DEEPEST, _WIDEST = 8, 4096
_AXES = {f"position.{axis}": name for place, name in enumerate("xyz") for axis in (place, name)}


def flatten(value: Any, path: str = "", depth: int = 0) -> list[dict[str, str]]:
    """Rows of cells by dotted path. A list of objects gives a row for each, with the values round it repeated."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return [row for item in value for row in flatten(item, path, depth + 1)]
    if not isinstance(value, dict | list):
        return [{} if value is None else {path: str(value)}]
    common: dict[str, str] = {}
    several: list[dict[str, str]] = []
    for key, item in (
        (value.items() if isinstance(value, dict) else enumerate(value)) if depth < _DEEPEST else ()
    ):
        rows = flatten(item, f"{path}.{key}" if path else str(key), depth + 1)
        if len(rows) == 1:
            common |= rows[0]
        else:
            several += rows
    return [common | row for row in several] or [common]


class JsonTable:
    """`--columns NAME=PATH` names the columns. A message's topic is `topic`, and its levels `topic.0`, ..."""

    def __init__(self, tables: TableDecoder) -> None:
        self._tables = tables
        pairs = [entry.partition("=") for entry in (tables.options.columns or "").split(",")]
        self._names = {path.strip(): name.strip() for name, _, path in pairs if path}
        self._columns: dict[str, None] = {}
        tables.reading = replace(tables.reading, columns=None, decimal="point")

    def batches(self, messages: Sequence[Message]) -> Iterator[Rows]:
        """The epochs of these messages."""
        rows, lines, paths = [], [], dict[str, None]()
        for message in messages:
            if message.data is None and message.whole:
                self._tables.notes.skip("line", "with no JSON", message.line)
            levels = {f"topic.{place}": level for place, level in enumerate(message.topic.split("/"))}
            wanted = {k: v for k, v in (levels | {"topic": message.topic}).items() if k in self._names and v}
            for row in flatten(message.data) if message.objects else ():
                paths.update(dict.fromkeys(row := row | wanted))
                rows.append(self._named(row, message))
                lines.append(message.line)
        if not rows:
            return
        if not self._columns:
            self._check_paths(list(paths), lines[0])
        self._columns.update(dict.fromkeys(name for row in rows for name in row))
        if len(self._columns) > _WIDEST:
            self._columns.clear()
            raise self._tables.source.fault(f"the JSON has over {_WIDEST:,} paths", lines[0], "too_large")
        cells = {name: pl.Series([row.get(name) for row in rows], dtype=pl.String) for name in self._columns}
        yield from self._tables.of_frame(pl.DataFrame(cells), np.array(lines))

    def _named(self, row: dict[str, str], message: Message) -> dict[str, str]:
        given, others = {}, {}
        for path, cell in row.items():
            prefix = next((p for p in self._names if path == p or path.startswith(f"{p}.")), None)
            if prefix is None:
                others[_AXES.get(path, path)] = cell
            else:
                name = self._names[prefix] + path[len(prefix) :]
                given[_AXES.get(name, name)] = cell
        keys = {Column.parse(0, name).key for name in given}
        row = {name: cell for name, cell in others.items() if key_of(name) not in keys} | given
        keys.update(map(key_of, others))
        if message.stamp and keys.isdisjoint(TIME):
            row["t"] = message.stamp
        by_topic = any(re.fullmatch(r"topic(\.\d+)?", path) for path in self._names)
        if (
            message.sender
            and keys.isdisjoint(TARGET)
            and not by_topic
            and self._tables.options.by != NO_COLUMN
        ):
            row["target"] = message.sender
        return row

    def _check_paths(self, paths: list[str], line: int) -> None:
        for wanted in self._names:
            if not any(path == wanted or path.startswith(f"{wanted}.") for path in paths):
                message = f"--columns: there is no path {quote(wanted)}; {choices(wanted, paths)}"
                raise self._tables.source.fault(message, line, "bad_columns")
