"""The kinds of motion, a file for each. `base.py` says what a kind provides."""

from __future__ import annotations

from navfilter.filters.motion.base import Motion
from navfilter.filters.registry import discover

MOTIONS: list[type[Motion]] = sorted(discover(__name__, __path__), key=lambda kind: (kind.rank, kind.types()))
