"""Bad models, epochs and checkpoints are refused by name."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from navfilter import Epochs, FilterError, Model, Track, replay, replay_many
from tests.filters.support import ROOM, SHIP, SHIP_EPOCHS, as_epochs, close, ranges_to, walk

INITIAL = SHIP["initial"]
LINEAR = {"z": [1], "H": [[1, 0, 0, 0]], "R": [1]}


@pytest.mark.parametrize(
    ("change", "code", "path"),
    [
        ({"filtr": "ud"}, "unknown_key", "filtr"),
        ({"filter": "unscented"}, "bad_model", "filter"),
        ({"dynamics": {"type": "constant_velocity", "axes": 2, "q": -1}}, "bad_model", "dynamics.q"),
        ({"dynamics": {"type": "constant_velocity", "axes": 2, "q": [1]}}, "bad_shape", "dynamics.q"),
        ({"dynamics": {"type": "constant_velocity", "axes": 4}}, "bad_model", "dynamics.axes"),
        ({"dynamics": {"type": "linear", "F": [[1, 0]], "Q": [1]}}, "bad_shape", "dynamics.F"),
        ({"sensors": {"range": {"sigma": 0}}}, "bad_model", "sensors.range.sigma"),
        ({"sensors": {"range": {"sigma": math.nan}}}, "bad_model", "sensors.range.sigma"),
        ({"sensors": {"range": {"sigma": "1"}}}, "bad_model", "sensors.range.sigma"),
        ({"beacons": {"A": [1, 2, 3]}}, "bad_shape", "beacons.A"),
        ({"beacons": {"A": [1]}}, "bad_shape", "beacons.A"),
        ({"initial": {**INITIAL, "state": [1, 2]}}, "bad_shape", "initial.state"),
        ({"initial": {**INITIAL, "t": "noon"}}, "bad_time", "initial.t"),
        ({"initial": {**INITIAL, "covariance": [1, 1, 1, -1]}}, "bad_covariance", "initial.covariance"),
        (
            {"initial": {**INITIAL, "covariance": np.eye(4) + np.eye(4, k=1)}},
            "bad_covariance",
            "initial.covariance",
        ),
        (
            {"initial": {**INITIAL, "covariance": 1.9 * np.eye(4) - 0.9}},
            "bad_covariance",
            "initial.covariance",
        ),
        ({"frame": "geodetic"}, "bad_value", "beacons.A"),
        ({"frame": "EPSG:4326"}, "bad_model", "frame"),
        ({"frame": "EPSG:2263"}, "bad_model", "frame"),
        ({"frame": "EPSG:999999"}, "bad_model", "frame"),
        ({"biases": [{"name": "e", "sigma": 1}]}, "bad_model", "biases"),
        ({"biases": [{"name": f"b{i}", "sigma": 1} for i in range(253)]}, "too_large", "dynamics"),
    ],
)
def test_a_bad_model_is_refused_by_name(change, code, path):
    with pytest.raises(FilterError) as refusal:
        Model.parse({**SHIP, **change})
    assert (refusal.value.code, refusal.value.path) == (code, path)


@pytest.mark.parametrize(
    ("change", "code", "path"),
    [
        ({"range": {"A": 1}}, "unknown_key", "range"),
        ({"t": None}, "bad_epoch", "t"),
        ({"t": "yesterday"}, "bad_time", "t"),
        ({"t": True}, "bad_value", "t"),
        ({"seq": 0}, "bad_value", "seq"),
        ({"ranges": [1, 2, 3]}, "bad_value", "ranges"),
        ({"ranges": {"D": 1}}, "unknown_beacon", "ranges.D"),
        ({"ranges": {"A": math.nan}}, "not_finite", "ranges.A"),
        ({"ranges": {"A": 10**400}}, "bad_value", "ranges.A"),
        ({"ranges": {"A": {"value": math.inf}}}, "not_finite", "ranges.A.value"),
        ({"ranges": {"A": {"value": 1, "sigma": 0}}}, "bad_value", "ranges.A.sigma"),
        ({"ranges": {"A": {"value": 1, "sigma": -1}}}, "bad_value", "ranges.A.sigma"),
        ({"ranges": {"A": {"value": 1, "std": 1}}}, "unknown_key", "ranges.A.std"),
        ({"ranges": {"D": {"value": 1, "at": [1]}}}, "bad_shape", "ranges.D.at"),
        ({"ranges": {str(i): {"value": 1, "at": [i, 0]} for i in range(257)}}, "too_large", "ranges"),
        ({"position": [1, 2]}, "missing_sigma", "position"),
        ({"position": [1, 2, 3]}, "bad_shape", "position"),
        (
            {"position": {"value": [1, 2], "covariance": [[1, 1], [1, 1]]}},
            "bad_covariance",
            "position.covariance",
        ),
        ({"pseudoranges": {"A": 1}}, "unsupported", "pseudoranges.A"),
        ({"linear": {**LINEAR, "H": [[1, 0]]}}, "bad_shape", "linear.H"),
        ({"linear": {**LINEAR, "R": [-1]}}, "bad_covariance", "linear.R"),
        ({"linear": {**LINEAR, "X": [[1]]}}, "bad_shape", "linear.X"),
        ({"u": [1]}, "unsupported", "u"),
    ],
)
def test_a_bad_epoch_is_refused_by_name_and_the_next_one_works(change, code, path):
    track = Track(SHIP)
    with pytest.raises(FilterError) as refusal:
        track.run([SHIP_EPOCHS[0], {**SHIP_EPOCHS[1], **change}])
    assert (refusal.value.code, refusal.value.path, refusal.value.index) == (code, path, 1)
    assert track.step(SHIP_EPOCHS[0]) == Track(SHIP).step(SHIP_EPOCHS[0])


@pytest.mark.parametrize(
    ("columns", "code", "index"),
    [
        ({"ranges": np.ones((2, 2))}, "bad_shape", None),
        ({"ranges": [[1, 2, 3], [1, np.inf, 3]]}, "bad_value", 1),
        ({"ranges": {"D": [np.nan, 1]}}, "unknown_beacon", 1),
        ({"velocity": np.ones((2, 2))}, "missing_sigma", 0),
        ({"rangs": np.ones((2, 3))}, "unknown_key", None),
    ],
)
def test_bad_arrays_name_the_epoch(columns, code, index):
    with pytest.raises(FilterError) as refusal:
        Epochs.from_arrays(SHIP, [1, 2], **columns)
    assert (refusal.value.code, refusal.value.index) == (code, index)


def test_rows_equal_the_same_epochs_as_dicts():
    nan = math.nan
    rows = Epochs.from_rows(
        SHIP, [60, 90, 120], [2, 0, 2], ["range:A", "range:buoy"], [0, 1, 0, 1], [3876.1, 500, nan, 510],
        sigma=[nan, 2, nan, nan], at=[[nan, nan], [8000, 6100], [nan, nan], [8400, 6300]],
    )  # fmt: skip
    dicts = [
        {"t": 60, "ranges": {"A": 3876.1, "buoy": {"value": 500, "sigma": 2, "at": [8000, 6100]}}},
        {"t": 90},
        {"t": 120, "ranges": {"buoy": {"value": 510, "at": [8400, 6300]}}},
    ]
    assert replay(SHIP, Epochs.concat([rows[:1], rows[1:]])).to_dicts() == replay(SHIP, dicts).to_dicts()


NUMBERS = st.sampled_from([0, 1, -1, 5.5, 20, 1e-99, 1e-9, 1e12, 1e99, 1e308])
PAIR = st.lists(NUMBERS | st.none(), min_size=2, max_size=2)
SCALAR = NUMBERS | st.fixed_dictionaries({"value": NUMBERS}, optional={"sigma": NUMBERS, "at": PAIR})
ANYTHING = st.recursive(
    NUMBERS | st.none() | st.booleans() | st.text(max_size=2), lambda x: st.lists(x, max_size=2), max_leaves=4
)
OBSERVATIONS = {
    "ranges": st.dictionaries(st.sampled_from("ABCD"), SCALAR),
    "bearings": st.dictionaries(st.sampled_from("AB"), SCALAR),
    "distance": SCALAR | ANYTHING,
    "position": st.fixed_dictionaries(
        {"value": PAIR}, optional={"sigma": NUMBERS | PAIR, "covariance": ANYTHING}
    ),
}


@settings(max_examples=120)
@given(
    epochs=st.lists(st.fixed_dictionaries({"t": NUMBERS}, optional=OBSERVATIONS), max_size=6),
    form=st.sampled_from(["ud", "kalman", "srif", "bayes"]),
    policy=st.sampled_from(["flag", "reject", "huber"]),
    frame=st.sampled_from(["local", "geodetic"]),
)
@pytest.mark.filterwarnings("error")
def test_extreme_input_gives_plain_json_or_a_refusal(epochs, form, policy, frame):
    sensors = {kind: {"sigma": 0.1} for kind in ("range", "bearing", "distance", "position")}
    track = Track(
        {**ROOM, "filter": form, "frame": frame, "sensors": sensors, "outliers": {"policy": policy}, "lag": 1}
    )
    for epoch in epochs:
        before = track.snapshot()
        try:
            estimate = track.step(epoch)
        except FilterError:
            assert track.snapshot() == before
        else:
            assert json.dumps([estimate, track.summary()], allow_nan=False)


def test_an_empty_run_is_an_empty_answer():
    assert (
        replay(SHIP, [], smooth=True).to_dicts()
        == Track({**SHIP, "lag": 2, "late": 1}).run([]).to_dicts()
        == []
    )


def test_fields_trim_an_estimate():
    out = replay(SHIP, SHIP_EPOCHS)
    assert list(out.to_dicts(["state"])[0]) == ["type", "seq", "t", "status", "state"]
    with pytest.raises(FilterError, match="did you mean 'covariance'"):
        out.to_dicts(["covarience"])


def test_many_runs_equal_each_alone():
    runs = [SHIP_EPOCHS[:count] for count in (19, 3, 7)]
    assert [out.to_dicts() for out in replay_many(SHIP, runs)] == [
        replay(SHIP, run).to_dicts() for run in runs
    ]


def test_runs_that_share_blocks_of_memory_do_not_overlap():
    random = np.random.default_rng(1)
    model = {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 1},
        "sensors": {"position": {"sigma": 1}},
    }
    counts = [7000] * 14 + [12_000, 0]
    runs = [Epochs.from_arrays(model, np.arange(n), position=random.normal(size=(n, 2))) for n in counts]
    for out, run in zip(replay_many(model, runs), runs, strict=True):
        track = Track(model)
        for start in range(0, len(run), 4000):
            part, piece = out[start : start + 4000], track.run(run[start : start + 4000])
            for name in ("state", "covariance", "correction", "_navigation", "_gains"):
                np.testing.assert_array_equal(getattr(part, name), getattr(piece, name))


def test_a_damaged_foreign_or_newer_checkpoint_is_refused():
    blob = Track(SHIP).snapshot()
    for model, damaged, words in [
        (SHIP, blob[:-1], "damaged"),
        (SHIP, b"", "damaged"),
        (SHIP, blob[:40] + b"x" + blob[41:], "damaged"),
        (SHIP, blob[:4] + b"\x63" + blob[5:], "upgrade"),
        ({**SHIP, "filter": "kalman"}, blob, "another model"),
    ]:
        with pytest.raises(FilterError, match=words):
            Track.restore(model, damaged)


def test_a_checkpoint_of_format_1_opens_and_continues():
    """The sample was written after epoch 20 of this run. It must never be regenerated."""
    model, (t, positions) = {**ROOM, "late": 0.5, "lag": 2, "compare": ["srif"]}, walk(30)
    ranges = ranges_to(model, positions)
    ranges[18:22, 1] += 5
    epochs = as_epochs(model, t, ranges)
    epochs[19], epochs[20] = epochs[20], epochs[19]
    track = Track.restore(model, Path(__file__).with_name("checkpoint-1.bin").read_bytes())
    continued, unbroken = track.run(epochs[20:]), Track(model).run(epochs)[20:]
    close(continued.state, unbroken.state)
    close(continued.lagged.covariance, unbroken.lagged.covariance)
    assert track.summary()["observations"]["rejected"] == 4
