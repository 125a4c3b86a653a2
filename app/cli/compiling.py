"""Getting a command's filter compiled, on two cores where there are two."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import orjson

from navfilter.app.cli.terminal import tell

if TYPE_CHECKING:
    from navfilter.filters import Model

_OTHER_SHARE = (
    "import json, sys; from navfilter.filters.preparation import prepare_share;"
    "prepare_share(1, *json.load(sys.stdin.buffer))"
)


def compile_filter(model: Model, smooth: bool = False, fit: bool = False) -> None:
    """Make the model's filter ready, and say why if that takes a while. `fit` includes fitting its noise."""
    from navfilter.filters.preparation import needed, prepare_share

    if not all(routine.load(build, compiling=False) for routine, build in needed(model, smooth, fit)):
        tell("Compiling what this model needs. It is kept for later runs.")
        with _second_process(orjson.dumps([model.to_dict(), smooth, fit])):
            prepare_share(0, model, smooth, fit)


@contextmanager
def _second_process(arguments: bytes) -> Iterator[None]:
    """It fills the cache from the other end. If it fails, this process compiles everything."""
    other = None
    try:
        if (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                command = [sys.executable, "-P", "-c", _OTHER_SHARE]
                other = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
                )
                assert other.stdin
                with other.stdin:
                    other.stdin.write(arguments)
        yield
    finally:
        if other:
            other.kill()
            other.wait()
