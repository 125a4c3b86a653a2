"""What earlier releases stored must still open. Never change a sample; add a folder for a new version.

Each holds Deakin's ship, short of its last epoch: as a data folder with one checkpoint, and as an export.
"""

import shutil
from pathlib import Path

import pytest

from navfilter.app.client import Client


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).with_name("samples").iterdir()), ids=lambda path: path.name
)
def test_a_stored_sample_opens_and_goes_on(start_server, server, ship, tmp_path, sample):
    shutil.copy(sample / "navfilter.db", tmp_path)
    opened, imported = Client(start_server(data=tmp_path).url), Client(server.url)
    imported.import_((sample / "ship.jsonl").read_bytes(), f"ship-{sample.name}")
    for client, id in ((opened, "ship"), (imported, f"ship-{sample.name}")):
        (last,) = client.post(id, ship[1][-1:])
        assert last["seq"] == 19
        assert last["state"] == pytest.approx([15781.273, 10175.278, 7.077, 3.446], abs=5e-4)
