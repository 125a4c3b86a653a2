"""`Track.step` uses its arrays again and again, and must give the bits of one batch."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from navfilter import FilterError, Track
from tests.app.talk import ROBOT, circling
from tests.filters.runs import RUNS
from tests.filters.support import FORMS


def stepped(model, epochs):
    track = Track(model)
    return track, [track.step(epoch) for epoch in epochs]


@pytest.mark.parametrize("more", [{}, {"late": 3, "lag": 5, "compare": ["kalman"]}])
@pytest.mark.parametrize("name", list(RUNS))
def test_steps_give_the_estimates_and_the_summary_of_one_batch(name, more):
    model, epochs = RUNS[name][0] | more, RUNS[name][1]
    whole, (track, estimates) = Track(model), stepped(model, epochs)
    assert estimates == whole.run(epochs).to_dicts()
    assert track.summary() == whole.summary()


def test_steps_blank_what_is_undetermined():
    model, epochs = RUNS["an undetermined bias"]
    for form in ("ud", "srif", "friedland"):
        model = {**model, "filter": form}
        assert stepped(model, epochs[:9])[1] == Track(model).run(epochs[:9]).to_dicts()


def test_tracks_that_take_turns_in_one_workspace_do_not_mix():
    plain = circling(40)
    weighted = [{**e, "ranges": {**e["ranges"], "A": {"value": e["ranges"]["A"], "sigma": 3}}} for e in plain]
    reordered = [{**e, "ranges": dict(reversed(e["ranges"].items()))} for e in plain]
    runs = [({**ROBOT, "filter": form}, plain) for form in FORMS]
    runs += [(ROBOT, plain), (ROBOT, weighted), (ROBOT, plain), (ROBOT, reordered)]

    def in_turn(_):
        tracks = [(Track(model), epochs) for model, epochs in runs]
        turns = [[track.step(epochs[k]) for track, epochs in tracks] for k in range(40)]
        return list(map(list, zip(*turns, strict=True)))

    expected = [Track(model).run(epochs).to_dicts() for model, epochs in runs]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(in_turn, range(3))) == [expected] * 3


def test_a_refusal_a_copy_a_snapshot_and_a_batch_can_all_come_between_steps():
    epochs = circling(30)
    expected, (track, _) = Track(ROBOT).run(epochs).to_dicts(), stepped(ROBOT, epochs[:10])
    for wrong in ({"t": 0}, {"t": 1e11}, {"t": 5, "ranges": {"Z": 1}}):
        with pytest.raises(FilterError):
            track.step(wrong)
    assert track.copy().step(epochs[20]) != expected[20]
    assert track.predict(9).t == 9
    assert Track.restore(ROBOT, track.snapshot()).step(epochs[10]) == expected[10]
    assert track.run(epochs[10:20]).to_dicts() == expected[10:20]
    assert [track.step(epoch) for epoch in epochs[20:]] == expected[20:]
