"""Navigation filtering: a model and epochs in, estimates with their covariance out.

The public interface is the names below, and those of `navfilter.adjustment` and `navfilter.gravimetry`.
`navfilter.filters` states the units, frames and signs. Each name is loaded when it is first used, so a
program that only needs `Client` imports neither numpy nor numba.
"""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

# In a checkout the code is in `app` and `filters` beside this folder. Load it from there, so that tracebacks
# and breakpoints have the real paths. The two links in this folder are for editors, mypy and import-linter.
if os.path.isdir(os.path.join(__path__[0], "top_level")):
    __path__.append(os.path.dirname(__path__[0]))
    __path__.reverse()

from navfilter import filters
from navfilter.filters import outside as _outside


def _read_table(model: Any, table: Any, whole_run: bool) -> Any:
    return importlib.import_module("navfilter.app.formats.library").read_epochs(model, table, whole_run)


_outside.set_reader(_read_table)

if TYPE_CHECKING:
    from navfilter import adjustment as adjustment
    from navfilter import gravimetry as gravimetry
    from navfilter.app.client import *  # noqa: F403
    from navfilter.filters import *  # noqa: F403
else:
    _CLIENT = ["AsyncClient", "AsyncStream", "Client", "ServiceError", "Stream"]
    _PACKAGES = ["adjustment", "gravimetry"]
    __all__ = [*filters.__all__, *_CLIENT, *_PACKAGES]

    def __dir__() -> list[str]:
        return list(__all__)

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return importlib.import_module(f"navfilter.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'navfilter' has no attribute {name!r}")
        home = importlib.import_module("navfilter.app.client") if name in _CLIENT else filters
        value = globals()[name] = getattr(home, name)
        return value
