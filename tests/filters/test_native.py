"""Compiling: the cache, the builds, structs, and running as plain Python."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from navfilter import replay
from navfilter.filters.factors import Factors
from navfilter.filters.forms import kalman
from navfilter.filters.forms.base import Gaussian, Scratch
from navfilter.filters.motion.step import Step
from navfilter.filters.native import ANY, FOUR, LARGE, cache
from navfilter.filters.runtime import plan
from tests.filters.runs import RUNS
from tests.filters.support import FORMS, SHIP, SHIP_EPOCHS, close


@pytest.fixture
def uncached(monkeypatch):
    for name in ("NAVFILTER_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    return cache.cache_folder.__wrapped__


def python(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment, text=True)


def test_with_no_writable_home_the_cache_is_a_private_temporary_folder(uncached, tmp_path, monkeypatch):
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    private = uncached()
    assert (private.parent, private.stat().st_mode & 0o777) == (tmp_path, 0o700)
    private.chmod(0o777)  # now anyone could plant code there
    assert uncached() is None


def test_editing_a_file_that_a_routine_imports_changes_its_key_and_no_other_file_does(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_read", cache._read.__wrapped__)
    (tmp_path / "native").mkdir()
    files = {
        "native/compiler.py": "",
        "caller.py": "from navfilter.filters import (\n    middle,\n)\n",
        "middle.py": "from navfilter.filters.callee import f\n",
        "callee.py": "",
        "other.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    keys = [cache.fingerprint(tmp_path / "caller.py")]
    for name in ("other.py", "callee.py"):
        (tmp_path / name).write_text("LIMIT = 2\n")
        keys.append(cache.fingerprint(tmp_path / "caller.py"))
    assert keys[0] == keys[1] != keys[2]


def test_a_folder_of_bytecode_left_by_an_upgrade_does_not_hide_a_module(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_read", cache._read.__wrapped__)
    (tmp_path / "native").mkdir()
    (tmp_path / "native" / "compiler.py").write_text("")
    (tmp_path / "inputs.py").write_text("width = 1")
    (tmp_path / "caller.py").write_text("from navfilter.filters.inputs import width")
    clean = cache.fingerprint(tmp_path / "caller.py")
    (tmp_path / "inputs" / "__pycache__").mkdir(parents=True)
    assert cache.fingerprint(tmp_path / "caller.py") == clean
    (tmp_path / "inputs.py").write_text("width = 2")
    assert cache.fingerprint(tmp_path / "caller.py") != clean


def test_a_damaged_cache_file_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    cache.write("name", b"machine code")
    assert cache.read("name") == b"machine code"
    (tmp_path / "name").write_bytes((tmp_path / "name").read_bytes()[:-1])
    assert cache.read("name") is None


def test_an_empty_cache_is_reported_without_compiling(tmp_path):
    code = "import navfilter; print(navfilter.prepare(cached_only=True), navfilter.is_prepared())"
    assert python(code, NAVFILTER_CACHE_DIR=str(tmp_path)) == "False False\n"


def test_cached_code_runs_without_numba():
    replay(SHIP, SHIP_EPOCHS)
    code = f"import sys, navfilter; navfilter.replay({SHIP}, {SHIP_EPOCHS}); print('numba' in sys.modules)"
    assert python(code) == "False\n"


def dense(noises):
    """Four states with no zero in F, and this many noise vectors."""
    random = np.random.default_rng(noises)
    F, G = np.eye(4) * 0.8 + random.normal(0, 0.1, (4, 4)), random.normal(size=(4, noises))
    dynamics = {"type": "linear", "F": F.tolist(), "Q": (G @ G.T).tolist()}
    model = {"dynamics": dynamics, "initial": {"state": [0] * 4, "covariance": [1, 2, 0, 3]}}
    observed = [
        {"z": random.normal(size=3), "H": random.normal(size=(3, 4)), "R": np.eye(3) + 0.3} for _ in range(50)
    ]
    return model, [{"t": t, "linear": each} for t, each in enumerate(observed)]


FOUR_STATES = {
    "the ship": (SHIP, SHIP_EPOCHS),
    "iterated, with a lag": ({**SHIP, "iterations": 5, "lag": 2}, SHIP_EPOCHS),
    **{name: RUNS[name] for name in ("clean", "rough", "on the Earth")},
    **{f"{noises} noises": dense(noises) for noises in range(5)},
}


@pytest.mark.parametrize("name", FOUR_STATES)
@pytest.mark.parametrize("build", [FOUR, LARGE], ids=lambda build: build.name)
def test_the_unrolled_and_the_vectorised_build_give_the_bits_of_the_plain_one(build, name, monkeypatch):
    def bits(build):
        monkeypatch.setattr(plan, "build_for", lambda *_: build)
        model, epochs = {**FOUR_STATES[name][0], "name": build.name}, FOUR_STATES[name][1]
        assert (plan.plan_of(model).build, plan.plan_of(model).n) == (build, 4)
        return repr([replay(model, epochs, smooth=smooth).to_dicts() for smooth in (False, True)])  # -0.0 too

    same = bits(build) == bits(ANY)
    assert same


def test_the_kernels_run_as_python_and_agree():
    rough, earth = RUNS["rough"], RUNS["on the Earth"]
    runs = [
        ({**SHIP, "compare": FORMS[1:], "lag": 2}, SHIP_EPOCHS),
        (rough[0], rough[1][:40]),
        (earth[0], earth[1][:9]),
    ]
    runs.append((RUNS["an undetermined bias"][0], RUNS["an undetermined bias"][1][:5]))
    code = f"""
import json, sys, navfilter
outs = [navfilter.replay(*run, smooth=smooth) for run in {runs} for smooth in (False, True)]
print(json.dumps([out.covariance.tolist() for out in outs]))
assert "llvmlite" not in sys.modules"""
    compiled = [replay(*run, smooth=smooth) for run in runs for smooth in (False, True)]
    for covariance, out in zip(json.loads(python(code, NUMBA_DISABLE_JIT="1")), compiled, strict=True):
        close(np.nan_to_num(covariance), np.nan_to_num(out.covariance))


@pytest.mark.parametrize("array", [np.zeros(4, np.float32), np.zeros((2, 2)), np.zeros(8)[::2]])
def test_a_struct_refuses_an_array_that_compiled_code_would_misread(array):
    with pytest.raises(TypeError, match="C-contiguous"):
        Factors(d=array)


@pytest.mark.parametrize("n", [9, 16, 27])
def test_a_blocked_product_has_the_bits_of_a_plain_loop(n):
    random = np.random.default_rng(n)
    F, P, G = (random.normal(size=(n, n)) for _ in range(3))
    P = np.tril(P) + np.tril(P, -1).T
    expected = np.zeros((n, n))
    W = sum((np.outer(P[c], F[:, c]) for c in range(n)), expected)
    for left, right in zip([*W, *G[:5]], [*F.T, *G[:5]], strict=True):
        expected = expected + np.outer(left, right)
    for build in (ANY, plan.LARGE):
        state, step = Gaussian.allocate(n, S=P.copy()), Step.allocate(n, moving=n, F=F, G=G, noises=5)
        kalman.propagate.entry(build)(state, step, Scratch.allocate(n))
        assert (np.tril(expected) + np.tril(expected, -1).T == state.S).all()
