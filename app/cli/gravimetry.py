"""`navfilter gravimetry`: the gravity disturbance along a flight."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from navfilter.app.cli.options import Columns, Decimal
from navfilter.app.cli.terminal import emit, progress, tell, warn

if TYPE_CHECKING:
    from navfilter.filters.gravimetry import Disturbance
    from navfilter.filters.matrices import Array


def gravimetry(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="FILE", help="A table of positions, accelerations, attitudes and rates."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv file, in place of standard output.")
    ] = None,
    order: Annotated[int, typer.Option(help="How many harmonics describe the field.")] = 12,
    period: Annotated[
        float | None, typer.Option(help="Their period in seconds; by default 1.25 times the flight's length.")
    ] = None,
    prior: Annotated[
        float | None,
        typer.Option(help="Use the conventional filter, with this sigma (mGal) for each amplitude."),
    ] = None,
    instrument: Annotated[Path | None, typer.Option(help="The instruments' errors, as JSON or TOML.")] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Write a simulated flight to try this on, and read no FILE.")
    ] = False,
    columns: Columns = None,
    decimal: Decimal = None,
) -> None:
    """Estimate the gravity disturbance vector, with its sigma, from an airborne INS and GNSS."""
    from navfilter.app.cli.inputs import refuse_to_overwrite
    from navfilter.app.formats.documents import read_document
    from navfilter.app.formats.flights import read_flight, write_disturbance, write_flight
    from navfilter.filters import FilterError, gravimetry

    if simulate == (file is not None):
        raise FilterError("bad_option", "give a flight's FILE, or --simulate to write a simulated one")
    if output and output.suffix.lower() not in ("", ".csv", ".txt"):
        raise FilterError("bad_option", f"{output}: the output is a .csv file")
    refuse_to_overwrite(output, file, instrument)
    errors = read_document(instrument) if instrument else None
    if file is None:
        emit(write_flight(*gravimetry.simulate(0, errors)), output)
        return
    flight, control, notes = read_flight(file, columns, decimal)
    with progress("Filtering (the first run also compiles the filter)"):
        result = gravimetry.estimate(flight, errors, order=order, period=period, prior=prior)
    emit(write_disturbance(flight, result), output)
    for sentence in (*notes, *result.warnings):
        warn(sentence)
    _report(result, control)


def _report(result: Disturbance, control: Array) -> None:
    import numpy as np

    tell(f"{len(control):,} rows, variance factor {result.variance_factor:.2f}. Root mean squares in mGal:")
    for axis, name in enumerate(("east", "north", "up")):
        figures = {
            "sigma": result.sigma,
            "shape sigma": result.shape_sigma,
            "from control": result.value - control,
        }
        known = {key: x[:, axis] for key, x in figures.items() if not np.isnan(x[:, axis]).all()}
        tell(f"{name:6}" + ", ".join(f"{key} {np.nanmean(x**2) ** 0.5:.1f}" for key, x in known.items()))
