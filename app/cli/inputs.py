"""Opening what the file commands are given."""

from __future__ import annotations

import sys
from pathlib import Path

from navfilter.app.formats.documents import read_model
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.source import Source
from navfilter.filters.errors import FilterError, choices, quote


def open_reader(model: Path, file: Path, columns: str | None, decimal: str | None) -> Reader:
    """A reader of `file` for the model in the file `model`."""
    parsed = read_model(model)
    source = Source("standard input", sys.stdin.buffer.read()) if str(file) == "-" else Source.of(file)
    return Reader(parsed, source, columns, decimal)


def field_names(fields: str | None) -> list[str] | None:
    """The names that --fields lists, checked."""
    if fields is None:
        return None
    from navfilter.filters.tables.results import FIELDS

    names = [name.strip() for name in fields.split(",") if name.strip()]
    for name in names:
        if name not in FIELDS:
            raise FilterError("unknown_key", f"--fields: there is no {quote(name)}; {choices(name, FIELDS)}")
    return names


def refuse_to_overwrite(output: Path | None, *inputs: Path | None) -> None:
    """Refuse an output that is also an input."""
    for path in filter(None, inputs):
        if output and str(output) != "-" and output.resolve() == path.resolve():
            raise FilterError("bad_option", f"writing {output} would replace {path}; choose another name")
