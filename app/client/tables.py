"""Data frames as binary frames. polars is imported only when one is sent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl


def frame_of(table: Any) -> pl.DataFrame:
    """A polars frame, from one, from a pandas frame, or from a mapping of columns."""
    import polars as pl

    if isinstance(table, pl.DataFrame):
        return table.clone()
    columns = {str(name): column for name, column in table.items()}
    if not isinstance(table, Mapping):  # polars would need pyarrow for pandas' text
        columns = {
            name: each.tolist() if each.dtype.kind == "O" else each.values for name, each in columns.items()
        }
    return pl.DataFrame(columns, strict=False)


def encode(
    frame: pl.DataFrame, last: Mapping[str | None, int], fleet: bool
) -> tuple[bytes, dict[str | None, int]]:
    """The Arrow stream, numbered on from `last` if it has no `seq`, and the highest seq of each target."""
    import polars as pl

    reaches: dict[str | None, int] = {}
    if fleet and "target" in frame.columns:
        given, seqs = frame["seq"] if "seq" in frame.columns else [None] * len(frame), []
        for target, seq in zip(frame["target"], given, strict=True):
            before = reaches.get(target) or last.get(target, 0)
            seqs.append(before + 1 if seq is None else seq)
            reaches[target] = max(before, int(seqs[-1]))
        frame = frame.with_columns(pl.Series("seq", seqs))
    elif not fleet:
        if "seq" not in frame.columns:
            frame = frame.with_columns(seq=pl.int_range(last[None] + 1, last[None] + 1 + len(frame)))
        reaches[None] = max(last[None], int(frame.select(pl.col("seq").max()).item() or 0))
    return frame.write_ipc_stream(None).getvalue(), reaches


def decode(data: bytes, sent: pl.DataFrame) -> pl.DataFrame:
    """The answer to `sent`. Epochs that were numbered here were sent once, whatever the stream had to repeat."""
    import polars as pl

    answer = pl.read_ipc_stream(data)
    return answer if "seq" in sent.columns else answer.drop("duplicate", strict=False)
