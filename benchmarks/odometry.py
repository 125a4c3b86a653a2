"""Accuracy on the real tracks that have odometry, with no noise values and no initial heading."""

import json

import numpy as np
import polars as pl

from navfilter import Track, replay
from navfilter.filters.frames import map_origin, to_geodetic

NAMES = ("plaza1", "labyrinth", "berlin")


def load(data, name):
    """A track's model, its readings and odometry as one table, and its truth as rows of t and coordinates."""
    folder, model = data / name, {"dynamics": {"type": "odometry"}, "frame": "ecef"}
    if name != "berlin":
        model |= {"frame": "local", "beacons": json.loads((folder / "model.json").read_text())["beacons"]}
    readings = pl.read_csv(next(folder.glob("*ranges.csv")), schema_overrides={"beacon": pl.String})
    table = pl.concat([pl.read_csv(folder / "odometry.csv"), readings], how="diagonal").sort(
        "t", maintain_order=True
    )
    return model, table, np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)


def judged(out, truth):
    """Horizontal RMSE, and the share of the 95% ellipses that hold the truth."""
    scored = (out.t >= truth[0, 0]) & (out.t <= truth[-1, 0]) & np.isin(out.status, ["tracking", "coasting"])
    assert scored.mean() > 0.98
    true = np.column_stack([np.interp(out.t[scored], truth[:, 0], each) for each in truth.T[1:]])
    level = map_origin(*to_geodetic(true[0])[:2])[:2] if true.shape[1] == 3 else np.eye(2)
    axes = true.shape[1]
    errors, P = (
        (out.state[scored, :axes] - true) @ level.T,
        level @ out.covariance[scored, :axes, :axes] @ level.T,
    )
    squares = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(P), errors)
    return float(np.sqrt((errors**2).sum(axis=1).mean())), float((squares <= 5.991).mean())


def run(data):
    print("| Track | Filtered | Coverage | Smoothed | Coverage | Live | Coverage |\n| --- |" + " --- |" * 6)
    for name in NAMES:
        model, table, truth = load(data, name)
        fitted = replay(model, table)
        runs = fitted, replay(fitted.fitted, table, smooth=True), Track(model).run(table)
        print(f"| {name} |", " ".join("{:.3g} | {:.1%} |".format(*judged(out, truth)) for out in runs))
