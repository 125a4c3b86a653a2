"""What earlier releases stored must still open. Never change a sample; add a folder for a new version.

Each is a data folder with checkpoints, and an export of each of its sessions. Release 0.1.0 wrote `v1`, with
Deakin's ship short of its last epoch, and `v1-runs`, with three simulated runs and their last answers.
`v2` has a session and a fleet that were trimmed at seq 10, patched at 15, and fed up to 20.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from navfilter import Client, Track
from tests.app.talk import ROBOT, circling, unbroken

SAMPLES = Path(__file__).with_name("samples")


def test_the_stored_ship_opens_and_goes_on(start_server, server, ship, tmp_path):
    sample = SAMPLES / "v1"
    shutil.copy(sample / "navfilter.db", tmp_path)
    opened, imported = Client(start_server(data=tmp_path).url), Client(server.url)
    imported.import_((sample / "ship.jsonl").read_bytes(), f"ship-{sample.name}")
    for client, id in ((opened, "ship"), (imported, f"ship-{sample.name}")):
        (last,) = client.post(id, ship[1][-1:])
        assert last["seq"] == 19
        assert last["state"] == pytest.approx([15781.273, 10175.278, 7.077, 3.446], abs=5e-4)


def test_stored_runs_are_one_fold_of_this_release_from_any_page_and_go_on(start_server, server, tmp_path):
    sample = SAMPLES / "v1-runs"
    shutil.copy(sample / "navfilter.db", tmp_path)
    opened, imported = Client(start_server(data=tmp_path).url), Client(server.url)
    for id, answered in json.loads((sample / "last.json").read_text()).items():
        export = (sample / f"{id}.jsonl").read_bytes()
        opening, *epochs, _ = map(json.loads, export.splitlines())
        following = {"t": epochs[-1]["t"] + 1}
        expected = unbroken(opening["model"], [*epochs, following])
        imported.import_(export, f"sample-{id}")
        for client, name in ((opened, id), (imported, f"sample-{id}")):
            assert client.estimates(name, after=520) == expected[520:-1]  # beyond the stored checkpoint
            assert client.post(name, [following]) == expected[-1:]
            assert client.estimates(name) == expected
        off = np.subtract(expected[-2]["state"], answered["state"])
        assert off @ np.linalg.solve(answered["covariance"], off) < 0.01


def test_a_stored_base_patch_and_fleet_open_and_go_on(start_server, tmp_path):
    shutil.copy(SAMPLES / "v2" / "navfilter.db", tmp_path)
    client, epochs, track = Client(start_server(data=tmp_path).url), circling(21), Track(ROBOT)
    expected = track.run(epochs[:15]).to_dicts()
    expected += (
        track.with_model({**ROBOT, "dynamics": {**ROBOT["dynamics"], "q": 0.4}}).run(epochs[15:]).to_dicts()
    )
    client.import_((SAMPLES / "v2" / "robot.jsonl").read_bytes(), "copy")
    client.post_fleet("site", [{**epochs[20], "target": "Å"}])
    for id, target in (("robot", None), ("copy", None), ("site", "Å")):
        if not target:
            client.post(id, epochs[20:])
        found = client.estimates(id, target=target)
        assert [each["seq"] for each in found] == list(range(11, 22))
        for key in ("state", "covariance"):
            np.testing.assert_allclose(found[-1][key], expected[-1][key], rtol=1e-3, atol=1e-6)
