"""Inputs: what an epoch brings that is no observation, such as a control vector.

A kind of motion or of sensor lists its inputs. Each has its own columns in one row of numbers, which
compiled code reads. NaN stands for an input that was not given, and the row may end before one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from navfilter.filters import matrices
from navfilter.filters.context import Column, Context
from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.matrices import Array


class Input:
    """An object of named numbers, such as `{"distance": 0.2, "turn": 1.5}`. Other shapes are subclasses."""

    json: Any = dict[str, float | None] | None  # its type, for OpenAPI

    def __init__(self, key: str, *columns: Column) -> None:
        self.key, self.columns = key, columns

    def width(self, context: Context) -> int:
        """How many numbers it takes in the row."""
        return len(self.columns)

    def place(self, name: object) -> int:
        """Where the number of this name stands among them."""
        names = [column.name for column in self.columns]
        if name not in names:
            message = f"unknown key {quote(name)}; {choices(name, names)}"
            raise FilterError("unknown_key", message, f"{self.key}.{name!s:.60}")
        return names.index(str(name))

    def decode(self, context: Context, item: Any) -> Array:
        """Its numbers (width,), from its JSON form."""
        row = np.full(self.width(context), np.nan)
        for name, value in self._named(item).items():
            place = self.place(name)
            if value is not None:
                row[place] = matrices.number(value, f"{self.key}.{name}")
        self.check(row[None])
        return row

    def from_arrays(self, context: Context, item: Any, count: int) -> Array:
        """Its numbers (count, width), from what `Epochs.from_arrays` was given."""
        rows = np.full((count, self.width(context)), np.nan)
        for name, column in self._named(item).items():
            rows[:, self.place(name)] = matrices.floats(column, f"{self.key}.{name}", count)
        matrices.finite(rows[~np.isnan(rows)], self.key)
        return self.check(rows)

    def check(self, rows: Array) -> Array:
        """The rows (count, width), if their numbers are possible. A refusal's index is that of the row."""
        return rows

    def is_used(self, context: Context) -> bool:
        """Whether the model does anything with it."""
        return True

    def _named(self, item: Any) -> Mapping[str, Any]:
        if not isinstance(item, Mapping):
            names = ", ".join(column.name for column in self.columns)
            raise FilterError("bad_value", f"expected an object with {names}; got {quote(item)}", self.key)
        return item
