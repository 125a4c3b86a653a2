"""Which column of a table names the target."""

from __future__ import annotations

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.header import Column, key_of
from navfilter.app.formats.options import NO_COLUMN
from navfilter.app.formats.tabular.roles import Roles
from navfilter.app.formats.targets import MAYBE_TARGET, TARGET
from navfilter.filters.errors import choices, quote

_SAMPLE = 5000


class TargetColumn:
    """The column that --by gives, or one with a usual name. The choice made for one chunk holds for the next."""

    def __init__(self, by: str | None) -> None:
        self._by = by
        self._keys = () if by == NO_COLUMN else (key_of(by),) if by else TARGET
        self._undecided = by is None
        self._seen: dict[str, list[str]] = {}

    def claim(self, roles: Roles) -> Column | None:
        """The column whose name leaves no doubt."""
        keys = [key for key in self._keys if self._by or not roles.beacon(key)]
        column = roles.claim(*keys)
        if column is None and self._by and keys:
            names = [column.name for column in roles.table.columns if column.name]
            message = f"--by: there is no column {quote(self._by)}; {choices(self._by, names)}"
            raise roles.table.source.fault(message, code="bad_option")
        return column

    def claim_unused(self, roles: Roles, t: Floats) -> Column | None:
        """A column such as `id` or `point`, if its values show it to name targets. Any that may is reported.

        They do if they repeat, and if a name comes back after another, or the time goes back as it changes.
        """
        if self._by:
            return None
        first, self._undecided = self._undecided, False
        for column in sorted(roles.free, key=lambda column: column.key not in MAYBE_TARGET)[:20]:
            seen = self._seen.setdefault(column.key, [])
            if len(seen) >= _SAMPLE or not (first or column.key in MAYBE_TARGET):
                continue
            seen += roles.table.cells(column).head(_SAMPLE).to_list()
            names = np.array(seen, object)
            count, changes = len(set(seen)), np.flatnonzero(names[1:] != names[:-1])
            point = first and column.key in MAYBE_TARGET and column.key.startswith("point")
            if not (count > 1 or point) or count == len(seen) or 2 * seen.count("") > len(seen):
                continue
            mixed = first and (len(changes) >= count or bool((t[changes + 1] <= t[changes]).any()))
            if point or (column.key in MAYBE_TARGET and mixed):
                self._keys = (column.key,)
                return roles.claim(column.key)
            worded = any(name[:1].isalpha() for name in seen) and 4 * len(changes) > len(seen) > 2 * count
            if column.key in MAYBE_TARGET or worded:
                roles.table.notes.remark(
                    f"the column {quote(column.name)} may name the target, but the rows were read as one track; "
                    f"give --by {quote(column.name)} to split them"
                )
        return None
