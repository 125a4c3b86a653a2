"""`navfilter tune`: fit a model's noise to a file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from navfilter.app.cli.compiling import compile_filter
from navfilter.app.cli.options import (
    By,
    Columns,
    Decimal,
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


def tune(
    inputs: Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .json or .toml file, in place of standard output."),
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
) -> None:
    """Fit q and the sensors' errors by maximum likelihood, and write a model that is ready to use."""
    arguments = locals()
    from navfilter.app.cli.inputs import open_inputs, options_of, refuse_to_overwrite
    from navfilter.app.formats.documents import dump_document
    from navfilter.app.formats.runs import Targets

    opened = open_inputs(inputs, options_of(arguments), height)
    refuse_to_overwrite(output, *opened.data_files, opened.model_file if opened.made else None)
    targets = Targets(opened.reader, opened.models)
    with destination(output) as out:
        compile_filter(opened.reader.model, fit=True)
        with progress("Tuning") as advance:
            results = targets.tune(advance)
        models = {name: result["model"] for name, result in results.items()}
        document = {"targets": models} if targets.several else next(iter(models.values()))
        out.write(dump_document(document, toml=output is not None and output.suffix.lower() == ".toml"))
    for sentence in opened.reader.warnings():
        warn(sentence)
    for target, result in results.items():
        whose = f"{target}: " * targets.several
        for sentence in result["warnings"]:
            warn(whose + sentence)
        for name, fit in result["parameters"].items():
            doubt = "" if fit["uncertainty"] is None else f" ± {fit['uncertainty']:.0%}"
            start = "" if fit["start"] is None else f", from {_numbers(fit['start'])}"
            tell(f"{whose}{name}: {_numbers(fit['value'])}{doubt}{start}")


def _numbers(value: Any) -> str:
    return f"[{', '.join(map(_numbers, value))}]" if isinstance(value, list) else f"{value:.3g}"
