"""Paths and data frames as epochs.

Reading tables is no part of estimation. The package `navfilter` hands over its reader when it is imported.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, Protocol


class Frame(Protocol):
    """A pandas or polars frame, or any other that narwhals reads."""

    @property
    def columns(self) -> Any: ...


Table = str | os.PathLike[str] | Frame

_readers: list[Callable[[Any, Any, bool], Any]] = []


def set_reader(reader: Callable[[Any, Any, bool], Any]) -> None:
    """`reader(model, table, whole_run)` returns `Epochs`. For a whole run, their model may have gained sensors."""
    _readers[:] = [reader]


def is_frame(data: object) -> bool:
    """Whether this is a data frame, of any library."""
    return hasattr(type(data), "columns")


def is_table(data: object) -> bool:
    """Whether this is a path or a data frame."""
    return isinstance(data, str | os.PathLike) or is_frame(data)


def read(model: Any, table: Any, whole_run: bool = False) -> Any:
    """A path or a data frame as `Epochs`, in order of time."""
    return _readers[0](model, table, whole_run)
