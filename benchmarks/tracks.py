"""Accuracy on real tracks with ground truth."""

import copy
import json

import numpy as np
import polars as pl

from navfilter import Epochs, replay, tune
from navfilter.filters.frames import map_origin, to_geodetic

# The most that the filtered and the smoothed RMSE may be, in metres.
LIMITS = {
    "plaza1": (1.20, 0.45),
    "labyrinth": (0.16, 0.10),
    "hanyang-a1": (0.85, 0.75),
    "hanyang-b4": (0.35, 0.30),
}

CAR = {
    "frame": "ecef",
    "dynamics": {"type": "constant_velocity", "q": [1, 1, 0.01]},
    "sensors": {"pseudorange": {"offset": {"sigma": 30, "prefixes": ["R"]}}},
    "outliers": {"reflections": 0.5},
}


def load(data, name):
    """A track's model, its epochs and its truth as rows of t and coordinates."""
    folder, kind = data / name, "pseudorange" if name == "berlin" else "range"
    model = CAR if name == "berlin" else json.loads((folder / "model.json").read_text())
    table = pl.read_csv(folder / f"{kind}s.csv", schema_overrides={"beacon": pl.String})
    t, counts = np.unique(table["t"].to_numpy(), return_counts=True)
    names, index = np.unique(table["beacon"].to_numpy(), return_inverse=True)
    more = (table["sigma"].to_numpy(), table["x", "y", "z"].to_numpy()) if name == "berlin" else ()
    epochs = Epochs.from_rows(
        model, t, counts, [f"{kind}:{n}" for n in names], index, table[kind].to_numpy(), *more
    )
    return model, epochs, np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)


def score(estimates, truth):
    """Horizontal RMSE over the estimates that are tracking or coasting, and their share of all."""
    within = (estimates.t >= truth[0, 0]) & (estimates.t <= truth[-1, 0])
    scored = within & np.isin(estimates.status, ["tracking", "coasting"])
    geocentric = estimates.states[0] == "x"
    axes = 3 if geocentric else 2
    true = np.column_stack(
        [np.interp(estimates.t[scored], truth[:, 0], truth[:, 1 + i]) for i in range(axes)]
    )
    errors = estimates.state[scored, :axes] - true
    if geocentric:
        errors = errors @ map_origin(*to_geodetic(true[0])[:2])[:2].T
    return float(np.sqrt((errors**2).sum(axis=1).mean())), scored.sum() / within.sum()


def mistuned(model, q, sigma):
    model = copy.deepcopy(model)
    model["dynamics"]["q"] *= q
    model["sensors"]["range"]["sigma"] *= sigma
    return model


def _both(model, epochs, truth):
    (filtered, share), (smoothed, _) = (score(replay(model, epochs, smooth=s), truth) for s in (False, True))
    return filtered, smoothed, share


def run(data):
    print("| Track | Filtered | Smoothed | Scored | Tuned q | Tuned sigma | Filtered | Smoothed |")
    print("| --- |" + " --- |" * 7)
    for name in LIMITS:
        model, epochs, truth = load(data, name)
        tuned = [tune(mistuned(model, q, sigma), epochs)["model"] for q in (0.1, 10) for sigma in (0.1, 10)]
        worst = np.max([_both(each, epochs, truth) for each in tuned], axis=0)
        given = "{:.2f} | {:.2f} | {:.1%}".format(*_both(model, epochs, truth))
        fitted = f"{tuned[0]['dynamics']['q']:.2g} | {tuned[0]['sensors']['range']['sigma']:.2g}"
        print(f"| {name} | {given} | {fitted} | {worst[0]:.2f} | {worst[1]:.2f} |")
    model, epochs, truth = load(data, "berlin")
    print("\n| berlin | Filtered | Smoothed |\n| --- | --- | --- |")
    for outliers in ({}, {"policy": "huber"}, *({"reflections": c} for c in (2, 1, 0.5, 0.25))):
        filtered, smoothed, _ = _both({**model, "outliers": outliers}, epochs, truth)
        print(f"| `{json.dumps(outliers)}` | {filtered:.1f} | {smoothed:.1f} |")
