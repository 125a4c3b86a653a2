"""Tracks that share a batch get the bits that each would get alone."""

from itertools import accumulate

import pytest

from navfilter import Epochs, FilterError, Model, Track
from navfilter.filters.state import many
from navfilter.filters.state.alike import decode_numbered
from navfilter.filters.track import memory_of, track_of
from tests.app.talk import BEACONS, ROBOT, circling
from tests.filters.runs import RUNS, SELF_STARTING

CASES = {
    **RUNS,
    "zones": ({**ROBOT, "zones": {"east": [[75, 0], [99, 0], [99, 99], [75, 99]]}}, circling(400)),
    "learning": ({"beacons": BEACONS}, circling(400)),
    "a mirror": (SELF_STARTING, [{**e, "ranges": {n: e["ranges"][n] for n in "AB"}} for e in circling(400)]),
}


@pytest.mark.parametrize("fields", [None, ["gain", "zones"]], ids=["whole", "trimmed"])
@pytest.mark.parametrize("name", CASES)
def test_each_track_gets_what_it_would_alone(name, fields):
    model, epochs = CASES[name]
    epochs = [{"seq": k, **epoch} for k, epoch in enumerate(epochs, 1)]
    waiting = [epochs[start:] for start in (0, 7, 150, 290)]  # so they meet their beacons in other orders
    tracks, shared = [Track(model) for _ in waiting], 0
    for turn in range(35):
        counts = [1 + (turn + i) % 3 for i in range(len(tracks))]
        shares = [own[:count] for own, count in zip(waiting, counts, strict=True)]
        waiting = [own[count:] for own, count in zip(waiting, counts, strict=True)]
        batch = decode_numbered(tracks[0].model, [epoch for share in shares for epoch in share])
        following, out = many.run(list(map(memory_of, tracks)), batch, list(accumulate(counts)), fields)
        expected = []
        for i, (share, memory) in enumerate(zip(shares, following, strict=True)):
            estimates = tracks[i].run(share).to_dicts(fields)
            if memory:
                other = track_of(memory, share[-1]["seq"])
                assert other.snapshot() == tracks[i].snapshot()
                tracks[i], expected, shared = other, expected + estimates, shared + 1
        assert out.to_dicts(fields) == expected
    assert shared > 0 or name in ("a mirror", "an undetermined bias")


def test_a_track_whose_epoch_is_refused_is_left_out():
    first, second = circling(2)
    tracks = [Track(ROBOT), Track(ROBOT)]
    tracks[0].step(second)
    following, out = many.run(list(map(memory_of, tracks)), Epochs.from_dicts(ROBOT, [first, first]), [1, 2])
    assert (following[0], following[1].t, tracks[1].t) == (None, first["t"], 0)
    assert out.to_dicts() == [Track(ROBOT).step(first)]


@pytest.mark.parametrize(
    "change", [{}, {"seq": None}, {"t": 9}, {"ranges": {"B": 1, "A": 2}}, {"ranges": {"Z": 1}}]
)
def test_numbered_epochs_are_decoded_as_any_others(change):
    def columns(decode):
        try:
            batch = decode(Model.parse(ROBOT), epochs)
        except FilterError as error:
            return error.message, error.index
        return [
            batch.ids,
            *(getattr(batch, name).tolist() for name in ("t", "seq", "bounds", "index", "value")),
        ]

    epochs = circling(9)
    epochs[5] |= change
    assert columns(decode_numbered) == columns(Epochs.from_dicts)
