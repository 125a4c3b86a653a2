"""Finding the table in a text file or a workbook."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from navfilter.app.formats.batches import Integers
from navfilter.app.formats.cells import Table
from navfilter.app.formats.delimited import Splitter, find_separator, frame_of, split_line
from navfilter.app.formats.header import (
    COMMENT,
    Column,
    Header,
    find_header,
    is_data,
    key_of,
    rename,
    trimmed,
)
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.numbers import Spelling
from navfilter.app.formats.source import Source
from navfilter.app.formats.times import Calendar
from navfilter.filters.errors import FilterError, quote

_SAMPLE = 200  # rows in which the header and the spelling of numbers are looked for
_WIDEST = 4096


@dataclass(frozen=True)
class Reading:
    """How to read a table.

    `expect` are names that mark the header, and `keep` names that hold no unit however they end. `columns`
    and `decimal` are the user's options.
    """

    expect: Collection[str] = ()
    keep: Collection[str] = ()
    columns: str | None = None
    decimal: str | None = None

    def header(self, rows: Sequence[Sequence[str]]) -> Header:
        """The header among a table's first rows."""
        paired = re.findall("=([^,]*[^,\\d][^,]*)", (self.columns or "")[:10_000])
        return find_header(rows, {key_of(n) for n in (*self.expect, *paired)}, {key_of(n) for n in self.keep})

    def named(self, header: Header) -> list[Column]:
        """The header's columns, renamed as `columns` says."""
        if not self.columns:
            return header.columns
        return rename(header.columns, self.columns, {key_of(n) for n in (*self.expect, *self.keep)})


def read_table(
    file: Source | Path, expect: Collection[str] = (), columns: str | None = None, decimal: str | None = None
) -> Table:
    """A whole table, from delimited or aligned text or an xlsx workbook."""
    source = Source.of(file)
    return Table.concat(list(read_chunks(source, Reading(expect, (), columns, decimal), Notes(source.name))))


def read_chunks(source: Source, reading: Reading, notes: Notes) -> Iterator[Table]:
    """A table in one or more chunks, none empty. Text is read as it is needed."""
    if reading.decimal not in (None, "point", "comma"):
        raise FilterError("bad_option", f"decimal is point or comma, not {quote(reading.decimal)}")
    magic = source.head(4)
    if magic in (b"\xd0\xcf\x11\xe0", b"%PDF", b"\x89PNG") or magic.startswith(b"\x1f\x8b"):
        raise source.fault(
            "this is not text or an xlsx workbook; unpack it, or save the table as xlsx or CSV"
        )
    empty = True
    for table in (_workbook if magic == b"PK\x03\x04" else _text)(source, reading, notes):
        empty = False
        yield table
    if empty:
        raise source.fault(notes.with_cause("the table has no rows of data"))


def frame_table(
    source: Source,
    reading: Reading,
    notes: Notes,
    frame: pl.DataFrame,
    lines: Integers,
    calendars: dict[int, Calendar],
) -> Table:
    """A data frame as a table. Dates and durations become seconds; a date with no zone is UTC."""
    if frame.width > _WIDEST:
        raise source.fault(f"the table has more than the limit of {_WIDEST:,} columns", code="too_large")
    known = {key_of(name) for name in (*reading.expect, *reading.keep)}
    columns, cells = [], []
    for place, series in enumerate(frame.get_columns()):
        column = Column.parse(place, series.name, known)
        if isinstance(series.dtype, pl.Datetime | pl.Duration):
            ticks = {"ms": 10**3, "us": 10**6, "ns": 10**9}[series.dtype.time_unit]
            counts = series.to_physical()
            series, column = counts // ticks + counts % ticks / ticks, replace(column, unit="s")
        elif series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object):
            series = pl.Series([None] * frame.height, dtype=pl.String)
        elif not series.dtype.is_numeric():
            series = series.cast(pl.String)
        columns.append(column)
        cells.append((series.fill_nan(None) if series.dtype.is_float() else series).alias(str(place)))
    spelling = Spelling(comma=reading.decimal == "comma", point=reading.decimal != "comma")
    named = reading.named(Header(columns, 0, 0, 0))
    return Table(source, notes, named, lines, pl.DataFrame(cells), spelling, calendars)


def _filled(table: Table) -> Iterator[Table]:
    """The table without its empty rows, if it has any others."""
    if (table.cells(table.columns[0]) == "").any():
        table = table.take(np.any([(table.cells(c) != "").to_numpy() for c in table.columns], axis=0))
    if len(table):
        yield table


class TextTable:
    """The layout of a text table, found from its first lines. `body` of those come before its rows."""

    def __init__(self, source: Source, reading: Reading, notes: Notes, lines: list[str]) -> None:
        if not any(line.strip() for line in lines):
            raise source.fault("the file is empty")
        if stated := re.fullmatch(r'"?sep=([^"\w])"?[,;\s]*', lines[0], re.ASCII):
            lines[0] = ""
        separator = stated[1] if stated and stated[1].isascii() else find_separator(lines)
        rows = [split_line(line, separator) for line in lines]
        header = reading.header(rows)
        if separator == " ":
            header = _aligned_header(reading, header, rows, lines)
        self._source, self._notes, self.body = source, notes, header.body
        self._columns = _columns(source, reading, notes, header, rows, 1)
        self._splitter = Splitter(source, notes, separator, len(self._columns))
        if separator == " ":
            self._splitter.align("" if header.at is None else lines[header.at], lines[header.body :])
        self._spelling = Spelling.of(_values(rows[header.body :], self._columns), separator, reading.decimal)
        self._calendars: dict[int, Calendar] = {}

    def chunks(self, blocks: Iterator[str], line: int) -> Iterator[Table]:
        """The rows in blocks of whole lines, the first of which is `line`."""
        for cells, lines in self._splitter.cells(blocks, line):
            yield from _filled(
                Table(self._source, self._notes, self._columns, lines, cells, self._spelling, self._calendars)
            )


