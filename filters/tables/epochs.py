"""The public form of a batch of epochs, and the ways to build one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from navfilter.filters.model import Model
from navfilter.filters.tables.arrays import from_arrays, from_rows
from navfilter.filters.tables.columns import Columns
from navfilter.filters.tables.decode import decode


class Epochs(Columns):
    """N validated epochs for one model, holding M observations. Build them with a `from_` method.

    `t` and `counts` (N,) are public, as are `len`, slices and `concat`. The other columns are the loop's own.
    """

    __slots__ = ()

    @staticmethod
    def from_dicts(model: Model | Mapping[str, Any], epochs: Iterable[Mapping[str, Any]]) -> Epochs:
        """From epochs in their JSON form, such as `{"t": 60, "ranges": {"A": 3876.1}}`."""
        return decode(Model.parse(model), epochs).finish(Epochs)

    @staticmethod
    def from_arrays(model: Model | Mapping[str, Any], t: ArrayLike, **columns: Any) -> Epochs:
        """From one row for each time in `t` (N,). NaN is a missing value.

        The keywords are those of an epoch. `ranges`, `bearings` and `pseudoranges` are (N, beacons) in the
        model's order, or a mapping from name to (N,). `distance` is (N,); `position` and `velocity` are
        (N, axes); `u` is (N, inputs). `linear` maps `z` (N, m), `H` (m, n) or (N, m, n), `R` (m,) or (m, m),
        and optionally `X`, shaped like H.
        """
        return from_arrays(Epochs, Model.parse(model), t, columns)

    @staticmethod
    def from_rows(
        model: Model | Mapping[str, Any],
        t: ArrayLike,
        counts: ArrayLike,
        ids: Sequence[str],
        index: ArrayLike,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        at: ArrayLike | None = None,
    ) -> Epochs:
        """From one row for each observation, as in a long table.

        Epoch k is at `t[k]` and has the next `counts[k]` rows. A row is `ids[index]`, such as `range:A`,
        `distance` or `position:0`, with its `value`, `sigma` and `at`. NaN is a missing value, the model's
        sigma, or the listed beacon. On a map, `position:1` must directly follow `position:0`. An input's
        numbers are rows too, with ids such as `odometry:turn`.
        """
        return from_rows(Epochs, Model.parse(model), t, counts, ids, index, value, sigma, at)
