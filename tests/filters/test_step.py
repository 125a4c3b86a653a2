"""`Track.step` uses its arrays again and again, and must give the bits of one batch."""

import gc
import json
import math
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson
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


@pytest.mark.parametrize(
    "change",
    [
        {"t": 7},
        {"t": np.float64(7), "seq": 99},
        {"t": "1970-01-01T00:00:07Z"},
        {"t": math.nan},
        {"t": True},
        {"t": None},
        {"seq": 0},
        {"seq": 2**53 + 1},
        {"seq": 2.0},
        {"seq": None},
        {"seq": [1]},
        {"ranges": {}},
        {"ranges": [3.0]},
        {"ranges": {"A": 5, "B": np.float64(6)}},
        *({"ranges": {"A": each}} for each in (None, True, "5", math.nan, -math.inf, 1e30, 10**400, [5.0])),
        {"ranges": {"Z": 5.0}},
        {"position": [1.0, 2.0]},
        {"position": [1.0, None]},
        {"position": [1.0, 2.0, 3.0]},
        {"position": {"value": 1.0}},
        {"distance": {"sigma": 2.0, "value": 2.0}},
        {"distance": 4.0},
        {"speed": 4.0},
    ],
    ids=lambda change: repr(change)[:50],
)
def test_a_step_takes_or_refuses_an_epoch_as_a_batch_does_even_in_a_layout_that_it_knows(change):
    sensors = {**ROBOT["sensors"], "position": {"sigma": 3}}
    epochs = [{**epoch, "position": [5.0, 5.0]} for epoch in circling(4)]
    track, _ = stepped({**ROBOT, "sensors": sensors}, [*epochs, {"t": 6, "ranges": {"A": 5.0}}])
    epoch = {"t": 7.0, "ranges": epochs[0]["ranges"], **change}

    def answer(take):
        try:
            return take(track.copy())
        except FilterError as error:
            return error.code, error.message, error.path

    assert answer(lambda each: each.step(epoch)) == answer(lambda each: each.run([epoch])[0])


def test_layouts_that_differ_only_in_names_order_or_type_are_told_apart():
    emptied = {"C": 0, "A": 61.0, "B": 70.0}
    del emptied["C"]
    items = [
        {"A": 61.0, "B": 70.0},
        {"B": 70.0, "A": 61.0},
        {"A": 61.0, "C": 70},
        emptied,
        {"A": -1.0},
        {"A": -1},
    ]
    epochs = [{"t": k, "ranges": item} for k, item in enumerate(items, 1)]
    epochs += [{"ranges": OrderedDict(A=61.0), "t": 8}, {"ranges": {np.str_("A"): 61.0}, "t": 9}]
    epochs += [{"t": 10, "seq": 2**53 - 1}, {"t": 11, "seq": 2**53}]
    assert stepped(ROBOT, epochs)[1] == Track(ROBOT).run(epochs).to_dicts()


def test_an_estimate_is_made_of_ordinary_objects_and_leaks_none():
    track, epochs = Track({**ROBOT, "lag": 2, "compare": ["kalman"]}), circling(600)
    estimate = [track.step(epoch) for epoch in epochs[:100]][-1]
    assert type(estimate) is dict
    assert json.loads(json.dumps(estimate)) == orjson.loads(orjson.dumps(estimate)) == estimate
    status = estimate["status"]
    gc.collect()
    blocks, references = sys.getallocatedblocks(), sys.getrefcount(status)
    for epoch in epochs[100:]:
        track.step(epoch)
    gc.collect()
    assert sys.getallocatedblocks() - blocks < 250
    assert abs(sys.getrefcount(status) - references) < 50
