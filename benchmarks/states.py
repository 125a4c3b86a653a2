"""What an epoch costs as the state grows: dense systems beside statsmodels, and constant biases."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from benchmarks.linear import System, check_statsmodels
from benchmarks.measure import Array, check_equal, duration, figure, race, scaled, table
from navfilter import Epochs, Estimates, Model, replay

EPOCHS = {4: 20_000, 15: 4000, 60: 500, 200: 100}  # by the number of states
OBSERVATIONS = 3
BIASES = 100


def dense(n: int) -> System:
    """Every entry of F, Q and H is in use."""
    random = np.random.default_rng(n)
    rotation, G = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(n, 2 * n))
    return System(0.98 * rotation, 0.05 * G @ G.T / n, random.normal(size=(OBSERVATIONS, n)))


def _model(system: System, **more: Any) -> Model:
    dynamics = {"type": "linear", "F": system.F, "Q": system.Q}
    return Model.parse({"dynamics": dynamics, "initial": system.initial, **more})


def _filter(model: Model, z: Array, H: Array) -> Estimates:
    linear = {"z": z, "H": H, "R": np.ones(OBSERVATIONS)}
    return replay(model, Epochs.from_arrays(model, np.arange(len(z)), linear=linear))


def dense_row(n: int, count: int) -> tuple[object, ...]:
    system = dense(n)
    (z,) = system.simulate(1, count)

    def theirs(**options: float) -> Any:
        return system.statsmodels(z, **options).filter()

    ours = [partial(_filter, _model(system, filter=form), z, system.H) for form in ("ud", "kalman")]
    peer = theirs()
    for work in ours:
        check_statsmodels(work(), peer.filtered_state, peer.filtered_state_cov)
    times = race(*ours, theirs, partial(theirs, tolerance=0))
    return n, count, *(duration(each / count) for each in times)


def bias_rows(count: int) -> Iterator[tuple[str, ...]]:
    motion, random = dense(4), np.random.default_rng(1)
    H = random.normal(size=(count, OBSERVATIONS, 4 + BIASES))
    H[..., :4] = motion.H
    z = motion.simulate(1, count)[0] + H[..., 4:] @ random.normal(size=BIASES)
    whole = System(
        block_diag(motion.F, np.eye(BIASES)), block_diag(motion.Q, np.zeros((BIASES, BIASES))), H[0]
    )
    biases = [{"name": f"b{i}", "sigma": 1.0} for i in range(BIASES)]
    models = {
        "States of a `linear` model, `ud`": _model(whole),
        "`biases`, `ud`": _model(motion, biases=biases),
        "`biases`, `friedland`": _model(motion, biases=biases, filter="friedland"),
    }
    works = [partial(_filter, model, z, H) for model in models.values()]
    first, *others = (work() for work in works)
    for other in others:
        check_equal("state", other.state, first.state)
        check_equal("covariance", other.covariance, first.covariance)
    times = race(*works)
    for name, each in zip(models, times, strict=True):
        yield name, duration(each / count), figure(times[0] / each)


def run(scale: float) -> None:
    table(
        ("States", "Epochs", "`ud`", "`kalman`", "statsmodels", "statsmodels, `tolerance=0`"),
        (dense_row(n, scaled(count, scale)) for n, count in EPOCHS.items()),
    )
    table(
        (f"4 states, and {BIASES} constants as", "An epoch", "Times as fast"), bias_rows(scaled(500, scale))
    )
