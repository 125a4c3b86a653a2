"""Opening what the file commands are given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from navfilter.app.formats.options import Options
from navfilter.app.formats.source import Source
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.app.formats.reader import Reader
    from navfilter.filters import Model


@dataclass(frozen=True)
class Opened:
    """A reader, each target's own model if it has one, and the files. `made` says that no model was written."""

    reader: Reader
    models: Mapping[str, Model]
    made: bool
    model_file: Path | None
    data_files: list[Path]


def options_of(arguments: Mapping[str, Any]) -> Options:
    """The options for reading, from among a command's arguments."""
    given = {field.name: arguments[field.name] for field in fields(Options)}
    given["missing"] = tuple(given["missing"] or ())
    return Options(**given)


def open_inputs(names: Sequence[str], options: Options, height: float | None) -> Opened:
    """The reader for `[MODEL] FILE...`."""
    from navfilter.app.formats import models
    from navfilter.app.formats.reader import Reader

    for name in names:
        if "://" in name:
            raise FilterError("bad_option", "only `navfilter feed` reads a link, and only one, named last")
    sources = list(map(Source.from_argument, names))
    paths = [Path(name) for name in names]
    if not models.is_model(sources[0]) or (len(sources) == 1 and options.rate):
        return Opened(_without_model(sources, options, height), {}, True, None, paths)
    if len(sources) == 1:
        raise typer.BadParameter(
            f"{names[0]} is a model or a table of beacons; give the data's FILE after it"
        )
    found = models.for_files(sources[0], sources[1:], options, height)
    reader = Reader(models.chosen(found, options.only), sources[1:], options=options)
    return Opened(reader, found, not models.is_document(sources[0]), paths[0], paths[1:])


def _without_model(sources: list[Source], options: Options, height: float | None) -> Reader:
    from navfilter.app.formats import models
    from navfilter.app.formats.reader import Reader

    try:
        return Reader(models.model_of_files(sources, options, height), sources, options=options)
    except FilterError as error:
        if len(sources) == 1 or not error.message.startswith(sources[0].name):
            raise
        wanted = "expected JSON or TOML, a table of beacons (name,x,y,z), or data that needs no model"
        raise sources[0].fault(f"{wanted}. Read as data: {error}", code=error.code) from None


def field_names(fields: str | None) -> list[str] | None:
    """The names that --fields lists, checked."""
    if fields is None:
        return None
    from navfilter.filters.tables.results import checked_fields

    names = [name.strip() for name in fields.split(",") if name.strip()]
    checked_fields(names)
    return names


def refuse_to_overwrite(output: Path | None, *inputs: Path | None) -> None:
    """Refuse an output that is also an input."""
    for path in filter(None, inputs):
        if output and str(output) != "-" and output.resolve() == path.resolve():
            raise FilterError("bad_option", f"writing {output} would replace {path}; choose another name")
