"""`navfilter tune`: fit a model's noise to a file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from navfilter.app.cli.options import Columns, DataFile, Decimal, ModelFile
from navfilter.app.cli.terminal import compile_filter, destination, progress, tell, warn


def tune(
    model: ModelFile,
    file: DataFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .json or .toml file, in place of standard output."),
    ] = None,
    columns: Columns = None,
    decimal: Decimal = None,
) -> None:
    """Fit q and the sensors' sigmas by maximum likelihood, and write a model that is ready to use."""
    from navfilter import filters
    from navfilter.app.cli.inputs import open_reader, refuse_to_overwrite
    from navfilter.app.formats.documents import dump_document
    from navfilter.app.formats.reader import located

    refuse_to_overwrite(output, file)
    reader = open_reader(model, file, columns, decimal)
    batch = reader.whole()
    with destination(output) as out, located(reader.source, batch):
        epochs = batch.to_epochs(reader.model)
        compile_filter(reader.model)
        with progress("Tuning"):
            result = filters.tune(reader.model, epochs)
        out.write(
            dump_document(result["model"], toml=output is not None and output.suffix.lower() == ".toml")
        )
    for sentence in (*reader.warnings(), *result["warnings"]):
        warn(sentence)
    for name, fit in result["parameters"].items():
        doubt = "" if fit["uncertainty"] is None else f" ± {fit['uncertainty']:.0%}"
        tell(f"{name}: {fit['value']:.3g}{doubt}, from {fit['start']:.3g}")
