"""The model for some data: from a model's file, from a table of beacons, or else by `inference`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from navfilter.app.formats.batches import Batch, Rows
from navfilter.app.formats.decoding import decode, format_of
from navfilter.app.formats.documents import read_document
from navfilter.app.formats.header import key_of
from navfilter.app.formats.inference import bare_model, model_of_data
from navfilter.app.formats.kinds import EAST, NORTH, UP
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.source import Held, Source
from navfilter.filters.errors import FilterError, quote

if TYPE_CHECKING:
    from navfilter.filters import Model

_NAME = (
    "name",
    "beacon",
    "anchor",
    "beacon_id",
    "anchor_id",
    "id",
    "station",
    "node",
    "ap",
    "point",
    "address",
)
_TOML = re.compile(r"""^\s*(?:[\w."' -]+=\s*[\[{"'\d.+tf-]|\[[\w."-]+\]\s*$)""", re.MULTILINE)


def is_model(source: Source) -> bool:
    """Whether the first of several files is the model, or a table of beacons, and not data."""
    kind, suffix = format_of(source), source.name.lower().rpartition(".")[2]
    if suffix == "toml":
        return True
    if kind == "json" or (kind == "messages" and suffix == "json"):
        with suppress(FilterError):
            document = read_document(source)
            return isinstance(document, dict) and document.keys().isdisjoint(("epochs", "t"))
        return kind == "json" and not re.match(r"\s*\[", source.opening())
    return kind in ("table", "binary") and (is_document(source) or _beacon_table(source) is not None)


def is_document(source: Source) -> bool:
    """Whether a model's file is JSON or TOML, and not a table."""
    if source.name.lower().endswith((".json", ".toml")) or format_of(source) in ("json", "messages"):
        return True
    opening = source.opening()
    lines = [line for line in opening.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    return (
        not lines
        or opening.lstrip().startswith("/*")
        or bool(_TOML.match(lines[0]) and lines[0][:4] != "sep=")
    )


def read_models(source: Source, height: float | None = None, decimal: str | None = None) -> dict[str, Model]:
    """The model under "", or each target's own if the file is what `tune` wrote for several."""
    from navfilter.filters import Model

    try:
        if not is_document(source) and (table := _beacon_table(source, decimal)):
            beacons, frame = table()
            return {"": bare_model(beacons, frame, height)}
        document = read_document(source)
        several = isinstance(document, dict) and list(document) == ["targets"]
        documents = (
            document["targets"] if several and isinstance(document["targets"], dict) else {"": document}
        )
        models = {name: Model.parse(each) for name, each in (documents or {"": document}).items()}
        return (
            models
            if height is None
            else {n: m.model_copy(update={"height": height}) for n, m in models.items()}
        )
    except FilterError as error:
        if error.message.startswith(source.name):
            raise
        raise source.fault(str(error), code=error.code) from None


def with_inputs(model: Model, sources: Sequence[Source]) -> Model:
    """A model that leaves its dynamics open, with those that take an input whose columns the data has."""
    from navfilter.filters.fitting.choice import before_decoding
    from navfilter.filters.model.layout import INPUTS

    if not model.learns:
        return model
    starts = [
        ",".join(map(str, _labels(source.content))) if isinstance(source, Held) else source.opening()
        for source in sources
    ]
    words = set(re.findall(r"\w+", key_of(",".join(start[:4096] for start in starts))))
    keys = [key for key in INPUTS if any(word == key or word.startswith(f"{key}_") for word in words)]
    return before_decoding(model, [dict.fromkeys(keys)])[0] if keys else model


def _labels(frame: Any) -> list[Any]:
    """A data frame's column labels, also if it is lazy."""
    return list(frame.collect_schema() if hasattr(type(frame), "collect_schema") else frame.columns)


def for_files(
    model: Source, files: Sequence[Source], options: Options, height: float | None
) -> dict[str, Model]:
    """What `read_models` gives, each made ready for these files."""
    return {
        name: with_inputs(each, files) for name, each in read_models(model, height, options.decimal).items()
    }


def model_of_files(sources: Sequence[Source], options: Options, height: float | None) -> Model:
    """The model for files that came with none."""

    def read(model: Model) -> Iterable[Batch]:
        for source in sources:
            for batch in decode(model, source, Notes(source.name), options):
                yield batch
                if not isinstance(batch, Rows) or batch.at is None:  # only beacons need the whole file
                    break

    model = model_of_data(read, sources[0], height)
    if model is None:
        raise sources[0].fault("found no readings to make a model from; give a model before the file")
    return model


def chosen(models: dict[str, Model], only: str | None) -> Model:
    """The model to read the data with: that of the `only` target, or else the first."""
    return models.get(only or "") or next(iter(models.values()))


def _beacon_table(
    source: Source, decimal: str | None = None
) -> Callable[[], tuple[dict[str, list[float]], str]] | None:
    """If the file is a table of names and coordinates with no times, the function that reads those and the frame."""
    from navfilter.app.formats.table import read_table
    from navfilter.app.formats.tabular.roles import LAT, LON, TIME

    if source.size > 1 << 20:
        return None
    try:
        table = read_table(source, (*_NAME, *EAST, *NORTH, *UP, *LAT, *LON), decimal=decimal)
        if not any(column.name for column in table.columns) and len(table.columns) in (3, 4):
            table = read_table(source, (), ",".join(["name", *"xyz"][: len(table.columns)]), decimal)
            if all(re.fullmatch(r"[-+]?\d*[.,]\d+|.*:.*", name) for name in table.texts(table.columns[0])):
                return None  # times, not names
        name, geodetic = table.find(*_NAME), bool(table.find(*LAT))
        first, second, up = (
            table.find(*names) for names in ((LAT, LON, UP) if geodetic else (EAST, NORTH, UP))
        )
        if not (name and first and second) or table.find(*TIME, "date", "range", "distance"):
            return None
    except FilterError:
        return None

    def read() -> tuple[dict[str, list[float]], str]:
        kinds = ["angle" if geodetic else "length"] * 2 + ["length"]
        columns = [first, second, *filter(None, [up])]
        points = np.column_stack([table.numbers(c, kind) for c, kind in zip(columns, kinds, strict=False)])
        beacons: dict[str, list[float]] = {}
        for row, (text, point) in enumerate(zip(table.texts(name), points, strict=True)):
            if text.lower() in ("total", "sum") and row == len(points) - 1:
                break
            if not text or text in beacons:
                raise table.fault(
                    row, name, f"the name {quote(text)} is empty or repeated; give each its own"
                )
            for axis in np.flatnonzero(np.isnan(point))[:1]:
                raise table.fault(row, columns[axis], "a coordinate of the beacon is missing; fill it in")
            beacons[text] = point.tolist()
        return beacons, "geodetic" if geodetic else "local"

    return read
