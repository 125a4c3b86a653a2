"""A fix's sigma, from what its receiver says of it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.notes import Notes

if TYPE_CHECKING:
    from navfilter.filters import Model

SINGLE, DIFFERENTIAL, RTK_FIXED, RTK_FLOAT, SIMULATED = 1, 2, 4, 5, 8  # GGA's qualities

# A usual sigma of one horizontal axis at an HDOP of 1, in metres.
_USUAL = {SINGLE: 2.0, DIFFERENTIAL: 0.8, RTK_FIXED: 0.02, RTK_FLOAT: 0.3}
_GOOD_HDOP = 2.0
_CONTRADICTS = 3.0
_VERTICAL = 2.0  # times the horizontal sigma
# A circle of this many sigmas holds 68% of a round normal distribution.
RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.68))


def sigma_from_quality(model: Model, quality: Floats, hdop: Floats, notes: Notes) -> Floats:
    """Sigmas (N, 3) east, north and up, or NaN where the model's own holds.

    The usual sigma is that of the quality, times the HDOP. It is used if the model has no number, or if it is
    over 3 times the model's. Otherwise the model's stands for an HDOP of up to 2, and grows with a larger one.
    """
    hdop = np.where((hdop > 0) & (hdop < 99), hdop, np.nan)  # 0 and 99.9 mean none
    usual = np.where(np.isnan(quality) & np.isnan(hdop), np.nan, _USUAL[SINGLE])
    for code, sigma in _USUAL.items():
        usual[quality == code] = sigma
    usual = usual * np.nan_to_num(hdop, nan=1.0)
    if np.isnan(usual).all():
        return np.full((len(usual), 3), np.nan)
    stated = ((model.to_dict().get("sensors") or {}).get("position") or {}).get("sigma")  # it may be "auto"
    if not isinstance(stated, float | int):
        return np.outer(usual, [1, 1, _VERTICAL])
    diluted = np.where(hdop > _GOOD_HDOP, stated * hdop / _GOOD_HDOP, np.nan)
    worse = np.where(usual > _CONTRADICTS * stated, usual, np.nan)
    if not np.isnan(worse).all():
        notes.remark(
            f"some fixes report a quality or an HDOP far worse than the model's sigma of {stated:g} m, "
            "and were given the usual sigma of such a fix"
        )
    return np.asarray(np.fmax(diluted[:, None], np.outer(worse, [1, 1, _VERTICAL])))
