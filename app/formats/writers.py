"""Estimates as CSV, JSON, GeoJSON or GPX. Each writer takes them piece by piece, in bounded memory."""

from __future__ import annotations

import datetime as dt
import html
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import orjson

from navfilter.app.formats.output import spreadsheet_text
from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters import Estimates, Model

MEDIA_TYPES = {
    "csv": "text/csv",
    "json": "application/json",
    "geojson": "application/geo+json",
    "gpx": "application/gpx+xml",
}
_PIECE = 4096


@dataclass(frozen=True)
class Run:
    """What there is to write. `ending` gives the summary and the warnings, once the pieces are spent."""

    model: Model
    pieces: Iterable[Estimates]
    ending: Callable[[], tuple[dict[str, Any] | None, list[str]]]
    fields: Collection[str] | None = None

    def small_pieces(self) -> Iterator[Estimates]:
        """The estimates in pieces that are small enough to turn into JSON."""
        for piece in self.pieces:
            yield from (piece[start : start + _PIECE] for start in range(0, len(piece), _PIECE))


def answer(
    estimates: Estimates, warnings: Sequence[str] = (), fields: Collection[str] | None = None
) -> dict[str, Any]:
    """The result of a replay, as /v1/replay answers it and as a .json file holds it."""
    rows = estimates.to_dicts(fields)
    return _document(estimates.states, rows, estimates.summary, [*warnings, *estimates.warnings])


def _document(states: Sequence[str], rows: list[Any], summary: object, warnings: list[str]) -> dict[str, Any]:
    return {"states": list(states), "estimates": rows, "summary": summary, "warnings": warnings}


def check(kind: str, model: Model) -> None:
    """Refuse a map format for a model that is not on the Earth."""
    if kind in ("geojson", "gpx") and model.frame == "local":
        message = f"{kind} holds latitudes and longitudes, and the model's frame is local"
        cure = 'give the model its "frame" (geodetic, ecef or an EPSG code), or ask for csv or json'
        raise FilterError("wrong_frame", f"{message}; {cure}")


def write(kind: str, run: Run, file: IO[bytes]) -> None:
    """Write a run in the format `kind`, a key of `MEDIA_TYPES`."""
    check(kind, run.model)
    {"csv": _csv, "json": _json, "geojson": _geojson, "gpx": _gpx}[kind](run, file)


def _columns(estimates: Estimates, model: Model, fields: Collection[str]) -> list[tuple[str, Any]]:
    """The numbers of each estimate, by name."""
    states = estimates.states
    columns = list(zip(states, estimates.state.T, strict=True))
    columns += zip((f"sigma_{name}" for name in states), estimates.sigma.T, strict=True)
    if "navigation" in fields or model.frame != "local":
        navigation = estimates.navigation
        wanted = navigation if "navigation" in fields else ("lat", "lon", "height")
        columns += [(name, navigation[name]) for name in wanted if name != "height" or model.axes == 3]
    columns += [(name, getattr(estimates, name)) for name in ("nis", "dof") if name in fields]
    if "covariance" in fields:
        pairs = zip(*np.triu_indices(len(states)), strict=True)
        columns += [(f"cov_{states[i]}_{states[j]}", estimates.covariance[:, i, j]) for i, j in pairs]
    return columns


def _csv(run: Run, file: IO[bytes]) -> None:
    import polars as pl

    for place, piece in enumerate(run.pieces):
        numbers = _columns(piece, run.model, run.fields or ())
        if place == 0:
            names = [spreadsheet_text(name) for name in ("t", "status", *(name for name, _ in numbers))]
            quoted = [
                '"' + name.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', name) else name
                for name in names
            ]
            file.write(",".join(quoted).encode() + b"\n")
        status = piece.status  # in runs, since polars takes numpy's text one item at a time
        changes = np.append(True, status[1:] != status[:-1])[: len(status)]
        columns: list[Any] = [
            piece.t,
            pl.Series(status[changes]).gather(np.cumsum(changes) - 1),
            *(values for _, values in numbers),
        ]
        frame = pl.DataFrame(
            [pl.Series(str(p), values, nan_to_null=True) for p, values in enumerate(columns)]
        )
        text = io.BytesIO()  # polars would go round `file` to its descriptor, and lose the cause of a fault
        frame.write_csv(text, include_header=False)
        file.write(text.getbuffer())


