"""What a user may say about how data is to be read."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

from navfilter.app.formats import units
from navfilter.filters.errors import FilterError

NO_COLUMN = "-"  # as `by`, it says that no column names the target


@dataclass(frozen=True)
class Options:
    """The command-line options, and form fields, of the same names. docs/files.md describes each."""

    columns: str | None = None
    decimal: str | None = None
    by: str | None = None
    only: str | None = None
    rate: float | None = None
    missing: tuple[str, ...] = ()
    skip_unknown: bool = False
    time_unit: str | None = None
    length_unit: str | None = None
    reference: str | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not 1e-9 <= self.rate <= 1e9:
            raise FilterError("bad_option", f"--rate is epochs a second, above 0; got {self.rate:g}")
        for unit, kind in ((self.time_unit, "time"), (self.length_unit, "length")):
            if unit and not units.worth(unit, kind):
                raise FilterError("bad_option", f"--{kind}-unit: {units.refusal(unit, kind)}")

    @property
    def codes(self) -> tuple[float, ...]:
        """Those of the `missing` values that are numbers."""
        numbers = []
        for text in self.missing:
            with suppress(ValueError):
                numbers.append(float(text))
        return tuple(filter(math.isfinite, numbers))
