"""Correct digits of the final covariance as the conditioning worsens, against mpmath."""

import mpmath
import numpy as np
from filterpy.kalman import KalmanFilter

from navfilter import replay

FORMS = ["ud", "carlson", "potter", "srif", "friedland", "joseph", "kalman", "bayes"]
EPSILONS = [1e-3, 1e-6, 1e-9]


def _problem(F, prior, rows, variance):
    model = {
        "dynamics": {"type": "linear", "F": F, "Q": [0, 0]},
        "initial": {"state": [0, 0], "covariance": [prior, prior]},
    }
    return model, [{"t": t, "linear": {"z": [1], "H": [row], "R": [variance]}} for t, row in enumerate(rows)]


def nearly_dependent(e):
    """Bierman's Example V.1, after Golub. It is given a vague prior, so that every form can run."""
    return _problem([[1, 0], [0, 1]], 1 / e**2, [[1, 1 - e], [1 - e, 1], [1, 1]], 1)


def poor_observability(e):
    """Bierman's Example V.2."""
    return _problem([[1, 0], [0, 1]], 1 / e**2, [[1, e], [1, 1]], 1)


def straight_line(e):
    """Five positions of variance 10 e, a second apart, after a prior of 10 / e."""
    return _problem([[1, 1], [0, 1]], 10 / e, [[1, 0]] * 5, 10 * e)


PROBLEMS = {"V.1": nearly_dependent, "V.2": poor_observability, "Line": straight_line}


def exact(model, epochs):
    with mpmath.workdps(120):
        back, N = mpmath.matrix(model["dynamics"]["F"]) ** -1, mpmath.zeros(2)
        if model["initial"]:
            N = mpmath.diag(model["initial"]["covariance"]) ** -1
        for k, epoch in enumerate(epochs):
            H = mpmath.matrix(epoch["linear"]["H"])
            N = (back.T * N * back if k else N) + H.T * H / epoch["linear"]["R"][0]
        return np.array((N**-1).tolist(), float)


def digits(P, truth):
    """Correct digits of the worst entry, from 0 to 16."""
    error = np.nan_to_num(np.abs(P / truth - 1), nan=1).max()
    return abs(float(np.clip(-np.log10(error + 1e-16), 0, 16)))


def _filterpy(model, epochs):
    peer = KalmanFilter(2, 1)
    peer.F, peer.Q = np.array(model["dynamics"]["F"], float), np.zeros((2, 2))
    peer.P = np.diag(model["initial"]["covariance"])
    for k, epoch in enumerate(epochs):
        if k:
            peer.predict()
        peer.update(1.0, R=epoch["linear"]["R"][0], H=np.array(epoch["linear"]["H"], float))
    return peer.P


def run():
    cases = [
        (f"{name}, {e:.0e}".replace("e-0", "e-"), *problem(e))
        for name, problem in PROBLEMS.items()
        for e in EPSILONS
    ]
    print("| Form | " + " | ".join(title for title, _, _ in cases) + " |\n| --- |" + " --- |" * len(cases))
    for form in [*FORMS, "FilterPy"]:
        cells = []
        for _, model, epochs in cases:
            out = None if form == "FilterPy" else replay({**model, "filter": form}, epochs)
            P = _filterpy(model, epochs) if out is None else out.covariance[-1]
            warned = out is not None and any("lost most digits" in message for message in out.warnings)
            cells.append(f"{digits(P, exact(model, epochs)):.0f}" + (" !" if warned else ""))
        print(f"| {form} | " + " | ".join(cells) + " |")
