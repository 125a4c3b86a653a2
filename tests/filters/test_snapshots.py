"""Snapshots of every format open, and run on."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

from navfilter import FilterError, Track
from navfilter.filters.revision import REVISION, revision_of
from tests.filters.snapshots.runs import COUNT, CUT, RUNS
from tests.filters.support import close

FOLDER = Path(__file__).with_name("snapshots")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", list(RUNS))
def test_a_stored_snapshot_runs_on_as_its_own_release_did(name, version):
    (model, epochs), expected = RUNS[name], EXPECTED[name]
    track = Track.restore(model, (FOLDER / f"{name}-{version}.bin").read_bytes())
    assert track.revision == 1 or version > 1
    last = track.run(epochs[CUT:])[-1]
    assert (last["seq"], track.summary()["epochs"]) == (COUNT, expected["epochs"])
    for ours, theirs in ((last, expected), (last.get("lagged"), expected.get("lagged"))):
        if theirs:
            assert ours["t"] == theirs["t"]
            close(ours["state"], theirs["state"], 1e-6)
            close(ours["covariance"], theirs["covariance"], 1e-4)
    assert revision_of(track.snapshot()) == Track(model).revision == REVISION


@pytest.mark.parametrize("name", list(RUNS))
def test_a_snapshot_at_any_epoch_changes_no_later_estimate(name):
    model, epochs = RUNS[name]
    whole, track = Track(model).run(epochs), Track(model)
    for k, epoch in enumerate(epochs):
        track = Track.restore(model, track.snapshot())
        out = track.run([epoch])
        assert out[0] == whole[k]
        if out.lagged is not None and out.lagged.status[0] != "starting":
            np.testing.assert_array_equal(out.lagged.gain(0), whole.lagged.gain(k))


@pytest.mark.parametrize("version", [1, 2])
def test_a_snapshot_whose_parts_do_not_fit_is_refused_or_harmless(version):
    """Its checksum is right, as it would be in a file that another program has written wrongly."""
    (model, epochs), rng = RUNS["late"], np.random.default_rng(0)
    sound, refused = (FOLDER / f"late-{version}.bin").read_bytes(), 0
    digits = [i for i, byte in enumerate(sound) if i > 20 and (48 <= byte <= 57 or 0 < byte < 9)]
    for place in rng.choice(digits, 150):
        body = bytearray(sound)
        body[place] = rng.integers(48, 58)
        struct.pack_into("<I", body, 8, zlib.crc32(body[16:]))
        try:
            Track.restore(model, bytes(body)).run(epochs[CUT : CUT + 3]).to_dicts()
        except FilterError:
            refused += 1
    assert 0 < refused < 150
