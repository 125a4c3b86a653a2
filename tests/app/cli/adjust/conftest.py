import json
from pathlib import Path

import pytest

from navfilter.app.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Writes the keywords as files (`a_csv` is a.csv), runs the command, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0, **files):
        for name, text in files.items():
            Path(name.replace("_", ".")).write_bytes(text if isinstance(text, bytes) else text.encode())
        assert main(command.split()) == status
        return "".join(capsys.readouterr())

    return run


@pytest.fixture
def result(run):
    def result(command, **files):
        run(f"{command} -o out.json", **files)
        return json.loads(Path("out.json").read_text())

    return result
