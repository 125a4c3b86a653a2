import json
from pathlib import Path

import pytest


@pytest.fixture
def run(cli):
    """Writes the keywords as files (`a_csv` is a.csv), runs the command, and returns what it printed."""

    def run(line, status=0, **files):
        for name, text in files.items():
            Path(name.replace("_", ".")).write_bytes(text if isinstance(text, bytes) else text.encode())
        return "".join(cli(line, status))

    return run


@pytest.fixture
def result(run):
    def result(command, **files):
        run(f"{command} -o out.json", **files)
        return json.loads(Path("out.json").read_text())

    return result
