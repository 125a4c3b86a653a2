"""Estimates as CSV, JSON, GeoJSON, GPX, Parquet or Arrow. The text formats are written in bounded memory."""

from __future__ import annotations

import datetime as dt
import html
import io
import itertools
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import orjson

from navfilter.app.formats.heights import Geoid
from navfilter.app.formats.output import spreadsheet_text
from navfilter.app.formats.units import is_date
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    import polars as pl

    from navfilter.filters import Estimates, Model

    Table = dict[tuple[str, int], pl.Series]

MEDIA_TYPES = {
    "csv": "text/csv",
    "json": "application/json",
    "geojson": "application/geo+json",
    "gpx": "application/gpx+xml",
}
FORMATS = (*MEDIA_TYPES, "parquet", "arrow")
_PIECE = 4096
_IN_TABLES = (
    "type",
    "seq",
    "t",
    "status",
    "state",
    "covariance",
    "navigation",
    "nis",
    "dof",
    "modes",
    "zones",
)


@dataclass(frozen=True)
class Run:
    """What there is to write. `ending` gives the summary and the warnings, once the pieces are spent.

    `target` is set where a file has several. `more` are further keys of the JSON answer.
    """

    model: Model
    pieces: Iterable[Estimates]
    ending: Callable[[], tuple[dict[str, Any] | None, list[str]]]
    fields: Collection[str] | None = None
    target: str | None = None
    geoid: Geoid = field(default_factory=Geoid)
    more: Mapping[str, Any] = field(default_factory=dict)

    def small_pieces(self) -> Iterator[Estimates]:
        """The estimates in pieces that are small enough to turn into JSON."""
        for piece in self.pieces:
            yield from (piece[start : start + _PIECE] for start in range(0, len(piece), _PIECE))

    def answer(self) -> dict[str, Any]:
        """The run with every field, as /v1/replay answers it and as a .json file holds it."""
        rows = [row for piece in self.pieces for row in piece.to_dicts()]
        summary, warnings = self.ending()
        states = list(self.model.states)
        return {"states": states, "estimates": rows, "summary": summary, "warnings": warnings, **self.more}


def unwritten(kind: str, fields: Collection[str] | None) -> list[str]:
    """Those of `fields` that this format has no place for."""
    held = (
        _IN_TABLES if kind in ("csv", "parquet", "arrow") else ("type", "t", "status", "state", "navigation")
    )
    return [name for name in fields or () if kind != "json" and name not in held]


def check(kind: str, model: Model) -> None:
    """Refuse a map format for a model that is not on the Earth."""
    if kind in ("geojson", "gpx") and model.frame == "local":
        message = f"{kind} holds latitudes and longitudes, and the model's frame is local"
        cure = 'give the model its "frame" (geodetic, ecef or an EPSG code), or ask for csv or json'
        raise FilterError("wrong_frame", f"{message}; {cure}")


def write(kind: str, run: Run, file: IO[bytes]) -> None:
    """Write a run in the format `kind`, one of `FORMATS`."""
    check(kind, run.model)
    write_all(kind, [run], file)


def write_all(kind: str, runs: Iterable[Run], file: IO[bytes]) -> None:
    """Write one run, or one for each of several targets. `check` has passed their model."""
    if kind in ("parquet", "arrow"):
        _columnar(kind, runs, file)
    else:
        {"csv": _csv, "json": _json, "geojson": _geojson, "gpx": _gpx}[kind](runs, file)


def _pieces(run: Run, text: Callable[[str], str]) -> Iterator[Table]:
    """Each piece's columns, by name and by how often that name came before. `text` is applied to users' names."""
    import polars as pl

    from navfilter.filters.tables.frames import numbers, zone_names

    for piece in run.pieces:
        status = piece.status  # in runs, since polars takes numpy's text one item at a time
        changes = np.append(True, status[1:] != status[:-1])[: len(status)]
        columns: list[tuple[str, Any]] = [
            ("t", piece.t),
            ("status", pl.Series(status[changes], dtype=pl.String).gather(np.cumsum(changes) - 1)),
            *numbers(piece, run.fields or ()),
            *((name, pl.Series(map(text, cells), dtype=pl.String)) for name, cells in zone_names(piece)),
        ]
        if run.target is not None:
            columns.insert(0, ("target", pl.repeat(text(run.target), len(piece), eager=True)))
        table: Table = {}
        for name, values in columns:
            key = next(key for count in itertools.count() if (key := (text(name), count)) not in table)
            table[key] = pl.Series(repr(key), values, nan_to_null=True)
        yield table


def _frames(runs: Iterable[Run], text: Callable[[str], str]) -> Iterator[tuple[list[str], pl.DataFrame]]:
    """Column names, and frames with those columns. Targets whose fitted models differ share all their columns."""
    import polars as pl

    held: list[Table] = []
    for run in runs:
        for table in _pieces(run, text):
            if run.target is None:
                yield [name for name, _ in table], pl.DataFrame(list(table.values()))
            else:
                held.append(table)
    if held:
        keys = dict.fromkeys(key for table in held for key in table)
        frame = pl.concat([pl.DataFrame(list(table.values())) for table in held], how="diagonal")
        yield [name for name, _ in keys], frame


