"""The forms and the smoothers where rounding can hurt them, and across restarts, against exact solutions."""

import functools

import numpy as np
import pytest

from navfilter import replay
from tests.filters.exact import discretised, exact_run, stable_run, wild_run, worst
from tests.filters.support import (
    FORMS,
    ROOM,
    as_epochs,
    batch,
    close,
    constant_velocity,
    events,
    random_linear,
    ranges_to,
    rows_of,
)

every_form = pytest.mark.parametrize("form", FORMS)
HARD = {
    "no noise": {"count": 20},
    "no noise, long steps": {"dt": 40.0, "count": 8},
    "no noise, until all underflows": {"dt": 60.0, "count": 24},
    "long steps": {"dt": 40.0, "noises": 1, "count": 8},
    "steps that forget all": {"dt": 5000.0, "noises": 1, "count": 6},
    "no noise, no prior": {"prior": False, "count": 20},
    "no noise, a free bias that is seen late": {"free_bias": True, "count": 24},
    "long steps, no prior, a free bias": {
        "free_bias": True,
        "prior": False,
        "dt": 40.0,
        "noises": 1,
        "count": 8,
    },
}


@functools.cache
def solved(case, seed):
    model, epochs, run = stable_run(seed, **HARD[case])
    return model, epochs, run, *exact_run(*run)


def warned(out):
    return bool(events(out.to_dicts(), "lost_accuracy"))


