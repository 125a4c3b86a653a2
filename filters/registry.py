"""Finding the kinds of sensor and of motion. Each is one module of its package, and names itself `KIND`."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterable
from typing import Any


def discover(package: str, path: Iterable[str]) -> list[Any]:
    """The `KIND` of each module of a package that has one."""
    modules = [importlib.import_module(f"{package}.{found.name}") for found in pkgutil.iter_modules(path)]
    return [module.KIND for module in modules if hasattr(module, "KIND")]
