"""Worker processes: what stops a job, and that the next one runs."""

import asyncio
import itertools
import os
import sys
import time

import pytest

from navfilter import FilterError
from navfilter.app.jobs import Jobs
from navfilter.app.settings import Settings

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("job", "settings", "words"),
    [
        ((time.sleep, 60), {"max_job_seconds": 0.2}, "NAVFILTER_MAX_JOB_SECONDS"),
        ((os._exit, 1), {}, "process died"),
        ((int, "not a number"), {}, "fault of the server"),
        pytest.param(
            (bytearray, 1 << 30),
            {"max_job_memory_bytes": "512MiB"},
            "too much memory.*NAVFILTER_MAX_JOB_MEMORY_BYTES",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it"),
        ),
    ],
)
async def test_a_job_that_goes_wrong_is_stopped_with_its_cause(job, settings, words):
    with pytest.raises(FilterError, match=words):
        await Jobs(Settings(**settings)).run("ann", *job)


async def test_a_cancelled_job_gives_up_its_turn():
    jobs = Jobs(Settings(max_jobs=1))
    assert await jobs.run("ann", itertools.repeat, "warm", 1) == ["warm"]
    abandoned = asyncio.create_task(jobs.run("ann", time.sleep, 600))
    await asyncio.sleep(0.05)
    abandoned.cancel()
    assert await jobs.run("ann", range, 3) == [0, 1, 2]
    await jobs.retire()


async def test_a_job_process_keeps_no_metric_files(monkeypatch, tmp_path):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    jobs = Jobs(Settings())
    await jobs.run("ann", eval, "__import__('navfilter.app.metrics').__name__")
    await jobs.retire()
    assert list(tmp_path.iterdir()) == []
