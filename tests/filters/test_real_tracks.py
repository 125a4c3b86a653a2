"""Real measurements with ground truth. docs/results.md credits their authors."""

import pytest

from benchmarks import tracks
from navfilter import replay, tune
from tests.filters.support import FORMS


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", list(tracks.LIMITS))
def test_every_form_follows_the_real_tracks(data, name, form):
    model, epochs, truth = tracks.load(data, name)
    for smooth, limit in zip((False, True), tracks.LIMITS[name], strict=True):
        error, share = tracks.score(replay({**model, "filter": form}, epochs, smooth=smooth), truth)
        assert error <= limit
        assert share >= 0.98


@pytest.mark.parametrize("name", list(tracks.LIMITS))
def test_noise_tuned_from_a_wrong_start_follows_them_too(data, name):
    model, epochs, truth = tracks.load(data, name)
    tuned = tune(tracks.mistuned(model, 10, 0.1), epochs)["model"]
    for smooth, limit in zip((False, True), tracks.LIMITS[name], strict=True):
        error, share = tracks.score(replay(tuned, epochs, smooth=smooth), truth)
        assert error <= 1.25 * limit
        assert share >= 0.98


def test_pseudoranges_in_a_street_canyon(data):
    model, epochs, truth = tracks.load(data, "berlin")
    error, share = tracks.score(replay(model, epochs), truth)
    assert error < 33
    assert share >= 0.98
