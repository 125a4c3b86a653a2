"""Real measurements with ground truth. docs/results.md has the figures, and credits the data's authors."""

import functools

import pytest

from benchmarks import tracks
from navfilter import Track, replay, tune
from tests.filters.support import FORMS

# RMSE in metres with the noise that each track's model gives: filtered and smoothed.
GIVEN = {
    "plaza1": (0.91, 0.37),
    "labyrinth": (0.13, 0.08),
    "hanyang-a1": (0.70, 0.63),
    "hanyang-b4": (0.25, 0.20),
}

# With no noise values: the error that is found, the most RMSE filtered, smoothed and live, and the least coverage.
BARE = {
    "plaza1": ("scale", (0.97, 0.40, 1.2), (0.93, 0.93, 0.9)),
    "labyrinth": ("excess", (0.15, 0.105, 0.16), (0.93, 0.93, 0.9)),
    "hanyang-a1": ("lasting", (0.76, 0.65, 0.83), (0.93, 0.93, 0.9)),
    "hanyang-b4": ("lasting", (0.27, 0.21, 0.32), (0.87, 0.87, 0.85)),
    "wifi-1": ("excess", (1.3, 1.0, 1.8), (0.95, 0.95, 0.93)),
    "wifi-3": ("excess", (3.95, 4.0, 4.4), (0.9, 0.86, 0.82)),
    "berlin": ("excess", (12, 9.5, 14), (0.95, 0.95, 0.92)),
}

load = functools.cache(tracks.load)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", GIVEN)
def test_every_form_follows_the_real_tracks(data, name, form):
    model, epochs, truth = load(data, name)
    for smooth, documented in zip((False, True), GIVEN[name], strict=True):
        score = tracks.score(replay({**model, "filter": form}, epochs, smooth=smooth), truth)
        assert score.rmse == pytest.approx(documented, rel=0.1)
        assert score.share >= 0.98


def test_doubting_long_pseudoranges_helps_in_a_street_canyon(data):
    model, epochs, truth = load(data, "berlin")
    assert tracks.score(replay(model, epochs), truth).rmse == pytest.approx(18.9, rel=0.05)


@pytest.mark.parametrize("name", BARE)
def test_a_model_with_no_noise_values_is_accurate_and_honest(data, name):
    (given, epochs, truth), (found, errors, coverages) = load(data, name), BARE[name]
    filtered = replay(tracks.bare(given), epochs)
    (block,) = filtered.fitted["sensors"].values()
    assert found in block
    runs = filtered, replay(filtered.fitted, epochs, smooth=True), Track(tracks.bare(given)).run(epochs)
    for run, error, coverage in zip(runs, errors, coverages, strict=True):
        score = tracks.score(run, truth)
        assert score.rmse <= error
        assert score.coverage >= coverage
        assert score.share >= 0.98
    assert tracks.score(filtered, truth).ratio >= 0.5


@pytest.mark.parametrize("name", ["labyrinth", "hanyang-a1", "hanyang-b4", "wifi-1"])
def test_tuning_makes_the_covariance_honest_where_the_summary_doubts_it(data, name):
    model, epochs, truth = load(data, name)
    before, after = replay(model, epochs), replay(tune(model, epochs)["model"], epochs)
    assert not before.summary["correlation_test"]["passed"]
    assert any("optimistic" in message for message in before.warnings)
    assert not any("pessimistic" in message for message in before.warnings + after.warnings)
    assert tracks.score(after, truth).coverage >= max(tracks.score(before, truth).coverage, 0.87)
