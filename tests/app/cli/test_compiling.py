"""A command compiles what its model lacks, with a second process if it can have one."""

import os
import shutil
import subprocess
import sys

import orjson
import pytest

from navfilter import prepare
from navfilter.app.cli import compiling
from navfilter.filters.native.cache import cache_folder
from tests.filters.support import SHIP


@pytest.fixture
def cache(tmp_path):
    """A cache that lacks only the ship's sensor."""
    prepare(SHIP)
    return shutil.copytree(
        cache_folder(), tmp_path / "cache", ignore=shutil.ignore_patterns("sensors.range.*")
    )


def compile_ship(cache, change=""):
    code = f"""import sys, navfilter; from navfilter.app.cli import compiling; {change}
compiling.compile_filter(navfilter.Model.parse({SHIP})); assert navfilter.is_prepared({SHIP})"""
    environment = os.environ | {"NAVFILTER_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, check=True, capture_output=True
    ).stderr


def test_it_says_so_once_even_if_no_second_process_can_start(cache):
    assert compile_ship(cache, "sys.executable = 'missing'").startswith(b"Compiling")
    assert compile_ship(cache) == b""


def test_the_second_process_fills_the_cache(cache):
    subprocess.run(
        [sys.executable, "-P", "-c", compiling._OTHER_SHARE],
        input=orjson.dumps([SHIP, False, True]),
        env=os.environ | {"NAVFILTER_CACHE_DIR": str(cache)},
        check=True,
    )
    assert compile_ship(cache) == b""
