"""Simulated runs with their truth: a layout, a motion, a rate and a fault, drawn from a seed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import Array

Random = np.random.Generator


class Scenario(NamedTuple):
    model: dict[str, Any]
    epochs: list[dict[str, Any]]
    truth: Array  # (N, axes), as the state has the position
    vouched: float  # the share of the epochs that the geometry allows to be vouched for, at least
    near: float  # metres from the truth within which the run ends
    faulty: str | None = None  # the beacon that should be named


class Layout(NamedTuple):
    beacons: Array  # (count, 3)
    low: Array  # the corners of where the tag may be
    high: Array
    axes: int = 2


def room(rng: Random) -> Layout:
    size = np.array([rng.uniform(8, 20), rng.uniform(6, 12)])
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * size + rng.uniform(-0.5, 0.5, (4, 2))
    return Layout(np.column_stack([corners, rng.uniform(2.2, 2.6, 4)]), np.ones(2), size - 1)


def ceiling(rng: Random) -> Layout:
    """Tracked in three axes, under beacons that are exactly or nearly level."""
    beacons, low, high, _ = room(rng)
    beacons[:, 2] = 2.4 + rng.choice([0, 0.05]) * rng.normal(size=4)
    return Layout(beacons, low, high, 3)


def corridor(rng: Random) -> Layout:
    """Beacons on both walls in turn."""
    beacons = np.array([[8.0 * i, 2.5 * (i % 2), 2.4] for i in range(5)]) + rng.uniform(-0.1, 0.1, (5, 3))
    return Layout(beacons, np.array([1, 0.4]), np.array([31, 2.1]))


def small_array(rng: Random) -> Layout:
    """Beacons on a vehicle, and a tag well outside them."""
    beacons = np.array([[0, 0, 1], [1.5, 0, 1], [1.5, 1, 1], [0, 1, 1]]) + rng.uniform(-0.1, 0.1, (4, 3))
    return Layout(beacons, np.array([5.0, -8]), np.array([20.0, 8]))


def still(rng: Random, layout: Layout, t: Array) -> Array:
    return np.tile(rng.uniform(layout.low, layout.high), (len(t), 1))


def turning(rng: Random, layout: Layout, clock: Array) -> Array:
    """A smooth path about the layout, with accelerations of up to about 0.2 m/s²."""
    half = (layout.high - layout.low) / 2
    rates = np.sqrt(rng.uniform(0.03, 0.15, 2) / half)
    return layout.low + half * (1 + np.sin(rates * clock[:, None] + rng.uniform(0, 7, 2)))


def stop_and_go(rng: Random, layout: Layout, t: Array) -> Array:
    pace = np.clip(0.5 + np.sin(t / rng.uniform(3, 6) + rng.uniform(0, 7)), 0, 1)
    return turning(rng, layout, np.append(0, np.cumsum(pace[1:] * np.diff(t))))


def asleep(rng: Random, layout: Layout, t: Array) -> Array:
    """It is found in another place at about every other waking."""
    wakings = (t // 60).astype(int)
    places = rng.uniform(layout.low, layout.high, (wakings[-1] + 1, 2))
    return places[np.cumsum(rng.random(len(places)) < 0.5)[wakings] - 1]


def _fault(name: str, rng: Random, ranges: Array, beacon: int) -> None:
    """Spoil one beacon's column, from the first epoch or from a later one."""
    first = int(rng.choice([0, rng.integers(len(ranges) // 5, len(ranges) // 2)]))
    if name == "frozen":
        ranges[first:, beacon] = ranges[first, beacon]
    elif name == "zero":
        ranges[first:, beacon] = 0
    elif name == "far off":
        ranges[first:, beacon] += rng.uniform(3, 10)
    elif name == "blunders":
        ranges += (rng.random(ranges.shape) < 0.03) * rng.uniform(1, 10, ranges.shape)
    elif name == "coarse":
        ranges[:] = ranges.round(1)


def site(
    rng: Random,
    layouts: tuple[Callable[[Random], Layout], ...] = (room,),
    motions: tuple[Callable[[Random, Layout, Array], Array], ...] = (still, stop_and_go, turning),
    steps: tuple[float, ...] = (0.05, -0.1, -0.2),
    faults: tuple[str, ...] = ("",),
    depths: tuple[float, float] = (1.0, 1.8),
    vouched: float = 0.95,
    near: float = 0.5,
    **keys: Any,
) -> Scenario:
    """A tag ranged from fixed beacons. With a positive step it hears one at a time; with a negative one, all."""
    layout, motion, step, fault = (
        each[rng.integers(len(each))] for each in (layouts, motions, steps, faults)
    )
    layout, k = layout(rng), np.arange(40 if step < -10 else 400)
    t = abs(step) * k if step else 60.0 * (k // 4) + 0.05 * (k % 4)
    height = 2.4 - rng.uniform(*depths) if layout.axes == 3 else 1.0
    truth = np.column_stack([motion(rng, layout, t), np.full(len(t), height)])
    names, offset = "ABCDE"[: len(layout.beacons)], rng.choice([0, 0.3])
    ranges = np.linalg.norm(truth[:, None] - layout.beacons, axis=2) + 0.5 * offset * rng.normal()
    ranges = (ranges + rng.normal(0, 0.035 if fault == "coarse" else 0.05, ranges.shape)).round(3)
    _fault(fault, rng, ranges, beacon := int(rng.integers(len(names))))
    heard = [[i % len(names)] if step >= 0 else range(len(names)) for i in k]
    epochs = [{"t": t[i], "ranges": {names[j]: ranges[i, j] for j in heard[i]}} for i in k]
    model = {
        "dynamics": {"type": "constant_velocity", "axes": layout.axes, "q": 0.1},
        "beacons": dict(zip(names, layout.beacons.tolist(), strict=True)),
        "sensors": {"range": {"sigma": 0.05, **({"offset": {"sigma": offset}} if offset else {})}},
        "outliers": {"policy": "reject"},
        **({"height": height} if layout.axes == 2 else {}),
        **keys,
    }
    faulty = names[beacon] if fault in ("frozen", "zero", "far off") else None
    return Scenario(model, epochs, truth[:, : layout.axes], vouched, near, faulty)


def two_beacons_left(rng: Random) -> Scenario:
    """Only A and B are heard while the tag walks up to the line between them, and either crosses it or turns back."""
    model, t = site(rng).model, 0.2 * np.arange(200)
    beacons, phase = np.array(list(model["beacons"].values())), np.pi * np.clip(t / 40, 0, 1)
    east = beacons[1, 0] * rng.uniform(0.3, 0.7) + 0.02 * t
    line = np.interp(east, beacons[:2, 0], beacons[:2, 1])
    north = rng.choice([5 * np.cos(phase), rng.uniform(0, 0.5) + 5 * np.cos(phase) ** 2])
    truth = np.column_stack([east, line + north, np.ones(len(t))])
    ranges = np.linalg.norm(truth[:, None] - beacons, axis=2) + rng.normal(0, 0.05, (len(t), 4))
    epochs = [
        {"t": when, "ranges": dict(zip("AB" if 6 < when < 30 else "ABCD", row.round(3), strict=False))}
        for when, row in zip(t, ranges, strict=True)
    ]
    return Scenario(model, epochs, truth[:, :2], 0.45, 0.5)


def transponder(rng: Random) -> Scenario:
    """A point on the seabed, ranged from a ship that passes it in a straight line and then circles it."""
    truth, k = np.append(rng.uniform(-300, 300, 2), -rng.uniform(300, 1500)), np.arange(120)
    turn = np.maximum(k - 60, 0) * np.pi / 30
    ship = np.column_stack([np.where(k < 60, 25 * k - 1000, 500 * np.cos(turn)), 500 * np.sin(turn), 0 * k])
    ship += rng.normal(0, 0.4, ship.shape)
    ranges = np.linalg.norm(ship - truth, axis=1) + rng.normal(size=len(k))
    model = {
        "dynamics": {"type": "constant", "axes": 3},
        "sensors": {"range": {"sigma": 1}},
        "start": {"side": "below"},
    }
    epochs = [
        {"t": 10 * i, "ranges": {"ship": {"value": ranges[i], "at": ship[i].tolist()}}} for i in k.tolist()
    ]
    return Scenario(model, epochs, np.tile(truth, (len(k), 1)), 0.4, 2.5)


def bearings(rng: Random) -> Scenario:
    """A distant mark, sighted from a ship that steers a few legs."""
    truth, k = np.array([rng.uniform(-2000, 5000), rng.uniform(5000, 10000)]), np.arange(180)
    ship = np.cumsum(50 * np.where((k // 60 == 1)[:, None], [0, 1], [1, 0]), axis=0)
    angles = np.degrees(np.arctan2(*(ship - truth).T)) + rng.normal(size=len(k))
    model = {"dynamics": {"type": "constant", "axes": 2}, "sensors": {"bearing": {"sigma": 1}}}
    epochs = [
        {"t": 10 * i, "bearings": {"own": {"value": angles[i] % 360, "at": ship[i].tolist()}}}
        for i in k.tolist()
    ]
    return Scenario(model, epochs, np.tile(truth, (len(k), 1)), 0.6, 250)


def _drawn(rng: Random, start: Array, q: float, count: int) -> Array:
    """Positions at 1 Hz of a constant_velocity model, from a state."""
    axes, noise = len(start) // 2, np.linalg.cholesky(q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    kicks = noise @ rng.normal(size=(count, 2, axes))
    velocity = start[axes:] + np.cumsum(kicks[:, 1], axis=0) - kicks[:, 1]
    return start[:axes] + np.cumsum(velocity + kicks[:, 0], axis=0)


def one_beacon(rng: Random) -> Scenario:
    """A fair `initial`, and then ranges to one beacon, which never say where on its circle the tag is."""
    mean, sigmas = np.array([-30.0, 40, 1, 0]), np.array([3, 3, 0.2, 0.2])
    truth = _drawn(rng, rng.normal(mean, sigmas), 0.001, 60)
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.001},
        "beacons": {"A": [0, 0]},
        "sensors": {"range": {"sigma": 0.5}},
        "initial": {"t": 0, "state": mean.tolist(), "covariance": (sigmas**2).tolist()},
    }
    ranges = np.linalg.norm(truth, axis=1) + rng.normal(0, 0.5, 60)
    return Scenario(model, [{"t": k + 1, "ranges": {"A": z}} for k, z in enumerate(ranges)], truth, 0.95, 60)


def vague_initial(rng: Random) -> Scenario:
    """An `initial` in the middle of the beacons, with a sigma that covers a tag far outside them."""
    beacons = {"A": [0, 0], "B": [100, 0], "C": [100, 100], "D": [0, 100]}
    truth = _drawn(rng, np.append(rng.uniform(-70, 170, 2), [0, 0]), 0.01, 60)
    ranges = np.linalg.norm(truth[:, None] - list(beacons.values()), axis=2) + rng.normal(0, 0.1, (60, 4))
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.01},
        "beacons": beacons,
        "sensors": {"range": {"sigma": 0.1}},
        "initial": {"t": 0, "state": [50, 50, 0, 0], "covariance": [1e4, 1e4, 1, 1]},
        "outliers": {"policy": str(rng.choice(["flag", "reject"]))},
    }
    singly = rng.random() < 0.5
    rows = [list(zip(beacons, row, strict=True)) for row in ranges]
    epochs = [{"t": k + 1, "ranges": dict([row[k % 4]] if singly else row)} for k, row in enumerate(rows)]
    return Scenario(model, epochs, truth, 0.85, 3)


def clock_step(rng: Random) -> Scenario:
    """A receiver that steps its clock by a millisecond, under any outlier policy."""
    here, count = np.array([4.2e6, 1.2e6, 4.64e6]), 140
    truth = _drawn(rng, np.append(here, rng.normal(0, 5, 3)), 0.3, count)
    up = here / np.linalg.norm(here) + 0.5 * rng.normal(size=(7, 3))
    satellites = 2.656e7 * up / np.linalg.norm(up, axis=1, keepdims=True)
    clock = (
        1e4
        + 30 * np.arange(count)
        + 299792.458 * rng.choice([-1, 1]) * (np.arange(count) >= rng.integers(20, 120))
    )
    turn = 7.2921151467e-5 / 299792458 * (satellites[:, 0] * truth[:, 1:2] - satellites[:, 1] * truth[:, :1])
    ranges = (
        np.linalg.norm(truth[:, None] - satellites, axis=2)
        + turn
        + clock[:, None]
        + rng.normal(0, 3, (count, 7))
    )
    outliers = [{}, {"policy": "reject"}, {"policy": "huber"}, {"reflections": 0.5}][rng.integers(4)]
    model = {"frame": "ecef", "dynamics": {"type": "constant_velocity", "q": 1}, "outliers": outliers}
    epochs = [
        {
            "t": k,
            "pseudoranges": {f"G{i}": {"value": z, "at": satellites[i].tolist()} for i, z in enumerate(row)},
        }
        for k, row in enumerate(ranges)
    ]
    return Scenario({**model, "sensors": {"pseudorange": {"sigma": 3}}}, epochs, truth, 0.95, 40)


# With an offset to estimate, the height of a still tag under a ceiling is known to about a metre.
_ANY_FAULT = ("", "frozen", "zero", "far off", "blunders", "coarse")
SITUATIONS: dict[str, Callable[[Random], Scenario]] = {
    "room": site,
    "corridor": partial(site, layouts=(corridor,), vouched=0.9, near=1),
    "small array": partial(site, layouts=(small_array,), vouched=0.9, near=3),
    "ceiling, side given": partial(site, layouts=(ceiling,), start={"side": "below"}, near=1.2),
    "just under the ceiling": partial(
        site, layouts=(ceiling,), start={"side": "below"}, depths=(0.2, 0.7), near=2.5
    ),
    "ceiling, no side given": partial(site, layouts=(ceiling,), vouched=0, near=4.5),
    "sleeper": partial(site, motions=(asleep,), steps=(-60,), near=0.3),
    "sleeper, one range at a time": partial(site, motions=(asleep,), steps=(0,), vouched=0.25),
    "slow round robin": partial(site, steps=(0.5, 1.0), near=2),
    "frozen beacon": partial(site, faults=("frozen",), vouched=0.9),
    "beacon reads zero": partial(site, faults=("zero",)),
    "beacon far off": partial(site, faults=("far off",), vouched=0.9),
    "blunders": partial(site, faults=("blunders",), vouched=0.9),
    "coarse readings": partial(site, faults=("coarse",)),
    "two beacons left": two_beacons_left,
    "seabed transponder": transponder,
    "bearings alone": bearings,
    "one beacon": one_beacon,
    "vague initial": vague_initial,
    "clock step": clock_step,
    "any layout and fault": partial(
        site, layouts=(room, corridor, small_array), faults=_ANY_FAULT, vouched=0.5, near=4
    ),
}


def scenario(situation: str, seed: int) -> Scenario:
    """One run of a situation."""
    return SITUATIONS[situation](np.random.default_rng([seed, *situation.encode()]))
