"""Estimates as the columns of a binary frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import orjson

from navfilter.app.arrow import writing
from navfilter.app.arrow.flatbuffers import Type
from navfilter.app.arrow.writing import Data, Part
from navfilter.app.sessions import Fields
from navfilter.filters import Estimates
from navfilter.filters.records import STATUSES
from navfilter.filters.tables.results import FIELDS

USUAL = frozenset(["state", "covariance", "gain"])

_ALWAYS = ("seq", "t", "status")
# Any other field is a column of JSON text.
_TYPES = {
    **dict.fromkeys(["seq", "dof"], Type.INT),
    **dict.fromkeys(["t", "nis"], Type.FLOAT),
    **dict.fromkeys(["target", "status", "overall_test"], Type.TEXT),
    **dict.fromkeys(["state", "covariance", "gain", "correction"], Type.LIST),
    **dict.fromkeys(["revised", "duplicate"], Type.BOOL),
}


class Answer:
    """A stream that is made a record batch at a time."""

    def __init__(self, fields: Fields, target: bool = False, duplicate: bool = False) -> None:
        self.fields = USUAL if fields is None else fields
        chosen = [name for name in FIELDS if name in self.fields and name not in ("type", *_ALWAYS)]
        self._names = [*["target"] * target, *_ALWAYS, *chosen, *["duplicate"] * duplicate]
        self._parts: list[Part] = [
            writing.schema(tuple((name, _TYPES.get(name, Type.TEXT)) for name in self._names))
        ]

    def add(self, estimates: Estimates) -> None:
        """Add a run's estimates, from its arrays if nothing in them is undefined."""
        count, n = estimates.state.shape
        sizes = estimates._bounds[1:] - estimates._bounds[:-1]
        plain = self.fields <= USUAL and sizes.all() and not estimates._model.late
        if not plain or not np.isfinite(
            estimates.state.sum() + estimates.covariance.sum() + estimates._gains.sum()
        ):
            self.add_dicts(estimates.to_dicts(self.fields))
            return
        self._parts += writing.batch(count, [_column(name, estimates, sizes, n) for name in self._names])

    def add_dicts(self, estimates: list[dict[str, Any]]) -> None:
        """Add estimates in their JSON form."""
        columns = []
        for name in self._names:
            items = [each.get(name, False if _TYPES.get(name) == Type.BOOL else None) for each in estimates]
            if name not in _TYPES:
                items = [None if item is None else orjson.dumps(item).decode() for item in items]
            columns.append(writing.data_of(_TYPES.get(name, Type.TEXT), items))
        self._parts += writing.batch(len(estimates), columns)

    def parts(self) -> list[Part]:
        """The whole stream."""
        return [*self._parts, writing.END]


def _column(name: str, estimates: Estimates, sizes: Any, n: int) -> Data:
    count = len(sizes)
    if name == "status":
        codes = estimates._outcomes["status"]
        if (codes == codes[0]).all():
            word = STATUSES[codes[0]].encode()
            return Data(word * count, len(word))
        return writing.data_of(Type.TEXT, estimates.status.tolist())
    if name != "gain":
        values = getattr(estimates, name)
        return Data(values, values[0].size if values.ndim > 1 else None)
    if (sizes == sizes[0]).all():
        return Data(estimates._gains.reshape(count, -1, n).transpose(0, 2, 1), n * int(sizes[0]))
    # A row of `_gains` is a column of its epoch's gain, which has `width` of them from `first` on.
    first, width = np.repeat(estimates._bounds[:-1], sizes), np.repeat(sizes, sizes)
    gains = np.empty(estimates._gains.size)
    gains[(n * first + np.arange(len(first)) - first)[:, None] + width[:, None] * np.arange(n)] = (
        estimates._gains
    )
    return Data(gains, n * sizes)
