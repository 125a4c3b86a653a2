"""`navfilter replay`: a file through the filter, with no server."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, Literal

import typer

from navfilter.app.cli.options import Columns, DataFile, Decimal, Fields, ModelFile
from navfilter.app.cli.terminal import compile_filter, destination, progress, tell, warn

if TYPE_CHECKING:
    from navfilter.app.formats.reader import Reader
    from navfilter.filters import Estimates

Ending = tuple[dict[str, Any], list[str]]  # the summary and the warnings


def replay(
    model: ModelFile,
    file: DataFile,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Use later epochs to improve earlier ones.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A .csv, .json, .geojson or .gpx file, in place of standard output."
        ),
    ] = None,
    format: Annotated[
        Literal["csv", "json", "geojson", "gpx"] | None,
        typer.Option(help="The format to write, if not the one that the file's name gives."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="Write one HTML page with the plots and the summary.")
    ] = None,
    columns: Columns = None,
    decimal: Decimal = None,
    fields: Fields = None,
) -> None:
    """Filter a file of observations, and write the estimates."""
    with _seldom_collecting(), ExitStack() as stack:
        from navfilter.app.cli.inputs import field_names, open_reader, refuse_to_overwrite
        from navfilter.app.formats import writers

        refuse_to_overwrite(output, model, file)
        refuse_to_overwrite(report, model, file, output)
        kind = format or _format_of(output)
        reader = open_reader(model, file, columns, decimal)
        names = field_names(fields)
        writers.check(kind, reader.model)
        out = stack.enter_context(destination(output)) if output or format or not report else None
        page = stack.enter_context(destination(report)) if report else None
        compile_filter(reader.model, smooth)
        with progress("Smoothing" if smooth else "Filtering") as advance:
            if out and not (smooth or page):
                summary, warnings = _stream(reader, kind, names, out, advance)
            else:
                summary, warnings = _at_once(reader, smooth, kind, names, out, page)
    for sentence in warnings:
        warn(sentence)
    tell(_outcome(summary, [path for path in (output, report) if path]))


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
    from navfilter.app.formats.writers import MEDIA_TYPES
    from navfilter.filters.errors import FilterError

    kind = output.suffix.lower()[1:] if output and output.suffix else "csv"
    if kind not in MEDIA_TYPES:
        cure = (
            "use --report for a page" if kind == "html" else "use .csv, .json, .geojson or .gpx, or --format"
        )
        raise FilterError("bad_option", f"cannot write a .{kind} file; {cure}")
    return kind


def _stream(
    reader: Reader, kind: str, fields: list[str] | None, out: IO[bytes], advance: Callable[[float], None]
) -> Ending:
    """Filter in bounded memory. If the file turns out not to be in order, sort it and begin again."""
    from navfilter.app.formats.reader import Unsorted
    from navfilter.app.formats.writers import Run, write
    from navfilter.filters import Track

    def attempt(sort: bool) -> Ending:
        track = Track(reader.model)

        def pieces() -> Iterator[Estimates]:
            for estimates, fraction in reader.stream(track, sort):
                advance(fraction)
                yield estimates

        @cache
        def ending() -> Ending:
            summary = track.summary()
            return summary, [*reader.warnings(), *summary["messages"]]

        write(kind, Run(reader.model, pieces(), ending, fields), out)
        return ending()

    try:
        return attempt(sort=False)
    except Unsorted:
        out.seek(0)
        out.truncate()
    return attempt(sort=True)


def _at_once(
    reader: Reader,
    smooth: bool,
    kind: str,
    fields: list[str] | None,
    out: IO[bytes] | None,
    page: IO[bytes] | None,
) -> Ending:
    from navfilter.app.formats.writers import Run, answer, write

    estimates = reader.replay(smooth)
    ending = estimates.summary, [*reader.warnings(), *estimates.warnings]
    if out:
        write(kind, Run(reader.model, [estimates], lambda: ending, fields), out)
    if page:
        from navfilter.app.console.report import render

        page.write(render(answer(estimates, reader.warnings()), reader.model.to_dict()).encode())
    return ending


def _outcome(summary: dict[str, Any], written: list[Path]) -> str:
    def counts(key: str) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in summary[key].items() if count) or "none"

    sentences = [f"Epochs: {counts('statuses')}.", f"Observations: {counts('observations')}."]
    if summary["variance_factor"] is not None:
        sentences.append(f"Variance factor: {summary['variance_factor']:.3g}.")
    if written:
        sentences.append(f"Wrote {' and '.join(map(str, written))}.")
    return " ".join(sentences)
