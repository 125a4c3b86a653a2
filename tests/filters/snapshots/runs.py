"""The runs whose snapshots are kept here. `NAME-FORMAT.bin` holds the track after CUT epochs.

Format 1 was written by release d741222. `expected.json` has that release's last estimate of each run.
"""

import math

CUT, COUNT = 30, 60
ROOM = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.05},
    "beacons": {"A": [0, 0], "B": [30, 2], "C": [27, 25], "D": [-3, 21]},
    "sensors": {"range": {"sigma": 0.1, "offset": {"sigma": 0.2}}},
    "outliers": {"policy": "reject"},
}
CART = {
    "dynamics": {"type": "linear", "F": [[1, 1], [0, 1]], "Q": [0.1, 0.1], "B": [[0.5], [1]]},
    "sensors": {"distance": {"sigma": 1}},
}


def ranges(k, names="ABCD"):
    place = (10 + 0.1 * k, 8 + 0.05 * k)
    noisy = {n: math.dist(place, ROOM["beacons"][n]) + 0.1 * math.sin(7 * k * k + ord(n)) for n in names}
    return {"t": k / 10, "ranges": {name: round(value, 3) for name, value in noisy.items()}}


def cart(k):
    return {
        "t": k,
        "distance": k * k / 20 + k % 3,
        "u": [0.1],
        **({"F": [[1, 0.9], [0, 1]], "Q": [1, 2]} if k % 2 else {}),
    }


RUNS = {
    "self-started": (ROOM, [ranges(k) for k in range(COUNT)]),
    "seeking": (ROOM, [ranges(k, "A" if k < CUT else "ABCD") for k in range(COUNT)]),
    "late": (
        {**ROOM, "late": 1, "lag": 3, "compare": ["srif"]},
        [ranges(k + {29: 1, 30: -1}.get(k, 0)) for k in range(COUNT)],
    ),
    "lagged": ({**CART, "filter": "srif", "lag": 40, "late": 2}, [cart(k) for k in range(COUNT)]),
    "geodetic": (
        {"dynamics": ROOM["dynamics"], "frame": "geodetic", "sensors": {"position": {"sigma": 3}}},
        [{"t": k, "position": [round(47 + 1e-5 * (k + math.sin(k * k)), 8), 19]} for k in range(COUNT)],
    ),
}
