"""Monte Carlo: does the filter's account of its own errors hold?"""

import numpy as np
import scipy.stats

from navfilter import Epochs, Model, replay

EPOCHS, Q, SIGMA, ALPHA, POWER = 40, 0.05, 0.5, 0.01, 0.8
START, PRIOR = np.array([200.0, 150, 1, -1]), np.array([4.0, 4, 0.25, 0.25])
BEACONS = np.array([[0, 0], [900, -100], [700, 800], [-300, 600.0]])
MODEL = {
    "dynamics": {"type": "constant_velocity", "q": Q},
    "beacons": dict(zip("ABCD", BEACONS, strict=True)),
    "sensors": {"range": {"sigma": SIGMA}},
    "initial": {"t": 0, "state": START, "covariance": PRIOR},
    "outliers": {"alpha": ALPHA, "power": POWER},
}


def _simulate(rng):
    steps = rng.uniform(0.2, 2, EPOCHS)
    x, truth = START + np.sqrt(PRIOR) * rng.normal(size=4), []
    for dt in steps:
        a, b = np.sqrt(Q * dt) * rng.normal(size=(2, 2))
        x = np.concatenate([x[:2] + dt * (x[2:] + a / 2 + b / np.sqrt(12)), x[2:] + a])
        truth.append(x)
    lengths = np.linalg.norm(np.array(truth)[:, None, :2] - BEACONS, axis=2)
    return np.cumsum(steps), np.array(truth), lengths + SIGMA * rng.normal(size=lengths.shape)


def _nees(estimates, truth, k):
    error = estimates.state[k] - truth[k]
    return error @ np.linalg.solve(estimates.covariance[k], error)


def measure(runs, seed):
    """Each statistic, with the bounds that hold it 999 times in 1,000. The samples of each are independent."""
    rng, model = np.random.default_rng(seed), Model.parse(MODEL)
    nees, smoothed, nis, alarms, overall, caught = [], [], [], [], [], []
    for _ in range(runs):
        t, truth, ranges = _simulate(rng)
        epochs = Epochs.from_arrays(model, t, ranges=ranges)
        out = replay(model, epochs)
        nees.append(_nees(out, truth, -1))
        smoothed.append(_nees(replay(model, epochs, smooth=True), truth, EPOCHS // 2))
        nis.extend(out.nis)
        alarms.extend(out.observations["status"][::4] == "suspect")
        overall.extend(item["overall_test"] == "failed" for item in out.to_dicts(["overall_test"]))
        ranges[-1, 0] += out.observations["mdb"][-4]
        caught.append(
            replay(model, Epochs.from_arrays(model, t, ranges=ranges)).observations["status"][-4] == "suspect"
        )

    def mean(samples):
        return np.mean(samples), *np.divide(scipy.stats.chi2.interval(0.999, 4 * len(samples)), len(samples))

    def rate(samples, expected):
        return np.mean(samples), *np.divide(
            scipy.stats.binom.interval(0.999, len(samples), expected), len(samples)
        )

    return {
        "NEES, filtered (4 states)": mean(nees),
        "NEES, smoothed": mean(smoothed),
        "NIS (4 ranges)": mean(nis),
        "False alarms of the w-test": rate(alarms, ALPHA),
        "False alarms of the overall test": rate(overall, ALPHA),
        "Blunders of one MDB caught": rate(caught, POWER),
    }


def run():
    print("| Statistic | Measured | 99.9% bounds |\n| --- | --- | --- |")
    for name, (value, lower, upper) in measure(runs=3000, seed=0).items():
        print(f"| {name} | {value:.4g} | {lower:.4g} to {upper:.4g} |")
