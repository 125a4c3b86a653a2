"""`navfilter feed`: a file or a live source through the filter, to a server and to other systems."""

from __future__ import annotations

import sys
from collections import deque
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

import typer

from navfilter.app.cli.options import (
    LOCAL,
    By,
    Columns,
    Decimal,
    Fields,
    Height,
    LengthUnit,
    Missing,
    Only,
    Rate,
    Reference,
    SkipUnknown,
    TimeUnit,
)
from navfilter.app.cli.terminal import exiting_on_sigterm, progress, tell, warn

if TYPE_CHECKING:
    from navfilter.app.cli.feed_input import Input
    from navfilter.app.cli.feed_output import Local, Remote
    from navfilter.app.links.sinks import Sink

_SHOWN = 20  # refusals that are told one by one


def feed(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="[MODEL] SOURCE",
            help="The model (JSON, TOML or a table of beacons), which fixes do not need; and files, `-`, "
            "`tcp://host:port`, `udp://host:port`, `serial:///dev/ttyUSB0?baud=115200` or `mqtt://host:port/topic`.",
            show_default=False,
        ),
    ],
    url: Annotated[
        str | None, typer.Option(envvar="NAVFILTER_URL", help="The server.", show_default=LOCAL)
    ] = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID", help="The session to make or to continue.")
    ] = None,
    fleet: Annotated[
        str | None, typer.Option(metavar="ID", help="The fleet to make or to continue, for several targets.")
    ] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SINK",
            help="Send the estimates to `mqtt://host:port/prefix`, `nmea+tcp://host:port` or `nmea+udp://host:port`. "
            "It may be repeated. With no --url, --session or --fleet, no server is needed.",
        ),
    ] = None,
    speed: Annotated[
        float,
        typer.Option(
            min=0, metavar="X", help="Pace the epochs: 1 is real time, 10 is ten times that, 0 is no wait."
        ),
    ] = 0,
    key: Annotated[str | None, typer.Option(envvar="NAVFILTER_API_KEY", help="An API key's secret.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Do not print the estimates.")] = False,
    fields: Fields = None,
    height: Height = None,
    columns: Columns = None,
    decimal: Decimal = None,
    by: By = None,
    only: Only = None,
    rate: Rate = None,
    missing: Missing = None,
    skip_unknown: SkipUnknown = False,
    time_unit: TimeUnit = None,
    length_unit: LengthUnit = None,
    reference: Reference = None,
) -> None:
    """Filter a file or a live source as it comes. Print each estimate as a line of JSON, and pass it on."""
    arguments = locals()
    from navfilter.app.cli.feed_input import Input
    from navfilter.app.cli.feed_output import Local, Remote
    from navfilter.app.cli.inputs import field_names, options_of
    from navfilter.app.links import sinks
    from navfilter.app.links.address import Address
    from navfilter.app.links.status import Status

    if session and fleet:
        raise typer.BadParameter("give --session for one target or --fleet for several, not both")
    addresses = [Address.parse(text, sinks.SCHEMES) for text in to or ()]
    tally = _Tally([] if quiet else field_names(fields), quiet)
    with exiting_on_sigterm(), ExitStack() as stack:
        source = Input(inputs, options_of(arguments), height, tally.refuse, stack)
        if reference and source.live:
            raise typer.BadParameter("--reference needs the whole file, to interpolate between its readings")
        tally.most_shown = sys.maxsize if source.is_pipe else _SHOWN
        outputs = []
        for address in addresses:
            outputs.append(
                sinks.open_sink(address, Status(address.name, tell, warn), source.geoid, source.live)
            )
            stack.callback(outputs[-1].close)
        if outputs and not (url or session or fleet):
            runner: Local | Remote = Local(source)
        else:
            runner = Remote(source, url or LOCAL, key, session, fleet, None if outputs else tally.fields)
        for address in addresses:
            sinks.check_model(address, source.model())
        try:
            _run(source, runner, outputs, speed, tally)
        except (KeyboardInterrupt, SystemExit):
            tell(f"Stopped, with {tally.answered:,} epochs answered and {tally.refused:,} refused")
            raise
    tally.conclude()


def _run(source: Input, runner: Local | Remote, outputs: list[Sink], speed: float, tally: _Tally) -> None:
    from navfilter.filters.errors import FilterError

    lines: deque[int] = deque()
    model, replies = source.model(), runner.replies(speed, lines)
    with progress("Feeding", shown=not source.live and (tally.quiet or not sys.stdout.isatty())) as advance:
        for reply in replies:
            line = lines.popleft()
            if reply["type"] == "error":
                tally.refuse(
                    source.blame(FilterError(reply["code"], reply["message"], reply.get("path")), line)
                )
                continue
            tally.answer(reply)
            for sink in () if reply.get("duplicate") else outputs:
                sink.send(model, reply.get("target") or runner.name, reply)
            if source.count:
                advance((tally.answered + tally.refused) / source.count)


class _Tally:
    """Prints the replies, and counts them."""

    def __init__(self, fields: list[str] | None, quiet: bool) -> None:
        self.fields, self.quiet = fields, quiet
        self.refused = self.answered = self.repeated = 0
        self.most_shown = _SHOWN

    def refuse(self, problem: Exception) -> None:
        self.refused += 1
        if self.refused <= self.most_shown:
            warn(str(problem))
        elif self.refused % 1000 == 0:
            warn(f"{self.refused:,} refused so far; the latest: {problem}")

    def answer(self, reply: dict[str, Any]) -> None:
        import orjson

        self.answered += 1
        self.repeated += bool(reply.get("duplicate"))
        if self.quiet:
            return
        if self.fields is not None:
            kept = {"type", "target", "seq", "t", "status", "duplicate", *self.fields}
            reply = {key: value for key, value in reply.items() if key in kept}
        sys.stdout.buffer.write(orjson.dumps(reply) + b"\n")
        sys.stdout.buffer.flush()

    def conclude(self) -> None:
        from navfilter.filters.errors import FilterError

        outcome = f"{self.answered:,} epochs answered"
        if self.repeated:
            outcome += f", of which {self.repeated:,} were there already"
        if self.refused:
            raise FilterError("refused", f"{self.refused:,} refused, and {outcome}")
        tell(outcome)
