"""`navfilter adjust` and `navfilter collocate`: least squares on a file, with a surveyor's report."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from navfilter.app.cli.options import Columns, Decimal
from navfilter.app.cli.terminal import progress, tell, warn

ProblemFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A table or xlsx, Leica GSI, gama-local XML, or a problem as JSON or TOML; - is standard input.",
    ),
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Also write the whole result (.json) or its main table (.csv)."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any other key of the problem, such as `method=phase`."),
]
TableType = Literal["network", "baseline", "fix", "line", "polynomial", "parametric"]


def adjust(
    file: ProblemFile,
    type_: Annotated[
        TableType | None, typer.Option("--type", help="What a table holds, where its columns do not say.")
    ] = None,
    points: Annotated[Path | None, typer.Option(help="A table of a network's known or rough points.")] = None,
    sigma: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]SIGMA",
            help="For observations with none: `0.05`, or for one kind, `direction=0.001`.",
        ),
    ] = None,
    degree: Annotated[int | None, typer.Option(help="Fit a polynomial of this degree to x and y.")] = None,
    axes: Annotated[
        int | None, typer.Option(help="A network's dimensions, where no coordinates say.")
    ] = None,
    ppm: Annotated[float | None, typer.Option(help="Added to the sigma of each distance.")] = None,
    centring: Annotated[
        float | None, typer.Option(help="The sigma of centring the instrument, and the target, in metres.")
    ] = None,
    frame: Annotated[
        str | None, typer.Option(metavar="EPSG:CODE", help="Reduce ground observations to this grid.")
    ] = None,
    refraction: Annotated[
        float | None, typer.Option(help="Correct for curvature, and for refraction with this coefficient.")
    ] = None,
    station: Annotated[str | None, typer.Option(help="The station of a GSI file that records none.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a network's plot and tables as a page.")
    ] = None,
    units: Annotated[
        str | None, typer.Option(help="Of the reports, such as `gon`, `ft` or `usft,dms`.")
    ] = None,
    settings: Settings = None,
    save: Annotated[Path | None, typer.Option(help="Write the solution here, to continue it later.")] = None,
    previous: Annotated[Path | None, typer.Option(help="Continue the solution that was saved here.")] = None,
    beacons: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Write a network's points into this model's beacons.")
    ] = None,
    output: Output = None,
    columns: Columns = None,
    decimal: Decimal = None,
) -> None:
    """Adjust a network, baseline, fix, curve or linear model by least squares, and print the report."""
    from navfilter.app.cli import adjust_output as files
    from navfilter.app.formats.documents import dump_document, read_document
    from navfilter.app.formats.survey import problems as tables
    from navfilter.app.formats.survey.given import read
    from navfilter.app.formats.survey.sheet import open_sheet
    from navfilter.app.reports import text
    from navfilter.app.reports.units import Units
    from navfilter.filters import FilterError, adjustment

    shown = Units.parse(units) if units else None
    files.check_outputs(output, save, beacons, [file, points], previous, report)
    given = read(file, columns, decimal, lambda sheet: tables.problem(sheet, type_, degree), station)
    given.update(type=type_, degree=degree, axes=axes, save=save and True)
    given.update(frame=frame, refraction=refraction, ppm=ppm, centring=centring, relative=report and True)
    given.update(previous=previous and read_document(previous))
    tables.set_sigmas(given.problem, sigma or [])
    given.set(settings or [])
    given.add_points(open_sheet(points, None, decimal) if points else None)
    for sentence in given.warnings:
        warn(sentence)
    if report and given.problem.get("type") != "network":
        raise FilterError("bad_option", "--report is for networks; -o writes any result")
    with given.located(), progress("Adjusting"):
        result = adjustment.adjust(given.problem)
    contents = {output: files.rendered(output, result, text.main_table(result))} if output else {}
    if save:
        contents[save] = dump_document(result["solution"])
    if beacons:
        contents[beacons] = files.with_beacons(beacons, result)
    result["warnings"] = list(map(given.with_lines, result["warnings"]))
    if report:
        from navfilter.app.reports.page import page

        remarks = given.warnings + result["warnings"]
        contents[report] = page(
            result, given.problem, file.name, shown or Units.like(given.units), remarks
        ).encode()
    files.write(contents)
    print(text.adjustment(result, given.problem, shown))
    for sentence in result["warnings"]:
        warn(sentence)
    if beacons:
        tell(f"Wrote {len(result['beacons'])} beacons into {beacons}.")


def collocate(
    file: ProblemFile,
    signal: Annotated[
        Literal["gaussian", "exponential", "hirvonen"] | None,
        typer.Option(help="The signal's covariance function (default gaussian)."),
    ] = None,
    variance: Annotated[float | None, typer.Option(help="The signal's variance.")] = None,
    length: Annotated[float | None, typer.Option(help="The signal's correlation length.")] = None,
    sigma: Annotated[float | None, typer.Option(help="The noise, where the table has no sigma.")] = None,
    trend: Annotated[int | None, typer.Option(help="The degree of the trend (default 0).")] = None,
    at: Annotated[Path | None, typer.Option(help="A table of new points at which to predict.")] = None,
    settings: Settings = None,
    output: Output = None,
    columns: Columns = None,
    decimal: Decimal = None,
) -> None:
    """Split values into trend, signal and noise, and predict at new points and at rows with no value."""
    from navfilter.app.cli import adjust_output as files
    from navfilter.app.formats.survey import collocation as tables
    from navfilter.app.formats.survey.given import read
    from navfilter.app.formats.survey.sheet import open_sheet
    from navfilter.app.reports import text
    from navfilter.filters import adjustment

    files.check_outputs(output, None, None, [file, at], None, None)
    given = read(file, columns, decimal, lambda sheet: tables.field(sheet, sigma))
    given.update(trend=trend, sigmas=None if given.sheet else sigma)
    tables.set_signal(given.problem, signal, variance, length)
    if at:
        sheet = open_sheet(at, None, decimal)
        tables.add_new_points(given.problem, sheet)
        given.warnings += sheet.warnings()
    for sentence in given.warnings:
        warn(sentence)
    given.set(settings or [])
    with given.located(), progress("Collocating"):
        result = adjustment.collocate(given.problem)
    if output:
        files.write({output: files.rendered(output, result, text.field_table(result, given.problem))})
    print(text.collocation(result, given.problem))
    for sentence in result["warnings"]:
        warn(sentence)
