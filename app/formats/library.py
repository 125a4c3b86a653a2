"""The reader behind `replay`, `Track.run` and `tune`, when they are given a path or a data frame."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from navfilter.app.formats.models import with_inputs
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.source import Held, Source
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.outside import is_frame

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Model


def read_epochs(model: Model, table: Any, whole_run: bool) -> Epochs:
    """The epochs of one target. What was skipped or assumed is told by Python's warnings."""
    try:
        source = Held("the frame", table) if is_frame(table) else Source.of(Path(table))
    except (OSError, ValueError) as error:
        message = f"expected a list of epochs, a data frame or a file's path; cannot open {quote(str(table))}"
        raise FilterError("bad_epoch", message) from error
    reader = Reader(with_inputs(model, [source]) if whole_run else model, source)
    batch = reader.lone_target()
    epochs = reader.whole_run(batch, reader.model) if whole_run else reader.checked(batch)
    for sentence in reader.warnings():
        warnings.warn(sentence, stacklevel=6)
    return epochs
