"""`navfilter example`: a model and its data to start from."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from navfilter.app.examples import EXAMPLES
from navfilter.app.formats.output import atomic


def example(
    name: Annotated[
        str | None, typer.Argument(help=f"{', '.join(EXAMPLES)}. Leave out to list them.")
    ] = None,
    folder: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace files that have been edited.")] = False,
) -> None:
    """Write a model and its data to start from."""
    from navfilter.filters.errors import FilterError, choices, quote

    if name is None:
        for entry in EXAMPLES.values():
            print(f"{entry.name:12} {entry.title}")
        return
    chosen = EXAMPLES.get(name.lower())
    if chosen is None:
        raise FilterError("unknown_example", f"there is no example {quote(name)}; {choices(name, EXAMPLES)}")
    files = {folder / path.name: path.read_bytes() for path in (chosen.model_file, chosen.data_file)}
    for path, content in files.items():
        if not force and path.exists() and path.read_bytes() != content:
            raise FilterError("file_exists", f"{path} exists and differs; add --force to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with atomic(path) as file:
            file.write(content)
    paths = [str(path) for path in files]
    print(f"{chosen.title}. {chosen.source}")
    options = ["--reference", chosen.reference] if chosen.reference else []
    print(f"Wrote {' and '.join(paths)}. Next: navfilter replay {shlex.join(paths + options)}")