def _csv(runs: Iterable[Run], file: IO[bytes]) -> None:
    def quoted(name: str) -> str:
        """Some spreadsheets also split at a semicolon or a tab."""
        return '"' + name.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', name) else name

    for place, (names, frame) in enumerate(_frames(runs, lambda name: quoted(spreadsheet_text(name)))):
        if place == 0:
            file.write(",".join(names).encode() + b"\n")
        text = io.BytesIO()  # polars would go round `file` to its descriptor, and lose the cause of a fault
        frame.write_csv(text, include_header=False, quote_style="never")
        file.write(text.getbuffer())


def _columnar(kind: str, runs: Iterable[Run], file: IO[bytes]) -> None:
    import polars as pl

    pieces = list(_frames(runs, str))
    names, frame, content = pieces[0][0], pl.concat([frame for _, frame in pieces]), io.BytesIO()
    if len(set(names)) < len(names):
        raise FilterError("bad_option", "a state has the name of another column; rename it, or ask for csv")
    frame.columns = names
    if kind == "parquet":
        frame.write_parquet(content)
    else:
        frame.write_ipc(content, compat_level=pl.CompatLevel.oldest())
    file.write(content.getbuffer())


def _json(runs: Iterable[Run], file: IO[bytes]) -> None:
    several = False
    for run in runs:
        if run.target is not None:
            file.write((b"," if several else b'{"targets":{') + orjson.dumps(run.target) + b":")
            several = True
        file.write(b'{"states":%b,"estimates":[' % orjson.dumps(run.model.states))
        for place, piece in enumerate(run.small_pieces()):
            file.write(b"," * (place > 0) + orjson.dumps(piece.to_dicts(run.fields))[1:-1])
        summary, warnings = run.ending()
        file.write(b"]," + orjson.dumps({"summary": summary, "warnings": warnings, **run.more})[1:])
    file.write(b"}}\n" if several else b"\n")


def _on_the_map(run: Run) -> Iterator[tuple[bool, float, str, list[float], dict[str, float]]]:
    """Each estimate with a place: whether it follows a gap, t, status, coordinates and other numbers."""
    from navfilter.filters.tables.frames import numbers

    gap = True
    for piece in run.small_pieces():
        columns = dict(numbers(piece, ["navigation"]))
        names = list(columns)
        rows = np.column_stack(list(columns.values())).tolist()
        for t, status, row in zip(piece.t.tolist(), piece.status.tolist(), rows, strict=True):
            values = dict(zip(names, row, strict=True))
            place = [values.pop("lon"), values.pop("lat"), values.pop("height", np.nan)]
            if status in ("tracking", "coasting"):
                yield gap, t, status, place if run.model.axes == 3 else place[:2], values
            gap = status not in ("tracking", "coasting")


def _geojson(runs: Iterable[Run], file: IO[bytes]) -> None:
    """A LineString for each unbroken stretch, cut at 180° too, and then a Point for each estimate."""
    opening = b'{"type":"Feature","properties":%b,"geometry":{"type":"LineString","coordinates":[%b'
    file.write(b'{"type":"FeatureCollection","features":[\n')
    with tempfile.SpooledTemporaryFile(1 << 24) as points:
        for run in runs:
            target = {} if run.target is None else {"target": run.target}
            last, length = [0.0], 0
            for gap, t, status, place, values in _on_the_map(run):
                if gap or abs(place[0] - last[0]) > 180:
                    file.write(b"]}},\n" * (length > 1))
                    length = 0
                if length == 1:
                    file.write(
                        opening % (orjson.dumps({"name": run.model.name, **target}), orjson.dumps(last))
                    )
                if length:
                    file.write(b"," + orjson.dumps(place))
                last, length = place, length + 1
                feature = {
                    "type": "Feature",
                    "properties": {**target, "t": t, "status": status, **values},
                    "geometry": {"type": "Point", "coordinates": place},
                }
                points.write(b",\n" * (points.tell() > 0) + orjson.dumps(feature))
            file.write(b"]}},\n" * (length > 1))
        points.seek(0)
        shutil.copyfileobj(points, file)
    file.write(b"\n]}\n")


def _gpx(runs: Iterable[Run], file: IO[bytes]) -> None:
    file.write(
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        b'<gpx version="1.1" creator="navfilter" xmlns="http://www.topografix.com/GPX/1/1">\n'
    )
    for run in runs:
        name = html.escape("".join(filter(str.isprintable, run.target or run.model.name or "track")))
        file.write(b"<trk><name>%b</name>\n<trkseg>\n" % name.encode())
        for count, (gap, t, _, place, _) in enumerate(_on_the_map(run)):
            file.write(
                b"</trkseg>\n<trkseg>\n" * (gap and count > 0) + _track_point(t, place, run.geoid).encode()
            )
        file.write(b"</trkseg>\n</trk>\n")
    file.write(b"</gpx>\n")


def _track_point(t: float, place: list[float], geoid: Geoid) -> str:
    """`ele` is above sea level, and `geoidheight` is the rest. A separation of 0 leaves it above the ellipsoid."""
    lon, lat, *height = place
    ele = above = time = ""
    if height:
        altitude, separation = geoid.split(lat, lon, height[0])
        ele = f"<ele>{altitude:.4f}</ele>"
        above = "" if separation is None else f"<geoidheight>{separation:g}</geoidheight>"
    if is_date(t):
        time = f"<time>{(dt.datetime(1970, 1, 1) + dt.timedelta(seconds=t)).isoformat()}Z</time>"
    return f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}">{ele}{time}{above}</trkpt>\n'
