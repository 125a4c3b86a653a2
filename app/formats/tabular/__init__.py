"""Tables into epochs. A wide table has a column for each observation; a long one has a row for each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from navfilter.app.formats.batches import Rows
from navfilter.app.formats.kinds import kinds_of
from navfilter.app.formats.source import Notes, Source
from navfilter.app.formats.table import Reading, read_chunks
from navfilter.app.formats.tabular.long import long_rows
from navfilter.app.formats.tabular.roles import Roles, known_names
from navfilter.app.formats.tabular.wide import wide_rows

if TYPE_CHECKING:
    from navfilter.filters import Model


def read_rows(
    model: Model, source: Source, notes: Notes, columns: str | None, decimal: str | None
) -> Iterator[Rows]:
    """A table's rows, chunk by chunk, in the file's order."""
    kinds = kinds_of(model)
    prefixes = [part.columns[0] for kind in kinds.values() if kind.to_beacon for part in kind.components]
    prefixed = [f"{prefix}_{name}" for name in model.beacons for prefix in (*prefixes, "sigma")]
    reading = Reading(known_names(kinds), [*model.beacons, *prefixed], columns, decimal)
    for table in read_chunks(source, reading, notes):
        roles = Roles(model, table)
        t = roles.times()
        if len(t):
            yield long_rows(roles, t) or wide_rows(roles, t)
            roles.report_unused()
