"""`navfilter replay`: a file through the filter, with no server."""

from __future__ import annotations

import atexit
import gc
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, Literal

import typer

from navfilter.app.cli.compiling import compile_filter
from navfilter.app.cli.options import (
    By,
    Columns,
    Decimal,
    Fields,
    Height,
    Inputs,
    LengthUnit,
    Missing,
    Only,
    Rate,
    Reference,
    SkipUnknown,
    TimeUnit,
)
from navfilter.app.cli.terminal import destination, progress, tell, warn

if TYPE_CHECKING:
    from navfilter.app.cli.inputs import Opened
    from navfilter.app.formats.reader import Reader
    from navfilter.app.formats.writers import Run
    from navfilter.filters import Estimates

Endings = dict[str | None, tuple[Any, list[str]]]  # each target's summary and warnings
_SHOWN = 20  # warnings about single targets


def replay(
    inputs: Inputs,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Use later epochs to improve earlier ones.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="A .csv, .json, .geojson, .gpx, .parquet or .arrow file, in place of standard output.",
        ),
    ] = None,
    format: Annotated[
        Literal["csv", "json", "geojson", "gpx", "parquet", "arrow"] | None,
        typer.Option(
            metavar="FORMAT", help="csv, json, geojson, gpx, parquet or arrow, if the name does not say."
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="Write one HTML page with the plots and the summary.")
    ] = None,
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
    fields: Fields = None,
) -> None:
    """Filter files of observations, and write the estimates."""
    arguments = locals()
    with _seldom_collecting(), ExitStack() as stack:
        from navfilter.app.cli.inputs import field_names, open_inputs, options_of, refuse_to_overwrite
        from navfilter.app.formats import writers

        refuse_to_overwrite(output, *map(Path, inputs))
        refuse_to_overwrite(report, *map(Path, inputs), output)
        kind = format or _format_of(output)
        opened = open_inputs(inputs, options_of(arguments), height)
        reader, names = opened.reader, field_names(fields)
        writers.check(kind, reader.model)
        out = stack.enter_context(destination(output)) if output or format or not report else None
        page = stack.enter_context(destination(report)) if report else None
        if out and (lost := writers.unwritten(kind, names)):
            warn(f"--fields: {kind} has no place for {', '.join(lost)}; use --format json to get them")
        compile_filter(reader.model, smooth, fit=True)
        with progress(
            "Fitting the noise" if reader.model.learns else "Smoothing" if smooth else "Filtering"
        ) as advance:
            streams = not (smooth or page or reader.model.learns or len(opened.models) > 1)
            endings = _stream(reader, kind, names, out, advance) if out and streams else None
            endings = endings or _at_once(opened, smooth, kind, names, out, page, advance)
    _warn(reader.warnings(), endings)
    if reader.model.learns:
        tell("The noise was fitted to the data. JSON output has the result as `fitted`.")
    tell(_outcome([summary for summary, _ in endings.values()], [path for path in (output, report) if path]))


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """numba and polars load as a mass of lasting objects. Searching them for garbage, as they are made and
    again at exit, would be a quarter of a short run."""
    before = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _format_of(output: Path | None) -> str:
    from navfilter.app.formats.writers import FORMATS
    from navfilter.filters.errors import FilterError

    kind = output.suffix.lower()[1:] if output and output.suffix else "csv"
    if kind not in FORMATS:
        cure = "use --report for a page" if kind == "html" else f"use .{', .'.join(FORMATS)}, or --format"
        raise FilterError("bad_option", f"cannot write a .{kind} file; {cure}")
    return kind


def _stream(
    reader: Reader, kind: str, fields: list[str] | None, out: IO[bytes], advance: Callable[[float], None]
) -> Endings | None:
    """Filter in bounded memory. None, with nothing written, if the file turns out to be needed whole."""
    from navfilter.app.formats.reader import NeedsWholeFile
    from navfilter.app.formats.writers import Run, write
    from navfilter.filters import Track

    track = Track(reader.model)

    def pieces() -> Iterator[Estimates]:
        for estimates, fraction in reader.stream(track):
            advance(fraction)
            yield estimates

    @cache
    def ending() -> tuple[dict[str, Any], list[str]]:
        summary = track.summary()
        return summary, [*reader.warnings(), *summary["messages"]]

    try:
        write(kind, Run(reader.model, pieces(), ending, fields, geoid=reader.geoid), out)
    except NeedsWholeFile:
        out.seek(0)
        out.truncate()
        return None
    return {None: ending()}


def _at_once(
    opened: Opened,
    smooth: bool,
    kind: str,
    fields: list[str] | None,
    out: IO[bytes] | None,
    page: IO[bytes] | None,
    advance: Callable[[float], None],
) -> Endings:
    from navfilter.app.formats.runs import Targets
    from navfilter.app.formats.writers import write_all

    targets = Targets(opened.reader, opened.models)
    endings: Endings = {}
    answers: dict[str | None, dict[str, Any]] = {}

    def runs() -> Iterator[Run]:
        for run in targets.replay(smooth, fields, advance, show_model=opened.made):
            endings[run.target] = run.ending()
            if page:
                answers[run.target] = run.answer()
            yield run

    if out:
        write_all(kind, runs(), out)
    else:
        deque(runs(), maxlen=0)
    if page:
        from navfilter.app.console.report import render

        result = {"targets": answers} if targets.several else answers[None]
        page.write(render({**result, "smoothed": smooth}, opened.reader.model.to_dict()).encode())
    return endings


def _warn(common: list[str], endings: Endings) -> None:
    """The reader's warnings, and then those of each target."""
    own = [
        sentence if target is None else f"{target}: {sentence}"
        for target, (_, sentences) in endings.items()
        for sentence in sentences
        if sentence not in common
    ]
    shown = own if len(endings) == 1 else own[:_SHOWN]
    for sentence in (*common, *shown):
        warn(sentence)
    if len(own) > len(shown):
        warn(f"and {len(own) - len(shown):,} more about single targets; --format json has them all")


def _outcome(summaries: list[dict[str, Any]], written: list[Path]) -> str:
    def counts(key: str) -> str:
        total = sum((Counter(summary[key]) for summary in summaries), Counter[str]())
        return ", ".join(f"{count:,} {name}" for name, count in total.items()) or "none"

    sentences = [f"Epochs: {counts('statuses')}.", f"Observations: {counts('observations')}."]
    if len(summaries) > 1:
        sentences.insert(0, f"Targets: {len(summaries):,}.")
    elif summaries[0]["variance_factor"] is not None:
        sentences.append(f"Variance factor: {summaries[0]['variance_factor']:.3g}.")
    if written:
        sentences.append(f"Wrote {' and '.join(map(str, written))}.")
    return " ".join(sentences)
