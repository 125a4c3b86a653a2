"""Heights are above the ellipsoid. This keeps what a receiver says of the geoid, for formats that need it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

_CELLS_A_DEGREE = 100  # the geoid changes by centimetres in one
_MOST_CELLS = 100_000


class Geoid:
    """The geoid's height above the ellipsoid, as it was reported along the way."""

    def __init__(self) -> None:
        self._cells: dict[tuple[int, int], float] = {}
        self._nearby = math.nan
        self.sea_level = False  # some heights came above sea level with no separation, and were left so

    @property
    def known(self) -> bool:
        """Whether any separation was reported."""
        return bool(self._cells)

    def record(self, places: NDArray[np.float64], separation: NDArray[np.float64]) -> None:
        """Keep the separations (N,) reported at latitudes and longitudes (N, 2)."""
        given = ~np.isnan(separation + places.sum(axis=1))
        if not given.any():
            return
        if len(self._cells) > _MOST_CELLS:
            self._cells.clear()
        cells = np.rint(places[given] * _CELLS_A_DEGREE).astype(int).tolist()
        self._cells.update(zip(map(tuple, cells), separation[given].tolist(), strict=True))
        if math.isnan(self._nearby):
            self._nearby = float(separation[given][0])

    def split(self, lat: float, lon: float, height: float) -> tuple[float, float | None]:
        """A height as the altitude and the separation, for GPX and NMEA.

        With no separation known, it is None for a height above sea level, and 0 for one above the ellipsoid.
        """
        if math.isnan(separation := self.at(lat, lon)):
            return height, None if self.sea_level else 0.0
        return height - separation, separation

    def at(self, lat: float, lon: float) -> float:
        """The separation reported there, or else the one last used. NaN if there is none."""
        cell = round(lat * _CELLS_A_DEGREE), round(lon * _CELLS_A_DEGREE)
        self._nearby = self._cells.get(cell, self._nearby)
        return self._nearby
