"""Tables into epochs. A wide table has a column for each observation; a long one has a row for each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from navfilter.app.formats.batches import Integers, Rows
from navfilter.app.formats.cells import Table
from navfilter.app.formats.devices.columns import recognised
from navfilter.app.formats.kinds import kinds_of
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.source import Source
from navfilter.app.formats.table import Reading, frame_table, read_chunks
from navfilter.app.formats.tabular.long import long_rows
from navfilter.app.formats.tabular.naming import TargetColumn
from navfilter.app.formats.tabular.roles import Roles, known_names
from navfilter.app.formats.tabular.wide import wide_rows

if TYPE_CHECKING:
    import polars as pl

    from navfilter.app.formats.times import Calendar
    from navfilter.filters import Model


class TableDecoder:
    """Reads one table, chunk after chunk. If it is `live`, it need have no times."""

    def __init__(
        self, model: Model, source: Source, notes: Notes, options: Options, live: bool = False
    ) -> None:
        self.model, self.source, self.notes, self.options = model, source, notes, options
        kinds = kinds_of(model)
        prefixes = [part.columns[0] for kind in kinds.values() if kind.to_beacon for part in kind.components]
        prefixed = [f"{prefix}_{name}" for name in model.beacons for prefix in (*prefixes, "sigma")]
        self.reading = Reading(
            known_names(kinds), [*model.beacons, *prefixed], options.columns, options.decimal
        )
        self._live = live
        self._target = TargetColumn(options.by)
        self._calendars: dict[int, Calendar] = {}

    def of_file(self) -> Iterator[Rows]:
        """The rows of a text table or a workbook, in the file's order."""
        for table in read_chunks(self.source, self.reading, self.notes):
            yield from self.of_table(table)

    def of_frame(self, frame: pl.DataFrame, lines: Integers, from_device: bool = False) -> Iterator[Rows]:
        """The rows of a data frame. A device's frame has fixed columns, which are not the user's to name."""
        reading = Reading(self.reading.expect, (), None, "point") if from_device else self.reading
        table = frame_table(self.source, reading, self.notes, frame, lines, self._calendars)
        return self.of_table(table, from_device)

    def of_table(self, table: Table, from_device: bool = False) -> Iterator[Rows]:
        """The rows of one chunk, if it has any."""
        table = replace(table, columns=recognised(table.columns))
        roles = Roles(self.model, table, self.options)
        named = roles.claim("target") if from_device else self._target.claim(roles)
        t, bare = roles.times(optional=from_device or self._live or bool(self.options.rate))
        if not len(t):
            return
        rows = long_rows(roles, t) or wide_rows(roles, t)
        if not from_device:
            named = named or self._target.claim_unused(roles, t)
            roles.report_unused()
        if named is not None:  # a column of numbers may have been saved as 7.0
            names = roles.table.cells(named).str.normalize("NFC").str.replace(r"^(\d+)\.0$", "$1")
            rows = replace(rows, targets=names.to_numpy())
        yield replace(rows, bare_times=bare)
