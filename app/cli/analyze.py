"""`navfilter analyze`: a filter's errors on a planned run."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from navfilter.app.cli.compiling import compile_filter
from navfilter.app.cli.terminal import destination, printable, progress, warn

SHOWN = 12  # sources in the printed budget


def analyze(
    plan: Annotated[
        Path,
        typer.Argument(
            metavar="PLAN", help="JSON or TOML, with `model`, `schedule` and, if it differs, the `truth`."
        ),
    ],
    model: Annotated[
        Path | None, typer.Option(help="A model file to use in place of the plan's `model`.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .json file for everything, or a .csv for sigmas.")
    ] = None,
) -> None:
    """Predict a filter's errors and their sources with no data, as when planning a beacon layout."""
    from navfilter import filters
    from navfilter.app.cli.inputs import refuse_to_overwrite
    from navfilter.app.formats.documents import dump_document, read_document, read_model
    from navfilter.filters.analysis.problem import Problem

    refuse_to_overwrite(output, plan, model)
    if output and output.suffix.lower() not in (".json", ".csv"):
        raise filters.FilterError("bad_option", f"{output}: the output is a .json or a .csv file")
    document = read_document(plan)
    if model and isinstance(document, dict):
        document["model"] = read_model(model)
    problem = Problem.parse(document)
    compile_filter(problem.model)
    with progress("Analysing"):
        result = filters.analyze(**dict(problem))
    if output:
        with destination(output) as file:
            file.write(
                _csv(result, problem.model) if output.suffix.lower() == ".csv" else dump_document(result)
            )
    print(_table(result["summary"]))
    for sentence in result["warnings"]:
        warn(sentence)


def _table(summary: dict[str, Any]) -> str:
    parts = [summary[key] for key in ("overall", "worst", "last")]
    least = min(part["total"] for part in parts) or 1.0
    metres = f"{{:.{max(0, 2 - math.floor(math.log10(least)))}f}}".format  # three digits of the least total
    rows = [
        [
            "Position error (m)",
            "overall",
            *(f"{key}, t={summary[key]['t']:.12g}" for key in ("worst", "last")),
        ]
    ]
    rows += [[key, *(metres(part[key]) for part in parts)] for key in ("computed", "actual", "bias", "total")]
    rows.append(["Actual, by source", "", "", ""])
    names = list(parts[0]["budget"])
    groups = {name: [name] for name in names[:SHOWN]}
    if rest := names[SHOWN:]:
        groups[f"{len(rest)} more"] = rest
    for label, group in groups.items():
        sizes = (math.hypot(*(part["budget"][name] for name in group)) for part in parts)
        rows.append([printable(label), *map(metres, sizes)])
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join(
        (label.ljust(widths[0]) + "".join(map(str.rjust, cells, widths[1:]))).rstrip()
        for label, *cells in rows
    )


def _csv(result: dict[str, Any], model: Any) -> bytes:
    import numpy as np
    import polars as pl

    states = result["states"]
    coordinates = ["lat", "lon", "height"] if model.frame == "geodetic" else states
    columns = {
        "t": result["t"],
        **{f"path_{name}": x for name, x in zip(coordinates, result["path"].T, strict=False)},
    }
    for key in ("computed", "actual", "bias"):
        values = result[key] if key == "bias" else np.abs(np.diagonal(result[key], axis1=1, axis2=2)) ** 0.5
        columns.update({f"{key}_{name}": x for name, x in zip(states, values.T, strict=True)})
    return pl.DataFrame(columns, nan_to_null=True).write_csv().encode()