def _text(source: Source, reading: Reading, notes: Notes) -> Iterator[Table]:
    blocks = source.blocks()
    start = next(blocks, "")
    preamble = len(start) - len(re.sub(r"\A(?:[#%].*\n){1,5000}", "", start))
    *lines, rest = start.split("\n", _SAMPLE + start.count("\n", 0, preamble))
    text = TextTable(source, reading, notes, lines)
    opening = "".join(line + "\n" for line in lines[text.body :]) + rest
    return text.chunks(itertools.chain([opening], blocks), text.body + 1)


def _aligned_header(reading: Reading, header: Header, rows: list[list[str]], lines: list[str]) -> Header:
    """Look again, since spaces also stand within titles, names and times. This corrects `rows`."""
    if header.at is not None:
        widths = {len(row) for row in rows[header.body :]}
        phrases = re.split(r"\s{2,}", lines[header.at].strip())
        if len(phrases) > 1 and len(phrases) in widths:  # names set apart by wider gaps
            rows[header.at] = phrases
        elif not header.hits and len(header.columns) > max(widths, default=0):  # a title
            rows[header.at] = [lines[header.at]]
        header = reading.header(rows)
    if header.at is None and reading.columns and "date" not in reading.columns.lower():
        # A date and its time are one column.
        stamp = re.compile(r"\b(\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}) +(\d+:\d)")
        rows[header.body :] = [split_line(stamp.sub(r"\1T\2", line), " ") for line in lines[header.body :]]
        header = reading.header(rows)
    return header


def _workbook(source: Source, reading: Reading, notes: Notes) -> Iterator[Table]:
    from navfilter.app.formats.workbook import Numeric, has_grouping_points, sheets

    found = [
        (reading.header(rows[:_SAMPLE]), name, first, rows) for name, first, rows in sheets(source) if rows
    ]
    if not found:
        raise source.fault("the workbook is empty")
    with_data = [sheet for sheet in found if any(map(is_data, sheet[3][sheet[0].body :][:_SAMPLE]))] or found
    header, name, first, rows = max(with_data, key=lambda sheet: (sheet[0].hits, len(sheet[0].columns) > 1))
    if len(found) > 1:
        notes.remark(f"read the sheet {quote(name)}, and no other")
    columns = _columns(source, reading, notes, header, rows, first)
    body = {line: row for line, row in enumerate(rows, first) if line >= first + header.body}
    for line in [line for line, row in body.items() if COMMENT.match(row[0])]:
        if is_data(["", *body.pop(line)[1:]]):
            notes.skip("row", "marked as a comment", line)
    if beyond := [line for line, row in body.items() if len(trimmed(row)) > len(columns)]:
        notes.remark(f"cells to the right of the header were not read (the first at line {beyond[0]})")
    texts = (
        cell for cell in _values(rows[header.body :][:_SAMPLE], columns) if not isinstance(cell, Numeric)
    )
    spelling = Spelling.of(texts, None, reading.decimal)
    values = list(body.values())
    if not spelling.point and has_grouping_points(values):
        values = [
            [cell.replace(".", ",") if isinstance(cell, Numeric) else cell for cell in row] for row in values
        ]
    else:
        spelling = replace(spelling, point=True)
    cells, lines = frame_of(values, len(columns)), np.array(list(body), dtype=np.int64)
    return _filled(Table(source, notes, columns, lines, cells, spelling))


def _columns(
    source: Source, reading: Reading, notes: Notes, header: Header, rows: Sequence[Sequence[str]], first: int
) -> list[Column]:
    """The columns under their final names. What stands above them is noted as skipped."""
    if not header.columns:
        raise source.fault("found no table here: no row holds a number")
    if len(header.columns) > _WIDEST:
        raise source.fault(f"the table has more than the limit of {_WIDEST:,} columns", code="too_large")
    names = [column.name for column in header.columns]
    widths = [len(row) for row in rows[header.body :][:_SAMPLE]]
    if header.at is not None and "" in names[1:] and 0 < max(widths, default=0) < len(names):
        message = "the header has gaps, and more cells than any row; put one separator between names"
        raise source.fault(message, first + header.at)
    for line, row in enumerate(rows[: header.body if header.at is None else header.at], first):
        if trimmed(row) and not COMMENT.match(row[0]):
            notes.skip("line", "above the table", line)
        unit = re.search(r"(?i)(?:\bin |units?\W+|[(\[])(feet|ft|km|mm|cm|ms)\b", " ".join(row))
        if unit and not any(column.unit for column in reading.named(header)):
            notes.remark(f"line {line} mentions {unit[1]}, but only a unit beside a column's name is applied")
    return reading.named(header)


def _values(rows: Sequence[Sequence[str]], columns: Sequence[Column]) -> Iterator[str]:
    return (cell for row in rows if is_data(row) for cell, c in zip(row, columns, strict=False) if c.name)
