"""The files that `adjust` and `collocate` write."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from navfilter.app.cli.inputs import refuse_to_overwrite
from navfilter.app.cli.terminal import destination, warn
from navfilter.app.formats.documents import dump_document, read_document
from navfilter.app.formats.output import spreadsheet_text
from navfilter.app.formats.source import Source
from navfilter.filters import FilterError, Model
from navfilter.filters.adjustment.results import Adjustment
from navfilter.filters.errors import quote


def check_outputs(
    output: Path | None,
    save: Path | None,
    model: Path | None,
    inputs: list[Path | None],
    previous: Path | None,
    report: Path | None,
) -> None:
    """Refuse, before any work, an output of an unknown format or one that would replace another file."""
    if output and output.suffix.lower() not in (".json", ".csv"):
        raise FilterError("bad_option", f"-o takes a .json or .csv file; got {quote(output.name)}")
    refuse_to_overwrite(output, *inputs, previous, save, model)
    refuse_to_overwrite(report, *inputs, previous, save, model, output)
    refuse_to_overwrite(save, *inputs, model)


def rendered(output: Path, result: Mapping[str, Any], table: Mapping[str, Sequence[Any]]) -> bytes:
    """The whole result as JSON, or `table` as CSV, by the suffix of `output`."""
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
