import numpy as np
import polars as pl
import pytest

from navfilter.app.cli import main
from navfilter.filters.gravimetry import estimate, simulate


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("flight") / "flight.csv"
    assert main(["gravimetry", "--simulate", "-o", str(path)]) == 0
    assert "simulated" in path.read_text().splitlines()[0]
    return pl.read_csv(path, comment_prefix="#")


@pytest.fixture(scope="module")
def expected():
    result = estimate(simulate()[0], order=6)
    return np.hstack([result.value, result.sigma, result.shape_sigma])


@pytest.fixture
def run(tmp_path):
    def run(table, **dialect):
        table.write_csv(tmp_path / "in.csv", **dialect)
        status = main(
            ["gravimetry", str(tmp_path / "in.csv"), "--order", "6", "-o", str(tmp_path / "out.csv")]
        )
        return None if status else pl.read_csv(tmp_path / "out.csv").to_numpy()[:, 4:]

    return run


def test_the_simulated_flight_gives_the_librarys_result(table, expected, run, capsys):
    assert run(table) == pytest.approx(expected, abs=0.01)
    assert "from control" in capsys.readouterr().err


def test_other_units_and_a_decimal_comma_give_the_same(table, expected, run):
    changes = {
        "wz (deg/s)": ("WZ [rad/s]", np.pi / 180),
        "wx (deg/s)": ("wx (°/h)", 3600),
        "ae (m/s2)": ("ae_mGal", 1e5),
        "heading (deg)": ("Yaw (gon)", 10 / 9),
        "fz (m/s2)": ("fz", 1),
    }
    other = table.with_columns((pl.col(old) * factor).alias(new) for old, (new, factor) in changes.items())
    assert run(other.drop(changes), separator=";", decimal_comma=True) == pytest.approx(expected, abs=0.01)


def test_velocities_that_are_given_are_used(table, run):
    standing = run(table.with_columns(ve=0, vn=0, vu=0))
    assert np.abs(standing[:, :3] - run(table)[:, :3]).max() > 100  # the Coriolis acceleration is lost


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.drop("fy (m/s2)"), "no column is called 'fy'"),
        (lambda table: table.rename({"wx (deg/s)": "wx (rpm)"}), "not an angular rate"),
        (lambda table: table[[0, 1, 1]], "line 4, column 't'"),
        (lambda table: table.with_columns(pl.col("roll (deg)").shift()), "line 2, column 'roll'"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(table, run, capsys, change, words):
    assert run(change(table)) is None
    assert words in capsys.readouterr().err
