"""A process that runs heavy jobs, one at a time, for `app.jobs`.

It reads pickled `(function, arguments)` from standard input. For each it writes the items that the function
yields and then an `End`, every one pickled behind its length.
"""

from __future__ import annotations

import os
import pickle
import struct
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from navfilter.filters.errors import FilterError

LENGTH = struct.Struct("!Q")


class End(NamedTuple):
    refusal: FilterError | None = None
    out_of_memory: bool = False
    traceback: str | None = None


def _confine(memory: int) -> None:
    """Give way to the server, stay within `memory`, and do not outlive it."""
    if sys.platform != "win32":
        import resource

        os.nice(5)  # much more, and a job would starve on a busy machine
        with suppress(ValueError, OSError):  # a lower limit is in force already
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def _next_job(jobs: IO[bytes]) -> Iterator[Any]:
    try:
        function, arguments = pickle.load(jobs)
        yield from function(*arguments)
    except FilterError as error:
        yield End(refusal=FilterError(error.code, error.message, error.path, error.index))
    except MemoryError:
        yield End(out_of_memory=True)
    except Exception:
        yield End(traceback=traceback.format_exc())
    else:
        yield End()


def main(memory: int) -> None:
    """Run jobs until standard input closes, in at most `memory` bytes."""
    _confine(memory)
    with open(os.dup(1), "wb") as results, open(0, "rb", closefd=False) as jobs:
        os.dup2(2, 1)  # a stray print must not land among the results
        while jobs.peek(1):
            for item in _next_job(jobs):
                data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
                results.write(LENGTH.pack(len(data)) + data)
            results.flush()
