"""Parquet and Arrow files, and pandas or polars frames, as polars frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from navfilter.app.formats.batches import Integers
from navfilter.app.formats.source import Held, Source
from navfilter.filters.errors import FilterError

_DAMAGED = "the Parquet or Arrow file is damaged, or of a kind that cannot be read; save it again, or as CSV"


def read_frame(source: Source) -> tuple[pl.DataFrame, Integers]:
    """The frame, and its rows' numbers from 1."""
    frame = _converted(source.content) if isinstance(source, Held) else _read(source)
    if not frame.height:
        raise source.fault("the table has no rows of data")
    return frame, np.arange(1, frame.height + 1)


def _read(source: Source) -> pl.DataFrame:
    with source.open() as file:
        content = file.read()
    try:
        if content.startswith((b"PAR1", b"ARROW1")):
            lazy = (pl.scan_parquet if content.startswith(b"PAR1") else pl.scan_ipc)(content)
        else:
            lazy = pl.read_ipc_stream(content).lazy()
        cells = lazy.select(pl.len()).collect().item() * len(lazy.collect_schema())
        if cells > (limit := source.limits.cells):
            message = f"the table has more than the limit of {limit:,} cells; save it as CSV"
            raise source.fault(message, code="too_large")
        return lazy.collect()
    except FilterError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError):
        raise source.fault(_DAMAGED) from None


def _converted(native: Any) -> pl.DataFrame:
    """Column by column, so that a pandas frame needs no pyarrow. An index of times, or with a name, is a column."""
    if isinstance(native, pl.DataFrame | pl.LazyFrame):
        return native.lazy().collect()
    import narwhals as nw

    frame = nw.from_native(native, eager_only=True)
    if (index := nw.maybe_get_index(frame)) is not None:
        timed = getattr(index.dtype, "kind", "") in ("M", "m")
        names = [name or ("t" if timed else None) for name in index.names]
        if all(names) and set(frame.columns).isdisjoint(names):
            frame = nw.from_native(native.rename_axis(names).reset_index(), eager_only=True)
    columns = {}
    for name, column in zip(frame.columns, frame.iter_columns(), strict=True):
        if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        if isinstance(column.dtype, nw.Datetime | nw.Duration):
            stamps = column.to_numpy()  # polars has no unit as coarse as a second
            coarse = np.datetime_data(stamps.dtype)[0] not in ("ms", "us", "ns")
            series = pl.Series(stamps.astype(f"{stamps.dtype.kind}8[ms]") if coarse else stamps)
        elif column.dtype.is_numeric():
            whole = column.dtype.is_integer() and not column.null_count()
            series = pl.Series((column if whole else column.cast(nw.Float64)).to_numpy(), nan_to_null=True)
        else:
            cells = zip(column.to_list(), column.is_null().to_list(), strict=True)
            series = pl.Series([None if null else str(cell) for cell, null in cells], dtype=pl.String)
        columns[str(name)] = series
    return pl.DataFrame(columns)
