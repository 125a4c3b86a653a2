"""Least-squares adjustment and collocation.

Units and signs are those of `filters`: a residual is observed minus adjusted. Problems and results are the
JSON of `/v1/adjust` and `/v1/collocate`, as dictionaries; numpy arrays may stand for lists. Every refusal is
a `filters.FilterError`. The three names below are the public interface. The modules are not.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from navfilter.filters.adjustment.collocation import collocate
    from navfilter.filters.adjustment.custom import solve
    from navfilter.filters.adjustment.problems import adjust

__all__ = ["adjust", "collocate", "solve"]

# The server imports the schemas alone, and should not wait for scipy.
_MODULES = {"adjust": "problems", "collocate": "collocation", "solve": "custom"}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
