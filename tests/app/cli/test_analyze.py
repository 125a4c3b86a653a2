import json

import polars as pl
import pytest

from navfilter.app.cli import main

PLAN = """
model = {dynamics = {type = "constant"}, sensors = {distance = {sigma = 2}}}
truth = {sensors = {distance = {sigma = 3}}}
schedule = {every = 1, duration = 3, observe = {distance = true}}
"""


@pytest.fixture(autouse=True)
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.toml").write_text(PLAN)


def test_the_summary_is_printed_and_the_sigmas_are_written(capsys):
    assert main(["analyze", "plan.toml", "-o", "out.csv"]) == 0
    assert "noise:distance 2.17 3.00 1.50" in " ".join(capsys.readouterr().out.split())
    assert pl.read_csv("out.csv").row(-1, named=True) == pytest.approx(
        {"t": 3, "path_e": 0, "computed_e": 1, "actual_e": 1.5, "bias_e": 0}
    )


def test_another_model_can_be_tried_on_a_plan(tmp_path):
    (tmp_path / "m.json").write_text(
        '{"dynamics": {"type": "constant"}, "sensors": {"distance": {"sigma": 8}}}'
    )
    assert main(["analyze", "plan.toml", "--model", "m.json", "-o", "out.json"]) == 0
    assert json.loads((tmp_path / "out.json").read_text())["summary"]["last"]["computed"] == pytest.approx(4)


def test_an_unknown_kind_of_output_is_refused(capsys):
    assert main(["analyze", "plan.toml", "-o", "out.gpx"]) == 1
    assert ".json or a .csv" in capsys.readouterr().err
