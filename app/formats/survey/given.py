"""A problem from any file, with the lines that its observations came from."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from navfilter.app.formats.documents import read_document
from navfilter.app.formats.source import Source
from navfilter.app.formats.survey.sheet import Problem, Sheet, open_sheet
from navfilter.filters.errors import FilterError, quote

_DOCUMENT = re.compile(r"\s*+(?:(?:#|//).*+\s*+)*+(?:\{|(?:type|observations|points)\s*=)")
_ROW = re.compile(r"(observations|design|x|y|sigmas|weights|sigma_[xy]|covariance_xy)\.(\d+)(?:\.(\w+))?")


@dataclass
class Given:
    """A problem, and the table that it came from, if it did."""

    source: Source
    problem: Problem
    sheet: Sheet | None

    def update(self, **options: Any) -> None:
        """Set those keys of the problem whose value is not None."""
        self.problem.update({key: value for key, value in options.items() if value is not None})

    def set(self, settings: Sequence[str]) -> None:
        """Apply KEY=VALUE, where a value is JSON or a bare word."""
        for setting in settings:
            key, equals, text = setting.partition("=")
            if not equals:
                raise FilterError("bad_option", f"--set takes KEY=VALUE; got {quote(setting)}")
            try:
                self.problem[key.strip()] = json.loads(text)
            except (ValueError, RecursionError):
                self.problem[key.strip()] = text.strip()

    @contextmanager
    def located(self) -> Iterator[None]:
        """Make an error name the file, and the line of the observation at fault."""
        try:
            yield
        except FilterError as error:
            row = _ROW.fullmatch(error.path or "")
            if self.sheet and row and int(row[2]) < len(self.sheet.lines):
                line = self.sheet.lines[int(row[2])]
                raise self.source.fault(f"{row[3] or row[1]}: {error.message}", line, error.code) from None
            raise self.source.fault(str(error), code=error.code) from None


def read(file: Path, columns: str | None, decimal: str | None, convert: Callable[[Sheet], Problem]) -> Given:
    """A problem that is written out in full, or one that `convert` makes from a table."""
    source = Source("standard input", sys.stdin.buffer.read()) if str(file) == "-" else Source.of(file)
    workbook = source.head(2) == b"PK"
    if file.suffix.lower() in (".json", ".toml") or (not workbook and _DOCUMENT.match(source.opening())):
        document = read_document(source)
        if not isinstance(document, dict):
            raise source.fault(f"a problem is an object; got {quote(document)}")
        return Given(source, document, None)
    sheet = open_sheet(source, columns, decimal)
    return Given(source, convert(sheet), sheet)
