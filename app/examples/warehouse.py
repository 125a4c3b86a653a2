"""A simulated warehouse, with UWB tags on people and forklifts. `navfilter demo` feeds it to a fleet."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

STEP = 0.25  # seconds between a tag's epochs
_Q, _SIGMA, _HEIGHT = 0.02, 0.1, 1.2
_ANCHORS = {f"A{i + 1}": [20.0 * (i % 3), 28.0 * (i // 3), 5.0] for i in range(6)}

MODEL: dict[str, Any] = {
    "name": "A simulated warehouse",
    "dynamics": {"type": "constant_velocity", "q": _Q},
    "beacons": _ANCHORS,
    "height": _HEIGHT,
    "sensors": {"range": {"sigma": _SIGMA}},
    "outliers": {"alpha": 1e-6},
    "zones": {
        "Dock": [[1, 2], [10, 2], [10, 26], [1, 26]],
        "Racks": [[14, 15], [39, 15], [39, 26], [14, 26]],
        "Packing": [[24, 2], [39, 2], [39, 12], [29, 12], [24, 7]],
    },
}

# Each tag keeps near an ellipse: its centre, its semi-axes, and the seconds for a lap (negative is clockwise).
_ROUTES = {
    "forklift 1": (20, 14, 15, 9, 95),
    "forklift 2": (18, 20, 12, 4, -85),
    "forklift 3": (20, 8, 14, 3.5, 100),
    "picker 1": (21, 21, 5, 3, 70),
    "picker 2": (32, 20, 4, 3.5, -60),
    "picker 3": (32, 14, 4, 8, 90),
    "packer": (32, 6, 4, 2, 65),
    "loader": (6, 14, 2.5, 9, -80),
}


def rounds(count: int, start: float = 0.0) -> Iterator[list[dict[str, Any]]]:
    """An epoch for each tag, `count` times, from the time `start`.

    Each tag has the model's own white acceleration, and is steered back to its route by a weak damped spring.
    """
    rng, routes = np.random.default_rng(1), np.array(list(_ROUTES.values()), float)
    centre, axes, rate = routes[:, :2], routes[:, 2:4], 2 * np.pi / routes[:, 4:]
    phase = np.arange(len(routes))[:, None] * 2.4 + [np.pi / 2, 0]
    stray, drift = np.zeros((2, len(routes), 2))
    for k in range(count):
        kick = rng.normal(0, np.sqrt(_Q * STEP), drift.shape) - STEP * (0.09 * stray + 0.3 * drift)
        stray, drift = stray + STEP * (drift + kick / 2), drift + kick
        places = centre + axes * np.sin(rate * k * STEP + phase) + stray
        sights = np.append(places, np.full((len(places), 1), _HEIGHT), axis=1)[:, None] - list(
            _ANCHORS.values()
        )
        ranges = rng.normal(np.linalg.norm(sights, axis=2), _SIGMA).round(3)
        yield [
            {"target": name, "t": start + k * STEP, "ranges": dict(zip(_ANCHORS, row, strict=True))}
            for name, row in zip(_ROUTES, ranges.tolist(), strict=True)
        ]
