"""Text tables into cells: separated by commas, semicolons, tabs or bars, or aligned with spaces."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from navfilter.app.formats.header import COMMENT, is_data, trimmed
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.numbers import looks_like_value
from navfilter.app.formats.source import Source

Cells = tuple[pl.DataFrame, NDArray[np.int64]]  # a column of text for each column, and each row's line

_STAMP = r"\d+[-/.]\w+[-/.]\d+ +\d+:\d\S*(?: [AaPp][Mm]\b)?(?: UTC\b| [-+]\d\d:\d\d)?"
_WORD = r'"[^"]*"|(?:#|%|//) *\S+(?: ?[(\[][^)\]]*[)\]])?|[^\s(\[]+ ?[(\[][^)\]]*[)\]]|\S+'
_WORDS = re.compile(_WORD)
_WORDS_AND_STAMPS = re.compile(f"{_STAMP}|{_WORD}")
_PHRASES = re.compile(r"\S+(?: \S+)*")
_QUOTED = re.compile(r'"[^"]*"')
_RULE = re.compile(r"[-=+|:_\s]*")
_LONGEST_ALIGNED = 1 << 16
_CELLS_AT_ONCE = 1 << 21


def split_line(line: str, separator: str) -> list[str]:
    """One line's cells, roughly: enough to find the header by."""
    line = line[:_LONGEST_ALIGNED]
    if _RULE.fullmatch(line):
        return []
    if separator == " ":
        return [word.strip('"') for word in _words(_WORDS, line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _words(pattern: re.Pattern[str], line: str) -> list[str]:
    return pattern.findall(line) if line.count("(") + line.count("[") < 1000 else line.split()


def find_separator(lines: Sequence[str]) -> str:
    """The first separator that cuts about as many lines into cells of data as any other does."""
    lines = [line for line in lines if line.strip() and not COMMENT.match(line)]
    cut = {}
    for separator in "\t;|, ":
        rows = [split_line(line, separator) for line in lines if separator in _QUOTED.sub("", line)]
        cut[separator] = sum(len(row) > 1 and is_data(row) for row in rows)
    if not any(cut.values()):
        return next((separator for separator in "\t;|," if any(separator in line for line in lines)), ",")
    chosen = next(separator for separator, count in cut.items() if 2 * count >= max(cut.values()))
    words = [word for line in lines for word in line.split() if is_data(line.split()) or word[-1] != ","]
    decimal = all(re.fullmatch(r"[-+]?\d+,\d+", word) for word in words if "," in word)
    if chosen == "," and cut[" "] >= cut[","] and decimal:
        return " "  # the commas are decimal
    return chosen


def _lines_in(block: str) -> int:
    """Faster than str.count."""
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == ord("\n")))


def frame_of(rows: Sequence[Sequence[str]], width: int) -> pl.DataFrame:
    """Rows of at most `width` cells, as columns."""
    columns = {str(p): [row[p] if p < len(row) else None for row in rows] for p in range(width)}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