@every_form
@pytest.mark.parametrize("case", HARD)
def test_random_stable_models_give_the_exact_solution(form, case):
    for seed in range(4):
        model, epochs, _, filtered, smoothed = solved(case, seed)
        out, determined = replay({**model, "filter": form}, epochs), slice(len(epochs) // 2 + 1, None)
        limit = 0.01 if form == "bayes" else 1e-7  # normal equations cannot hold a mode that has decayed
        assert form == "bayes" or not warned(out)
        if warned(out) and "biases" in model:
            continue
        assert worst(out, filtered, determined) < limit
        assert worst(replay({**model, "filter": form}, epochs, smooth=True), smoothed) < limit


@every_form
@pytest.mark.parametrize("case", ["no noise", "no noise, long steps", "long steps", "no noise, no prior"])
def test_a_fixed_lag_gives_the_exact_solution_of_the_epochs_so_far(form, case):
    model, epochs, (x0, P0, steps), *_ = solved(case, 1)
    lag = len(epochs) - 3
    lagged = replay({**model, "filter": form, "lag": lag}, epochs).lagged
    for k in range(3):
        x, P = (part[k] for part in exact_run(x0, P0, steps[: k + lag + 1])[1])
        close(lagged.state[k + lag], x, 1e-3 if form == "bayes" else 1e-8)
        close(lagged.covariance[k + lag], P, 1e-3 if form == "bayes" else 1e-8)


@every_form
def test_an_overdamped_spring_is_smoothed_back_to_its_start(form):
    A, noise = np.array([[0, 1], [-1, -2.5]]), np.random.default_rng(0).normal(size=50)
    rows = np.array([discretised(A, 0 * A, t)[0][0] for t in range(50)])
    z = rows @ [5, 0] + 0.1 * noise
    model = {
        "filter": form,
        "dynamics": {"type": "continuous", "A": A, "Q": [0, 0]},
        "initial": {"state": [0, 0], "covariance": [100, 100]},
    }
    epochs = [{"t": t, "linear": {"z": [z[t]], "H": [[1, 0]], "R": [0.01]}} for t in range(50)]
    out, P = replay(model, epochs, smooth=True), np.linalg.inv(rows.T @ rows / 0.01 + np.eye(2) / 100)
    close(out.state[0], P @ rows.T @ z / 0.01)
    close(out.covariance[0], P)


@every_form
@pytest.mark.parametrize("dt", [40.0, 1000.0])
@pytest.mark.parametrize("prior", [100.0, np.inf])
def test_a_velocity_that_each_step_forgets(form, dt, prior):
    model = {"filter": form, "dynamics": {"type": "continuous", "A": [[0, 1], [0, -1]], "Q": [0, 1]}}
    if prior < np.inf:
        model["initial"] = {"state": [0, 0], "covariance": [prior, prior]}
    F, Q = [[1, 1], [0, np.exp(-dt)]], [[dt - 1.5, 0.5], [0.5, 0.5]]  # to within exp(-dt)
    z = np.cumsum(np.random.default_rng(1).normal(size=8)) * dt**0.5
    epochs = [{"t": dt * k, "linear": {"z": [z[k]], "H": [[1, 0]], "R": [1]}} for k in range(8)]
    steps = [(F if k else np.eye(2), np.multiply(Q, k > 0), [[1, 0]], [z[k]], [1]) for k in range(8)]
    filtered, smoothed = exact_run([0, 0], np.diag([prior, prior]), steps)
    out = replay(model, epochs, smooth=True)
    assert worst(out, smoothed) < 1e-9
    close(out.gain(7)[:, 0], filtered[1][7][:, 0])  # K = P H' / R


@every_form
@pytest.mark.parametrize("q", [0.0, 1e-3])
@pytest.mark.parametrize("tau", [None, 2.0])
def test_kinematic_models_after_long_steps(form, q, tau):
    t = np.cumsum([0, 1, 1, 1, 30, 1, 0, 1, 30 if tau else 3000, 1, 1, *[20] * 30, 1])
    z, steps = 3 + np.random.default_rng(2).normal(size=len(t)), []
    for dt, value in zip(np.diff(t, prepend=0), z, strict=True):
        F, Q = constant_velocity(dt, q)
        if tau:
            m = np.exp(-dt / tau)
            F, both = [[1, tau * (1 - m)], [0, m]], (tau * (1 - m)) ** 2 / 2
            own = tau**2 * (dt - 2 * tau * (1 - m) + tau * (1 - m * m) / 2)
            Q = q * np.array([[own, both], [both, tau * (1 - m * m) / 2]])
        steps.append((F, Q, [[1, 0]], [value], [1]))
    kind = {"type": "damped_velocity", "tau": tau} if tau else {"type": "constant_velocity"}
    model = {
        "filter": form,
        "dynamics": {**kind, "axes": 1, "q": q},
        "sensors": {"position": {"sigma": 1}},
        "initial": {"state": [0, 0], "covariance": [100, 4]},
    }
    out = replay(model, [{"t": float(a), "position": [b]} for a, b in zip(t, z, strict=True)], smooth=True)
    assert worst(out, exact_run([0, 0], np.diag([100, 4]), steps)[1], least=1e-12) < 1e-6


@functools.cache
def wild(seed):
    model, epochs, run = wild_run(seed)
    return model, epochs, exact_run(*run, digits=200)[0]


@every_form
def test_over_fifty_decades_of_variance_a_form_is_right_or_says_so(form):
    alarms = 0
    for seed in range(150):
        model, epochs, truth = wild(seed)
        out = replay({**model, "filter": form}, epochs)
        error, alarms = worst(out, truth, least=1e-200), alarms + warned(out)
        assert warned(out) or error < 0.01, seed
        assert form == "bayes" or not (warned(out) and error < 1e-8), seed
    assert bool(alarms) == (form in ("kalman", "joseph", "potter", "bayes"))


@pytest.mark.parametrize("form", ["kalman", "joseph", "potter"])
def test_a_long_sound_run_raises_no_alarm(form):
    t = np.arange(20000) * 0.1
    positions = np.column_stack([13 + 8 * np.cos(0.11 * t), 12 + 6 * np.sin(0.17 * t)])
    model = {**ROOM, "filter": form, "sensors": {"range": {"sigma": 0.1, "offset": {"sigma": 1.0}}}}
    out = replay(model, as_epochs(model, t, ranges_to(model, positions, seed=3), singly=True))
    assert not any("lost most" in message for message in out.warnings)


@every_form
def test_smoothing_keeps_the_updates_of_a_filter_with_consider_states(form):
    model, epochs = random_linear(5, count=12, biases=[{"name": "a", "sigma": 2.0, "consider": True}])
    model |= {"filter": form, "compare": ["srif" if form == "ud" else "ud"]}
    filtered, smoothed = replay(model, epochs), replay(model, epochs, smooth=True)
    for a, b in zip(filtered.to_dicts(), smoothed.to_dicts(), strict=True):
        for key in ("gain", "correction", "observations", "nis", "overall_test"):
            assert a.get(key) == b.get(key)
        assert [each["gain"] for each in a["compare"].values()] == [
            each["gain"] for each in b["compare"].values()
        ]
    assert filtered.summary == smoothed.summary


@every_form
def test_a_widened_linear_run_is_smoothed_as_two_stretches(form):
    F, Q, rng = np.array([[0.99, 0.1], [0, 0.9]]), np.diag([1e-4, 0]), np.random.default_rng(4)
    model = {
        "filter": form,
        "dynamics": {"type": "linear", "F": F, "Q": Q},
        "initial": {"t": 0, "state": [0, 0], "covariance": [1, 1]},
        "outliers": {"policy": "reject"},
    }
    z = 0.05 * rng.normal(size=60) + 20 * 0.99 ** np.arange(60) * (np.arange(60) >= 20)
    epochs = [{"t": k + 1, "linear": {"z": z[k : k + 1], "H": [[1, 0]], "R": [[0.01]]}} for k in range(60)]
    filtered, out = replay(model, epochs), replay(model, epochs, smooth=True)
    dicts = filtered.to_dicts()
    ((k, _),) = events(dicts, "restarted")
    used = [
        tuple(map(np.array, rows_of(epoch))) if item["observations"][0]["status"] != "rejected" else None
        for epoch, item in zip(epochs, dicts, strict=True)
    ]
    before = batch([F] * k, [Q] * k, np.zeros(2), np.eye(2), used[:k])
    steps = [np.eye(2), *[F] * (59 - k)], [0 * Q, *[Q] * (59 - k)]
    after = batch(*steps, filtered.state[k], filtered.covariance[k], [None, *used[k + 1 :]])
    for rows, (states, covariances) in ((slice(k), before), (slice(k, None), after)):
        close(out.state[rows], states, 1e-7)
        close(out.covariance[rows], covariances, 1e-7)


def ranged_batch(model, epochs, point):
    """Least squares over a whole run of ranges, linearised at these states."""
    t = np.array([epoch["t"] for epoch in epochs])
    steps = [constant_velocity(dt, model["dynamics"]["q"], 2) for dt in np.diff(t, prepend=t[0])]
    rows = []
    for epoch, x in zip(epochs, point, strict=True):
        lines = x[:2] - np.array([model["beacons"][name] for name in epoch["ranges"]])
        lengths = np.linalg.norm(lines, axis=1)
        H = np.hstack([lines / lengths[:, None], 0 * lines])
        rows.append((H, list(epoch["ranges"].values()) - lengths + H @ x, 0.01 * np.eye(len(H))))
    initial = model["initial"]
    return batch(*zip(*steps, strict=True), np.array(initial["state"]), np.diag(initial["covariance"]), rows)


@every_form
@pytest.mark.parametrize("singly", [False, True])
def test_a_fix_after_a_gap_is_smoothed_as_one_run(form, singly):
    t = np.append(np.arange(20), np.arange(20) + 600) * 0.1
    positions = np.column_stack([8 + 0.2 * t, 6 + 0.003 * t * t])
    model = {**ROOM, "filter": form, "initial": {"state": [8, 6, 0, 0], "covariance": [0.01, 0.01, 1, 1]}}
    epochs = as_epochs(model, t, ranges_to(model, positions, seed=5), singly=singly)
    out = replay(model, epochs, smooth=True)
    assert [event["cause"] for _, event in events(out.to_dicts(), "restarted")] == ["gap"]
    truth = ranged_batch(model, epochs, ranged_batch(model, epochs, out.state)[0])
    assert worst(out, truth) < 0.05
