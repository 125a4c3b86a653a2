"""The compile cache and the block of arrays."""

import os
import subprocess
import sys

import numpy as np
import pytest

from navfilter import replay, track
from navfilter.filters.kernels import geodesy, work
from navfilter.filters.native import ANY, cache
from navfilter.filters.state import plan
from tests.filters.support import SHIP, SHIP_EPOCHS


@pytest.fixture
def uncached(monkeypatch):
    for name in ("NAVFILTER_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    return cache.cache_folder.__wrapped__


def test_with_no_writable_home_the_cache_is_a_private_temporary_folder(uncached, tmp_path, monkeypatch):
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    private = uncached().parent
    assert (private.parent, private.stat().st_mode & 0o777) == (tmp_path, 0o700)
    private.chmod(0o777)  # now anyone could plant code there
    assert uncached() is None


def test_editing_any_kernel_changes_the_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    keys = set()
    for body in ("pass", "return"):
        (tmp_path / "callee.py").write_text(f"@kernel\ndef f(): {body}\n")
        keys.add(cache._fingerprint())
    assert len(keys) == 2


def test_an_empty_cache_is_reported_without_compiling(tmp_path):
    code = "import filters; print(filters.prepare(cached_only=True), filters.is_prepared())"
    environment = {**os.environ, "NAVFILTER_CACHE_DIR": str(tmp_path)}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "False False\n"
    )


def test_the_unrolled_build_gives_the_same_bits(monkeypatch):
    unrolled = replay(SHIP, SHIP_EPOCHS, smooth=True).to_dicts()
    monkeypatch.setattr(plan, "build_for", lambda *_: ANY)
    model = {**SHIP, "name": "another plan"}
    assert track.plan_of(model).build is ANY
    assert replay(model, SHIP_EPOCHS, smooth=True).to_dicts() == unrolled


@pytest.mark.parametrize("array", [np.zeros(4, np.float32), np.zeros((2, 2)), np.zeros(8)[::2]])
def test_a_block_refuses_an_array_that_compiled_code_would_misread(array):
    with pytest.raises(TypeError, match="C-contiguous"):
        geodesy.locate_state(work.Work(x=array))
