"""A problem from any file, with the lines that its observations came from."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from navfilter.app.formats.documents import read_document
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source
from navfilter.app.formats.survey import gama, gsi
from navfilter.app.formats.survey.distances import check_slopes, levelling_runs
from navfilter.app.formats.survey.field_book import field_book, with_recorded
from navfilter.app.formats.survey.points import Known, as_points, read_points
from navfilter.app.formats.survey.sheet import Problem, Sheet, open_sheet
from navfilter.filters.errors import FilterError, quote

_DOCUMENT = re.compile(r"\s*+(?:(?:#|//).*+\s*+)*+(?:\{|(?:type|observations|points)\s*=)")
_ROW = re.compile(r"(observations|design|x|y|sigmas|weights|sigma_[xy]|covariance_xy)\.(\d+)(?:\.(\w+))?")


@dataclass
class Given:
    """A problem, with what is needed to talk about its file.

    `lines` has the line of each observation, and `units` the file's unit of length and of angle. `known`
    holds the coordinates that an instrument recorded.
    """

    source: Source
    problem: Problem
    lines: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    sheet: Sheet | None = None
    known: dict[str, Known] = field(default_factory=dict)

    def add_points(self, sheet: Sheet | None) -> None:
        """Join a table of points to a network, and settle what depends on both."""
        if not sheet and (self.problem.get("type") != "network" or not (self.sheet or self.known)):
            return
        notes, known = Notes(self.source.name), read_points(sheet, self.problem) if sheet else {}
        if self.known:
            known = with_recorded(known, self.known, self.problem, notes)
        if self.sheet and self.sheet.plain_distances:
            self.lines = levelling_runs(self.problem, self.lines, known, notes)
        points = as_points(known, self.problem, notes)
        earlier = self.problem.get("points", {})
        if isinstance(earlier, dict):
            self.problem["points"] = points | {k: v for k, v in earlier.items() if k not in points}
        if self.sheet and self.sheet.plain_distances:
            check_slopes(self.problem, notes)
        self.warnings += (sheet.warnings() if sheet else []) + notes.sentences()

    def with_lines(self, sentence: str) -> str:
        """A warning, with lines of the file in place of the observations' indices."""
        if not self.lines:
            return sentence
        return re.sub(
            r"\(observations\.(\d+)\)",
            lambda m: f"(line {self.lines[int(m[1])]})" if int(m[1]) < len(self.lines) else m[0],
            sentence,
        )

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
            if row and int(row[2]) < len(self.lines):
                line = self.lines[int(row[2])]
                raise self.source.fault(f"{row[3] or row[1]}: {error.message}", line, error.code) from None
            raise self.source.fault(str(error), code=error.code) from None


def read(
    file: Path,
    columns: str | None,
    decimal: str | None,
    convert: Callable[[Sheet], Problem],
    station: str | None = None,
) -> Given:
    """A problem from JSON, TOML, GSI or gama-local XML, or one that `convert` makes from a table.

    `station` names the first station of a GSI file that records none.
    """
    source = Source.from_argument(file)
    opening, notes = "" if source.head(2) == b"PK" else source.opening(), Notes(source.name)
    if file.suffix.lower() in (".json", ".toml") or _DOCUMENT.match(opening):
        document = read_document(source)
        if not isinstance(document, dict):
            raise source.fault(f"a problem is an object; got {quote(document)}")
        return Given(source, document)
    if opening.lstrip().startswith("<"):
        problem, lines, units = gama.read_gama(source, notes)
        return Given(source, problem, lines, notes.sentences(), units)
    if gsi.is_gsi(opening):
        problem, lines, units, known = field_book(source, notes, station)
        return Given(source, problem, lines, notes.sentences(), units, known=known)
    sheet = open_sheet(source, columns, decimal)
    problem = convert(sheet)
    return Given(source, problem, sheet.lines, sheet.warnings(), sheet.units, sheet)