def _json(run: Run, file: IO[bytes]) -> None:
    def halves(summary: object, warnings: list[str]) -> tuple[bytes, bytes, bytes]:
        return orjson.dumps(_document(run.model.states, [], summary, warnings)).partition(b',"estimates":[')

    file.write(b"".join(halves(None, [])[:2]))
    for place, piece in enumerate(run.small_pieces()):
        file.write(b"," * (place > 0) + orjson.dumps(piece.to_dicts(run.fields))[1:-1])
    file.write(halves(*run.ending())[2] + b"\n")


def _on_the_map(run: Run) -> Iterator[tuple[bool, float, str, list[float], dict[str, float]]]:
    """Each estimate with a place: whether it follows a gap, t, status, coordinates and other numbers."""
    gap = True
    for piece in run.small_pieces():
        numbers = dict(_columns(piece, run.model, ["navigation"]))
        names = list(numbers)
        rows = np.column_stack(list(numbers.values())).tolist()
        for t, status, row in zip(piece.t.tolist(), piece.status.tolist(), rows, strict=True):
            values = dict(zip(names, row, strict=True))
            place = [values.pop("lon"), values.pop("lat"), values.pop("height", np.nan)]
            if status in ("tracking", "coasting"):
                yield gap, t, status, place if run.model.axes == 3 else place[:2], values
            gap = status not in ("tracking", "coasting")


def _geojson(run: Run, file: IO[bytes]) -> None:
    """A LineString for each unbroken stretch, cut at 180° too, and then a Point for each estimate."""
    opening = b'{"type":"Feature","properties":%b,"geometry":{"type":"LineString","coordinates":[%b'
    file.write(b'{"type":"FeatureCollection","features":[\n')
    last, length = [0.0], 0
    with tempfile.SpooledTemporaryFile(1 << 24) as points:
        for gap, t, status, place, values in _on_the_map(run):
            if gap or abs(place[0] - last[0]) > 180:
                file.write(b"]}},\n" * (length > 1))
                length = 0
            if length == 1:
                file.write(opening % (orjson.dumps({"name": run.model.name}), orjson.dumps(last)))
            if length:
                file.write(b"," + orjson.dumps(place))
            last, length = place, length + 1
            geometry = {"type": "Point", "coordinates": place}
            feature = {
                "type": "Feature",
                "properties": {"t": t, "status": status, **values},
                "geometry": geometry,
            }
            points.write(b",\n" * (points.tell() > 0) + orjson.dumps(feature))
        file.write(b"]}},\n" * (length > 1))
        points.seek(0)
        shutil.copyfileobj(points, file)
    file.write(b"\n]}\n")


def _gpx(run: Run, file: IO[bytes]) -> None:
    name = html.escape("".join(filter(str.isprintable, run.model.name or "track")))
    file.write(
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        b'<gpx version="1.1" creator="navfilter" xmlns="http://www.topografix.com/GPX/1/1">\n'
        b"<trk><name>%b</name>\n<trkseg>\n" % name.encode()
    )
    start = dt.datetime(1970, 1, 1)
    for count, (gap, t, _, (lon, lat, *height), _) in enumerate(_on_the_map(run)):
        if gap and count:
            file.write(b"</trkseg>\n<trkseg>\n")
        ele = f"<ele>{height[0]:.4f}</ele>" if height else ""
        time = f"<time>{(start + dt.timedelta(seconds=t)).isoformat()}Z</time>" if abs(t) < 6e10 else ""
        file.write(f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}">{ele}{time}</trkpt>\n'.encode())
    file.write(b"</trkseg>\n</trk>\n</gpx>\n")
