"""`navfilter feed`: a file or a pipe into a session of a running server."""

from __future__ import annotations

import itertools
import os
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from navfilter.app.cli.options import Columns, DataFile, Decimal, Fields, ModelFile
from navfilter.app.cli.terminal import progress, tell, warn

if TYPE_CHECKING:
    from navfilter.app.formats.batches import Numbered

_SHOWN = 20  # refusals of a file that are told one by one


def feed(
    model: ModelFile,
    file: DataFile,
    url: Annotated[str, typer.Option(envvar="NAVFILTER_URL", help="The server.")] = "http://127.0.0.1:8000",
    session: Annotated[str | None, typer.Option(help="The session to make or to continue.")] = None,
    speed: Annotated[
        float,
        typer.Option(min=0, help="Pace the epochs: 1 is real time, 10 is ten times that, 0 is no wait."),
    ] = 0,
    key: Annotated[str | None, typer.Option(envvar="NAVFILTER_API_KEY", help="An API key's secret.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Do not print the estimates.")] = False,
    columns: Columns = None,
    decimal: Decimal = None,
    fields: Fields = None,
) -> None:
    """Stream a file, or live NMEA or JSON Lines, to a server. Print each estimate as a line of JSON."""
    import orjson

    from navfilter.app.client import Client
    from navfilter.app.formats.documents import read_model
    from navfilter.app.formats.live import Pipe
    from navfilter.app.formats.reader import Reader, place_of
    from navfilter.filters.errors import FilterError

    parsed = read_model(model)
    live = str(file) == "-" or file.is_char_device() or file.is_fifo()
    refused = answered = repeated = 0

    def refuse(problem: object) -> None:
        nonlocal refused
        refused += 1
        if live or refused <= _SHOWN:
            warn(str(problem))

    origin: Pipe | Reader
    if str(file) == "-":
        origin = Pipe(parsed, "standard input", sys.stdin.fileno(), refuse, columns, decimal)
    elif live:
        origin = Pipe(parsed, str(file), os.open(file, os.O_RDONLY), refuse, columns, decimal)
    else:
        origin = Reader(parsed, file, columns, decimal)
    epochs = origin.numbered()
    if not live:  # a fault in the file is found before a session is made
        epochs = itertools.chain([next(epochs)], epochs)
    client = Client(url, key=key)
    found = client.create(parsed.to_dict(), id=session)
    tell(f"Feeding session {found['id']} at {url}")
    if not live and found["seq"]:
        epochs = _resumed(epochs, client.get(found["id"])["latest"]["t"])
    lines: deque[int] = deque()
    wanted = [] if quiet else fields.split(",") if fields else None
    try:
        with (
            client.stream(found["id"], fields=wanted) as stream,
            progress("Feeding", shown=not live and (quiet or not sys.stdout.isatty())) as advance,
        ):
            for reply in stream.pipeline(_paced(epochs, speed, lines, wait_after=found["seq"])):
                line = lines.popleft()
                if reply["type"] == "error":
                    error = FilterError(reply["code"], reply["message"], reply.get("path"))
                    refuse(f"{place_of(origin.source, line)}: {error}")
                    continue
                answered += 1
                repeated += bool(reply.get("duplicate"))
                if not quiet:
                    sys.stdout.buffer.write(orjson.dumps(reply) + b"\n")
                    sys.stdout.buffer.flush()
                if isinstance(origin, Reader):
                    advance((answered + refused) / origin.count)
    finally:
        for sentence in origin.warnings():
            warn(sentence)
    outcome = f"{answered:,} epochs answered"
    if repeated:
        outcome += f", of which {repeated:,} were there already"
    if refused:
        raise FilterError("refused", f"{refused:,} refused, and {outcome}")
    tell(outcome)


def _resumed(epochs: Iterator[Numbered], latest: float) -> Iterator[Numbered]:
    """A file that starts after the session's latest time follows on. Any other is the same file again,
    so it is numbered from 1, and the server knows the epochs that it has."""
    from navfilter.filters.matrices import seconds

    again = None
    for seq, (line, epoch) in enumerate(epochs, 1):
        again = seconds(epoch["t"], "t") <= latest if again is None else again
        yield line, {"seq": seq, **epoch} if again else epoch


def _paced(
    epochs: Iterable[Numbered], speed: float, lines: deque[int], wait_after: int
) -> Iterator[dict[str, Any]]:
    """Each epoch when it is due, with its line added to `lines`. Those up to seq `wait_after` go at once."""
    from navfilter.filters.errors import FilterError
    from navfilter.filters.matrices import seconds

    start: tuple[float, float] | None = None
    for line, epoch in epochs:
        seq = epoch.get("seq")
        if speed and not (isinstance(seq, int) and seq <= wait_after):
            with suppress(FilterError):  # the server says what is wrong with such a time
                t = seconds(epoch.get("t"), "t")
                start = start or (t, time.monotonic())
                time.sleep(min(max(start[1] + (t - start[0]) / speed - time.monotonic(), 0), 1e9))
        lines.append(line)
        yield epoch
