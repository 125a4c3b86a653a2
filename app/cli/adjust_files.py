"""The files that `adjust` and `collocate` read and write."""

from __future__ import annotations

import csv
import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from navfilter.app.cli.adjust_sheet import EXPECTED, Problem, Sheet
from navfilter.app.cli.inputs import refuse_to_overwrite
from navfilter.app.cli.terminal import destination, warn
from navfilter.app.formats.documents import dump_document, read_document
from navfilter.app.formats.output import spreadsheet_text
from navfilter.app.formats.source import Source
from navfilter.app.formats.table import read_table
from navfilter.filters import FilterError, Model
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.errors import quote

_DOCUMENT = re.compile(r"\s*+(?:(?:#|//).*+\s*+)*+(?:\{|(?:type|observations|points)\s*=)")
_ROW = re.compile(r"(observations|design|x|y|sigmas|weights|sigma_[xy]|covariance_xy)\.(\d+)(?:\.(\w+))?")


@dataclass
class Given:
    """A problem, and the table that it came from, if it did."""

    source: Source
    problem: Problem
    sheet: Sheet | None

    def update(self, **options: Any) -> None:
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
    def blamed(self) -> Iterator[None]:
        """Make an error name the file, and the line of the observation at fault."""
        try:
            yield
        except FilterError as error:
            row = _ROW.fullmatch(error.path or "")
            if self.sheet and row and int(row[2]) < len(self.sheet.lines):
                line = self.sheet.lines[int(row[2])]
                raise self.source.fault(f"{row[3] or row[1]}: {error.message}", line, error.code) from None
            raise self.source.fault(str(error), code=error.code) from None


def open_sheet(file: Source | Path, columns: str | None, decimal: str | None) -> Sheet:
    return Sheet(read_table(file, EXPECTED, columns, decimal))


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
    problem = convert(sheet)
    sheet.report_skipped()
    return Given(source, problem, sheet)


def check_outputs(
    output: Path | None,
    save: Path | None,
    model: Path | None,
    inputs: list[Path | None],
    previous: Path | None,
) -> None:
    if output and output.suffix.lower() not in (".json", ".csv"):
        raise FilterError("bad_option", f"-o takes a .json or .csv file; got {quote(output.name)}")
    refuse_to_overwrite(output, *inputs, previous, save, model)
    refuse_to_overwrite(save, *inputs, model)


def rendered(output: Path, result: Mapping[str, Any], table: Mapping[str, Sequence[Any]]) -> bytes:
    if output.suffix.lower() == ".json":
        return dump_document(result)
    text = io.StringIO()
    rows = zip(*table.values(), strict=True)
    safe = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows([list(table), *safe])
    return text.getvalue().encode()


def with_beacons(path: Path, result: Adjustment) -> bytes:
    """The model at `path`, with the network's points as its beacons."""
    source = Source.of(path)
    if "beacons" not in result:
        raise FilterError("bad_option", f"--beacons needs a network; this is a {result['type']} problem")
    model = read_document(source)
    if not isinstance(model, dict) or not isinstance(before := model.get("beacons") or {}, dict):
        raise source.fault("this is not a model")
    if model.get("frame") == "geodetic":
        raise source.fault("its beacons are latitudes and longitudes, and a network's are in metres")
    surveyed = {name: [round(c, 6) + 0.0 for c in at] for name, at in result["beacons"].items()}
    model["beacons"] = before | surveyed
    try:
        Model.parse(model)
    except FilterError as error:
        raise source.fault(f"not changed, as it would not be a valid model: {error}") from None
    if kept := [name for name in before if name not in surveyed]:
        warn(f"{path} keeps beacons that were not surveyed, and may be in another frame: {', '.join(kept)}")
    return dump_document(model, toml=path.suffix.lower() == ".toml")


def write(contents: Mapping[Path, bytes]) -> None:
    """Write every file, or none if one cannot be opened."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(destination(path)).write(content)
