"""Accuracy and honesty on real tracks with ground truth."""

import json
import time
from typing import NamedTuple

import numpy as np
import polars as pl

from navfilter import Epochs, Track, replay, tune
from navfilter.filters.frames import map_origin, to_geodetic

NAMES = ("plaza1", "labyrinth", "hanyang-a1", "hanyang-b4", "wifi-1", "wifi-3", "berlin")

# Berlin has no model of its own.
CAR = {
    "frame": "ecef",
    "dynamics": {"type": "constant_velocity", "q": [1, 1, 0.01]},
    "sensors": {"pseudorange": {"offset": {"sigma": 30, "prefixes": ["R"]}}},
    "outliers": {"reflections": 0.5},
}


class Score(NamedTuple):
    """Over the estimates that are tracking or coasting, which are this `share` of all."""

    rmse: float  # horizontal
    coverage: float  # of the 95% ellipse
    ratio: float  # of the median error to that which the covariance promises
    share: float

    def __str__(self):
        return f"{self.rmse:.{1 if self.rmse > 5 else 2}f}, {self.coverage:.0%}"


def load(data, name):
    """A track's model with given noise, its epochs, and its truth as rows of t and coordinates."""
    folder, kind = data / name, "pseudorange" if name == "berlin" else "range"
    model = CAR if name == "berlin" else json.loads((folder / "model.json").read_text())
    table = pl.read_csv(folder / f"{kind}s.csv", schema_overrides={"beacon": pl.String})
    t, counts = np.unique(table["t"].to_numpy(), return_counts=True)
    names, index = np.unique(table["beacon"].to_numpy(), return_inverse=True)
    more = (table["sigma"].to_numpy(), table["x", "y", "z"].to_numpy()) if name == "berlin" else ()
    epochs = Epochs.from_rows(
        bare(model), t, counts, [f"{kind}:{n}" for n in names], index, table[kind].to_numpy(), *more
    )
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    truth[:, 0] += 0.18 * name.startswith("hanyang")  # their truth's clock is off
    return model, epochs, truth


def bare(model):
    """The same model with no dynamics and no noise values."""
    return {key: model[key] for key in ("frame", "beacons", "height") if key in model}


def score(estimates, truth):
    within = (estimates.t >= truth[0, 0]) & (estimates.t <= truth[-1, 0])
    scored = within & np.isin(estimates.status, ["tracking", "coasting"])
    axes = 3 if estimates.states[0] == "x" else 2
    true = np.column_stack(
        [np.interp(estimates.t[scored], truth[:, 0], truth[:, 1 + i]) for i in range(axes)]
    )
    level = map_origin(*to_geodetic(true[0])[:2])[:2] if axes == 3 else np.eye(2)
    errors = (estimates.state[scored, :axes] - true) @ level.T
    P = level @ estimates.covariance[scored, :axes, :axes] @ level.T
    squares = (errors * np.linalg.solve(P, errors[..., None])[..., 0]).sum(axis=1)
    rmse, ratio = np.sqrt([(errors**2).sum(axis=1).mean(), np.median(squares) / 1.386]).tolist()
    return Score(rmse, float((squares <= 5.991).mean()), ratio, scored.sum() / within.sum())


def _fitted_row(name, model, epochs, truth):
    Track(model).run(epochs[:100])  # compiles
    start = time.process_time()
    live = Track(model).run(epochs)
    middle = time.process_time()
    fitted = replay(model, epochs)
    seconds, (block,) = time.process_time() - middle, fitted.fitted["sensors"].values()
    found = next((key for key in ("excess", "lasting", "scale") if key in block), "white")
    filtered, smoothed = score(fitted, truth), score(replay(fitted.fitted, epochs, smooth=True), truth)
    cells = [f"`{found}`", filtered, f"{filtered.ratio:.2f}", smoothed, score(live, truth), f"{seconds:.1f}"]
    return [name, *cells, f"{1e6 * (middle - start) / len(epochs):.0f}"]


def run(data):
    tracks = {name: load(data, name) for name in NAMES}
    print(
        "| Track | Found | Filtered | Ratio | Smoothed | Live | Fit, s | Live, µs an epoch |\n|"
        + " --- |" * 8
    )
    for name, (model, epochs, truth) in tracks.items():
        print("|", " | ".join(map(str, _fitted_row(name, bare(model), epochs, truth))), "|")
    print("\n| Track | Filtered | Smoothed | Filtered after `tune` |\n|" + " --- |" * 4)
    for name, (model, epochs, truth) in tracks.items():
        runs = (
            replay(model, epochs),
            replay(model, epochs, smooth=True),
            replay(tune(model, epochs)["model"], epochs),
        )
        print(f"| {name} |", " | ".join(str(score(each, truth)) for each in runs), "|")
