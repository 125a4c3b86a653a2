"""Other names for a package, which give the very same module objects."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Submodules(MetaPathFinder, Loader):
    """Answers `import OTHER.x` with the module `REAL.x`, which Python would otherwise load a second time."""

    def __init__(self, other: str, real: str) -> None:
        self._other, self._real = other, real

    def _real_name(self, name: str) -> str:
        return self._real + name.removeprefix(self._other)

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        ours = (
            fullname.startswith(f"{self._other}.") and sys.modules.get(self._other) is sys.modules[self._real]
        )
        if ours and importlib.util.find_spec(self._real_name(fullname)):
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._real_name(module.__name__))


def alias(other: str, real: str) -> None:
    """Make the module `other`, which is being imported, be the package `real`, with all its submodules."""
    sys.modules[other] = importlib.import_module(real)
    sys.meta_path.insert(0, _Submodules(other, real))
