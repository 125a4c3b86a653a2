"""`fields` leaves columns out of a run, and changes no number and no track."""

import pickle

import orjson
import pytest

from navfilter import FilterError, Track, replay, replay_many
from navfilter.filters.tables.text import as_texts
from tests.filters.runs import RUNS
from tests.filters.support import SHIP, SHIP_EPOCHS

CHOICES = [
    [],
    ["state", "covariance", "gain"],
    ["correction", "observations", "lagged"],
    ["navigation", "compare"],
]


@pytest.mark.parametrize("more", [{}, {"late": 3, "lag": 2, "compare": ["kalman"]}])
@pytest.mark.parametrize("name", list(RUNS))
def test_a_trimmed_run_gives_the_same_numbers_and_leaves_the_same_track(name, more):
    model, epochs = RUNS[name][0] | more, RUNS[name][1]
    whole, half = Track(model), len(epochs) // 2
    first, snapshot = whole.run(epochs[:half]), whole.snapshot()
    rest = whole.run(epochs[half:]).to_dicts()
    for fields in CHOICES:
        track = Track(model)
        out = track.run(epochs[:half], fields=fields)
        assert out.to_dicts() == first.to_dicts(fields)
        assert as_texts(out[1:], None) == [orjson.dumps(each) for each in first[1:].to_dicts(fields)]
        assert track.snapshot() == snapshot
        assert track.run(epochs[half:]).to_dicts() == rest


@pytest.mark.parametrize("smooth", [False, True])
def test_a_replay_keeps_only_what_was_asked_for(smooth):
    whole = replay(SHIP, SHIP_EPOCHS, smooth=smooth)
    (out,) = replay_many(SHIP, [SHIP_EPOCHS], smooth=smooth, fields=["state"])
    assert (out.state == whole.state).all()
    assert out.summary == whole.summary
    assert (out.correction.size, out.gain(0).size, out.observations, out.navigation) == (0, 0, {}, {})
    assert pickle.loads(pickle.dumps(out))[3] == whole.to_dicts(["state"])[3]
    with pytest.raises(FilterError, match="`gain` was not among the `fields` of the run"):
        out.to_dicts(["gain"])


@pytest.mark.parametrize(("fields", "words"), [(["stat"], "unknown field"), ("state", "a list of fields")])
def test_wrong_fields_are_refused_before_the_track_moves(fields, words):
    track = Track(SHIP)
    with pytest.raises(FilterError, match=words):
        track.run(SHIP_EPOCHS, fields=fields)
    assert track.snapshot() == Track(SHIP).snapshot()