class Splitter:
    """Cuts the body of a text table into `width` columns."""

    def __init__(self, source: Source, notes: Notes, separator: str, width: int) -> None:
        self._source, self._notes, self._separator, self._width = source, notes, separator, width
        self._words = _WORDS
        self._spans: list[tuple[int, int]] = []

    def align(self, header: str, rows: Sequence[str]) -> None:
        """Learn how aligned text is laid out: where the header's names stand, and if a time has a space."""
        if any(re.search(_STAMP, row[:1000]) and len(row.split()) > self._width for row in rows):
            self._words = _WORDS_AND_STAMPS
        for pattern in (_WORDS, _PHRASES):
            spans = [match.span() for match in pattern.finditer(header[:_LONGEST_ALIGNED])]
            if len(spans) == self._width:
                self._spans = spans

    def cells(self, blocks: Iterator[str], line: int) -> Iterator[Cells]:
        """Each block's cells. `line` is the number of the first line."""
        blocks = self._cut(blocks)
        for block in blocks:
            for _ in range(8):  # a quoted cell may hold a line end
                if '"' in block and block.count('"') % 2:
                    block += next(blocks, "")
            count = _lines_in(block)
            frame = self._at_once(block)
            if frame is not None and frame.height == count:
                yield frame, np.arange(line, line + count)
            else:
                yield self._line_by_line(block, line)
            line += count

    def _cut(self, blocks: Iterator[str]) -> Iterator[str]:
        """Short rows under a wide header must not swell a block into a vast rectangle of empty cells."""
        most = _CELLS_AT_ONCE // self._width
        for block in blocks:
            if _lines_in(block) <= most:
                yield block
                continue
            lines = block.split("\n")[:-1]
            yield from ("\n".join(lines[start : start + most]) + "\n" for start in range(0, len(lines), most))

    def _at_once(self, block: str) -> pl.DataFrame | None:
        """The quick way, for a block with nothing irregular in it."""
        if (
            self._separator in " |"
            or any(mark in block for mark in ('"', "#", "%"))
            or ("/" in block and "//" in block)
        ):
            return None
        spare = block[: block.find("\n")].count(self._separator) + 1 - self._width
        if spare > self._width:
            return None
        schema = {str(place): pl.String for place in range(self._width + max(spare, 0))}
        try:
            frame = pl.read_csv(
                block.encode(), has_header=False, separator=self._separator, quote_char=None, schema=schema
            )
        except pl.exceptions.PolarsError:
            return None
        if any(column.null_count() < frame.height for column in frame.get_columns()[self._width :]):
            return None
        return frame.select(frame.columns[: self._width])

    def _line_by_line(self, block: str, first: int) -> Cells:
        lines = [self._uncommented(text, line) for line, text in enumerate(block.split("\n")[:-1], first)]
        rows, numbers = [], []
        for line, row in self._rows(lines, first):
            if len(row) > self._width and len(row := trimmed(row)) > self._width:
                cure = "quote a cell that holds the separator, or name the other columns in the header"
                raise self._source.fault(f"{len(row)} cells for {self._width} columns; {cure}", line)
            if row:
                rows.append(row)
                numbers.append(line)
        return frame_of(rows, self._width), np.array(numbers, dtype=np.int64)

    def _uncommented(self, text: str, line: int) -> str:
        if comment := COMMENT.match(text):
            row = split_line(text[comment.end() :], self._separator)
            if len(row) == self._width and is_data(row):
                self._notes.skip("row", "marked as a comment", line)
            return ""
        return "" if _RULE.fullmatch(text) else text

    def _rows(self, lines: list[str], first: int) -> Iterable[tuple[int, list[str]]]:
        if self._separator == " ":
            yield from ((line, self._aligned(text, line)) for line, text in enumerate(lines, first) if text)
            return
        reader = csv.reader((text + "\n" for text in lines), delimiter=self._separator, skipinitialspace=True)
        line = first
        try:
            for row in reader:
                if first + reader.line_num > line + 1 and self._swallows_rows(row):
                    raise csv.Error
                yield line, row
                line = first + reader.line_num
        except csv.Error:
            raise self._source.fault('a quote (") opens a cell and is not closed; remove it', line) from None

    def _swallows_rows(self, row: list[str]) -> bool:
        inner = (split_line(text, self._separator) for cell in row for text in cell.split("\n")[1:])
        return any(len(cells) >= max(self._width, 2) and is_data(cells) for cells in inner)

    def _aligned(self, text: str, line: int) -> list[str]:
        if len(text) > _LONGEST_ALIGNED:
            raise self._source.fault(f"the line is longer than {_LONGEST_ALIGNED:,} characters", line)
        words = text.split()
        if self._words is not _WORDS or '"' in text or len(words) != self._width:
            words = [word.strip('"') for word in _words(self._words, text)]
        if len(words) == self._width:
            return words
        if len(phrases := _PHRASES.findall(text)) == self._width:
            return phrases
        if not is_data(words[:1]) and 2 * sum(map(looks_like_value, words)) < max(len(words), self._width):
            self._notes.skip("line", "of text", line)
            return []
        if "  " in text and (cells := self._under_header(text)):
            return cells
        cure = "write NaN in each empty cell, or separate the columns with commas or tabs"
        raise self._source.fault(f"{len(words)} cells for {self._width} columns; {cure}", line)

    def _under_header(self, text: str) -> list[str] | None:
        """A row with empty cells, if each of the others stands under exactly one name."""
        cells = [""] * self._width
        for phrase in _PHRASES.finditer(text):
            under = [p for p, (a, b) in enumerate(self._spans) if a < phrase.end() and phrase.start() < b]
            if len(under) != 1 or cells[under[0]]:
                return None
            cells[under[0]] = phrase[0]
        return cells
