import numpy as np
import pytest
import scipy.stats

from benchmarks import consistency
from navfilter import Epochs, Track, replay
from tests.filters.support import FORMS, ROOM, as_epochs, close, events, ranges_to, walk

SETTLED = {**ROOM, "initial": {"state": [10, 10, 0, 0], "covariance": [0.01] * 4}}


def blundered(policy, errors, **more):
    model = {**SETTLED, "outliers": {"policy": policy}, **more}
    return replay(model, as_epochs(model, [0], ranges_to(model, [[10, 10]]) + errors))[0]


def statuses(estimate):
    return [observation["status"] for observation in estimate["observations"]]


def test_flag_uses_a_blunder_and_marks_it():
    estimate = blundered("flag", [0, 0.6, 0, 0])
    assert statuses(estimate) == ["used", "suspect", "used", "used"]
    assert (estimate["overall_test"], estimate["dof"]) == ("failed", 4)
    assert np.abs(estimate["correction"]).max() > 0.1


@pytest.mark.parametrize("form", FORMS)
def test_reject_takes_the_worst_first_and_tests_again(form):
    assert statuses(blundered("flag", [0, 9, 0, 0])).count("suspect") > 1
    estimate = blundered("reject", [0.02, 9, -3, -0.05], filter=form)
    assert statuses(estimate) == ["used", "rejected", "rejected", "used"]
    kept = dict(zip("AD", ranges_to(ROOM, [[10, 10]])[0, [0, 3]] + [0.02, -0.05], strict=True))
    clean = Track({**SETTLED, "filter": form}).step(t=0, ranges=kept)
    assert (estimate["state"], estimate["covariance"]) == (clean["state"], clean["covariance"])
    assert not np.array(estimate["gain"])[:, 1:3].any()


def test_huber_bounds_the_pull_of_a_blunder_at_the_critical_value():
    large, huge = (blundered("huber", [0, error, 0, 0]) for error in (5, 5000))
    assert statuses(huge) == ["used", "downweighted", "used", "used"]
    at_the_limit = huge["observations"][1]["mdb"] * 3.290527 / 4.132148
    close(huge["correction"], blundered("flag", [0, at_the_limit, 0, 0])["correction"], 1e-5)
    close(large["correction"], huge["correction"])


@pytest.mark.parametrize("beacons", ["ABC", "ABCD"])
@pytest.mark.parametrize("singly", [False, True])
def test_a_decaying_spike_rejects_only_that_beacon(beacons, singly):
    model = {**ROOM, "beacons": {name: ROOM["beacons"][name] for name in beacons}}
    rounds = len(beacons) if singly else 1
    ranges = ranges_to(model, [[1.2, 0.9]] * 60 * rounds, seed=1)
    ranges[20 * rounds : 32 * rounds, 0] += np.repeat(32.2 * 0.75 ** np.arange(12), rounds)
    out = replay(model, as_epochs(model, np.arange(len(ranges)) / 10 / rounds, ranges, singly))
    table = out.observations
    assert list(table["id"][table["status"] == "rejected"]) == ["range:A"] * 12
    assert not events(out.to_dicts(), "restarted")
    assert np.abs(out.state[10:, :2] - [1.2, 0.9]).max() < 0.5


def test_errors_and_innovations_match_their_covariances():
    for name, (value, lower, upper) in consistency.measure(runs=150, seed=1).items():
        assert lower < value < upper, name


def summary_of(ranges, policy, singly=False, model=ROOM):
    model = {**model, "outliers": {"policy": policy}}
    return replay(model, as_epochs(model, walk(len(ranges))[0], ranges, singly)).summary


def test_a_sound_run_has_nothing_to_report():
    model = {"dynamics": {"type": "constant", "q": 0.5}, "sensors": {"position": {"sigma": 2}}}
    rng = np.random.default_rng(0)
    z = np.cumsum(0.5**0.5 * rng.normal(size=2000)) + 2 * rng.normal(size=2000)
    out = replay(model, Epochs.from_arrays(model, range(2000), position=z))
    summary = out.summary
    assert (summary["messages"], summary["variance_test"]["passed"], summary["epochs"]) == ([], True, 2000)
    assert summary["variance_factor"] == pytest.approx(np.nanmean(out.nis))
    assert summary["variance_test"]["upper"] == pytest.approx(scipy.stats.chi2.isf(0.0005, 1999) / 1999)
    assert summary["sources"]["position:e"]["bias"] == pytest.approx(out.observations["residual"].mean())


@pytest.mark.parametrize(("sigma", "words"), [(0.3, "too small"), (0.02, "larger than")])
def test_noise_settings_that_do_not_fit_are_named(sigma, words):
    ranges = ranges_to({**ROOM, "sensors": {"range": {"sigma": sigma}}}, walk(500)[1], seed=0)
    summary = summary_of(ranges, "flag")
    assert (summary["variance_test"]["passed"], summary["suspects"]) == (False, [])
    assert words in summary["messages"][0]


@pytest.mark.parametrize("policy", ["flag", "reject", "huber"])
@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("beacon", [0, 2])
def test_a_beacon_that_reads_long_is_named(policy, singly, beacon):
    summary = summary_of(ranges_to(ROOM, walk(800)[1], seed=6) + 0.5 * np.eye(4)[beacon], policy, singly)
    assert summary["suspects"] == ["ABCD"[beacon]]
    assert "long" in summary["messages"][0]


@pytest.mark.parametrize("policy", ["flag", "reject"])
@pytest.mark.parametrize(("order", "names"), [([1, 0, 2, 3], ["A", "B"]), ([0, 3, 2, 1], ["B", "D"])])
def test_swapped_names_are_named(policy, order, names):
    summary = summary_of(ranges_to(ROOM, walk(300)[1], seed=7)[:, order], policy)
    assert summary["suspects"] == names
    assert "swapped" in summary["messages"][0]


def test_a_beacon_with_frequent_blunders_is_named():
    ranges = ranges_to(ROOM, walk(600)[1], seed=8)
    ranges[5::7, 3] += 4
    assert summary_of(ranges, "reject")["suspects"] == ["D"]


@pytest.mark.parametrize("dof", [1, 2, 7, 256])
def test_the_overall_test_fails_at_the_chi_square_quantile(dof):
    model = {"dynamics": {"type": "constant"}, "initial": {"state": [0], "covariance": [0]}}
    for factor, verdict in ((1 - 1e-9, "passed"), (1 + 1e-9, "failed")):
        z = np.full(dof, factor * np.sqrt(scipy.stats.chi2.isf(0.001, dof) / dof))
        assert (
            Track(model).step(t=0, linear={"z": z, "H": [[1]] * dof, "R": [1] * dof})["overall_test"]
            == verdict
        )


def test_with_reflections_a_long_range_fades_and_a_short_one_counts():
    outliers = {"outliers": {"reflections": 1.0}}
    long, longer, short = (blundered("flag", [0, error, 0, 0], **outliers) for error in (0.3, 3, -0.3))
    assert statuses(long) == statuses(longer) == ["used", "downweighted", "used", "used"]
    close(np.multiply(longer["correction"], 10), long["correction"])
    assert short == blundered("flag", [0, -0.3, 0, 0])
