"""`--workers N`: several nodes on one port, which share their sessions through the cluster's store."""

from __future__ import annotations

import asyncio
import logging
import multiprocessing
import os
import signal
import socket
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from prometheus_client import multiprocess

from navfilter.app import logs, metrics, server
from navfilter.app.settings import Settings
from navfilter.app.stores import StoreError
from navfilter.filters.errors import FilterError

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 1
_STOP_SECONDS = 30
_ONCE = ("retention_days", "history_days")  # one search for old epochs will do


def _work(settings: Settings, listener: socket.socket, supervisor: Connection) -> None:
    """Report being ready, or why not. Serve for as long as the supervisor lives."""

    async def while_supervised() -> bool:
        with suppress(OSError, EOFError):
            supervisor.send(None)
            while True:
                await asyncio.sleep(0.2)
                if supervisor.poll():  # it sends nothing, so this is the pipe's end
                    break
        return True

    try:
        server.serve(settings, listener, while_supervised)
    except (FilterError, StoreError) as error:
        supervisor.send(error)


class _Worker:
    def __init__(self, settings: Settings, listener: socket.socket) -> None:
        self.settings = settings
        self.pipe, theirs = multiprocessing.Pipe()
        with theirs:
            spawn = multiprocessing.get_context("spawn")
            self.process = spawn.Process(target=_work, args=(settings, listener, theirs))
            self.process.start()
        logger.info("started a worker", extra={"pid": self.process.pid})

    def report(self) -> Exception | None:
        """Once the pipe can be read: None if the worker has become ready, or else why it has ended."""
        try:
            fault: Exception | None = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            return FilterError("worker_ended", f"a worker ended with status {self.process.exitcode}")
        return fault

    def end(self) -> None:
        self.process.join(_STOP_SECONDS)
        self.process.kill()
        self.process.join()
        self.pipe.close()
        multiprocess.mark_process_dead(self.process.pid)  # type: ignore[no-untyped-call]


def supervise(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C, and replace any worker that dies."""
    if not settings.store:
        cure = "add --store nats://HOST:PORT, or leave out --workers"
        raise FilterError("bad_setting", f"the embedded store takes one process only; {cure}")
    logs.configure(settings)
    stop, stopper = multiprocessing.Pipe(duplex=False)
    with server.listen(settings) as listener, tempfile.TemporaryDirectory(prefix="navfilter-") as counters:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stopper.send(None))
        os.environ[metrics.SHARED_FOLDER] = counters
        workers = [_Worker(settings, listener)]
        try:
            # The first one compiles the filter and makes the streams, or finds out what is wrong.
            if stop in wait([stop, workers[0].pipe]):
                return
            if fault := workers[0].report():
                raise fault
            rest = settings.model_copy(update=dict.fromkeys(_ONCE))
            workers += (_Worker(rest, listener) for _ in range(settings.workers - 1))
            _keep_alive(workers, listener, stop)
        finally:
            for worker in workers:
                worker.process.terminate()
            for worker in workers:
                worker.end()


def _keep_alive(workers: list[_Worker], listener: socket.socket, stop: Connection) -> None:
    while stop not in (news := wait([stop, *(worker.pipe for worker in workers)])):
        for place, worker in enumerate(workers):
            if worker.pipe in news and (fault := worker.report()):
                logger.error("%s; starting another", fault)
                worker.end()
                time.sleep(_RESTART_SECONDS)
                workers[place] = _Worker(worker.settings, listener)
