"""Estimation for navigation and surveying: a model and epochs in, estimates out.

Conventions, for the whole package:

- Units are metres, seconds and degrees. Bearings and headings run clockwise from north.
- Axes are east, north, up (x, y, z in the `ecef` frame).
- States are all positions, then all velocities, and so on; then a receiver's clock, sensor states and biases.
- An innovation is observed minus predicted, and a residual observed minus adjusted.
- What is undefined is NaN in an array and None in the JSON form.

The public interface is the names below and those of `adjustment` and `gravimetry`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    from navfilter.filters.analysis.report import analyze
    from navfilter.filters.model import Model
    from navfilter.filters.preparation import is_prepared, prepare
    from navfilter.filters.tables.epochs import Epochs
    from navfilter.filters.tables.estimates import Estimates
    from navfilter.filters.track import Track, replay, replay_many
    from navfilter.filters.tuning import tune

__all__ = [
    "Epochs",
    "Estimates",
    "FilterError",
    "Model",
    "Track",
    "analyze",
    "is_prepared",
    "prepare",
    "replay",
    "replay_many",
    "tune",
]

# Importing numba takes half a second, so each name is loaded when it is first used.
_MODULES = {
    "Epochs": "tables.epochs",
    "Estimates": "tables.estimates",
    "Model": "model",
    "Track": "track",
    "analyze": "analysis.report",
    "is_prepared": "preparation",
    "prepare": "preparation",
    "replay": "track",
    "replay_many": "track",
    "tune": "tuning",
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
        return value


if __name__ == "filters":  # found by its folder's name, in a checkout
    from navfilter._alias import alias

    alias(__name__, "navfilter.filters")
