"""The public form of a run's estimates."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from navfilter.filters.matrices import Integers
from navfilter.filters.tables import frames
from navfilter.filters.tables.encode import encode
from navfilter.filters.tables.plot import plot
from navfilter.filters.tables.results import EstimateColumns


class Estimates(EstimateColumns):
    """One estimate for each of N epochs, over n states. NaN stands for what is undefined.

    seq, t, status, nis, dof      (N,)
    log_likelihood                (N,), of the observations used, given all before them; 0 with none
    state, sigma, correction      (N, n)
    covariance                    (N, n, n)
    gain(k)                       the joint gain of epoch k, (n, observations)
    observations                  columns with a row for each observation
    navigation                    columns (N,), those that apply to the model
    modes                         with switching dynamics, the probability of each mode, (N, modes)
    zones                         for each of the model's zones, whether the track is in it, (N,)
    compare                       the further forms' Estimates, by name
    lagged                        with `lag`, the smoothed Estimates of that many epochs before
    fitted                        the model that `replay` fitted and ran, if any noise was left to be learned
    summary, warnings             of the whole run, from `replay`

    After a run with `fields`, the correction, gain, observations and navigation are empty unless they were named.
    `estimates[k]` is one estimate in its JSON form, and a slice is again Estimates.
    """

    __slots__ = ()

    def to_dicts(self, fields: Collection[str] | None = None) -> list[dict[str, Any]]:
        """The estimates in their JSON form, whole or trimmed to `fields`. What is undefined is None."""
        return encode(self, fields)

    def to_pandas(self, fields: Collection[str] = ()) -> Any:
        """A pandas frame with the columns of the CSV file. `fields` may add navigation, nis, dof and covariance."""
        return frames.optional("pandas").DataFrame(frames.as_mapping(self, fields))

    def to_polars(self, fields: Collection[str] = ()) -> Any:
        """The same as a polars frame, with null for what is undefined."""
        columns = frames.as_mapping(self, fields)
        return frames.optional("polars").DataFrame(columns, nan_to_null=True)

    def plot(self) -> Any:
        """A matplotlib figure: the plan with 95% ellipses, and the first 12 states against time with 95% bands."""
        return plot(self)

    def __getitem__(self, which: int | slice | Integers) -> Any:
        if isinstance(which, int | np.integer):
            k = range(len(self))[which]
            return self[k : k + 1].to_dicts()[0]
        return self._part(which)
