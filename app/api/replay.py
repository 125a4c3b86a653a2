"""Whole runs that store nothing: replay and tuning, of JSON or of an uploaded file."""

from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Request, Response

from navfilter import filters
from navfilter.app.api import schemas
from navfilter.app.api.heavy import Reply, Upload, run_upload
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Formatted
from navfilter.app.api.rendering import FILE_TYPES, check_size, render
from navfilter.app.formats import writers
from navfilter.app.formats.documents import read_model
from navfilter.app.formats.reader import Reader, located
from navfilter.app.limits import check_epochs, parse_model
from navfilter.filters import Epochs, FilterError, Model
from navfilter.filters.errors import choices, quote

router = APIRouter(prefix="/v1", tags=["whole runs"])

_FLAGS = {"true": True, "1": True, "on": True, "yes": True} | dict.fromkeys(
    ["false", "0", "off", "no", ""], False
)


class _Input(NamedTuple):
    model: Model
    epochs: Epochs
    smooth: bool
    warnings: list[str]
    blame: AbstractContextManager[None]  # makes an error about an epoch name its line in the file


class _Replaying(Formatted):
    smooth: bool = False


@router.post(
    "/replay", **documented(schemas.ReplayRequest, schemas.Replay, form=schemas.ReplayForm, gives=FILE_TYPES)
)
async def replay(request: Request, query: Annotated[_Replaying, Query()]) -> Response:
    """Filter, or smooth, a whole run in order of time."""
    return await run_upload(request, partial(_replay, query))


@router.post("/tune", **documented(schemas.TuneRequest, schemas.Tuned, form=schemas.TuneForm))
async def tune(request: Request) -> Response:
    """Fit the noise settings to a run. The answer's `model` is ready to use."""
    return await run_upload(request, _tune)


def _replay(query: _Replaying, upload: Upload) -> Reply:
    given = _read(upload, ["smooth"])
    writers.check(query.format, given.model)
    check_size(given.model, len(given.epochs), upload.settings)
    with given.blame:
        check_epochs(given.epochs, upload.settings)
        estimates = filters.replay(given.model, given.epochs, smooth=given.smooth or query.smooth)
    return render(given.model, estimates, query, upload.settings, given.warnings)


def _tune(upload: Upload) -> dict[str, Any]:
    given = _read(upload, [])
    with given.blame:
        tuned = filters.tune(given.model, check_epochs(given.epochs, upload.settings))
    return {**tuned, "warnings": [*given.warnings, *tuned["warnings"]]}


def _read(upload: Upload, options: list[str]) -> _Input:
    return (_read_form if upload.is_form else _read_json)(upload, options)


def _require(given: Collection[str], *names: str) -> None:
    for name in names:
        if name not in given:
            raise FilterError("bad_body", f"`{name}` is required", name)


def _read_json(upload: Upload, options: list[str]) -> _Input:
    document, keys = upload.document(), ["model", "epochs", *options]
    if not isinstance(document, dict):
        raise FilterError("bad_body", f"expected an object with `model` and `epochs`; got {quote(document)}")
    for key in sorted(document.keys() - keys):
        raise FilterError("unknown_key", f"unknown key {quote(key)}; {choices(key, keys)}", key[:60])
    _require(document, "model", "epochs")
    epochs, smooth = document["epochs"], document.get("smooth", False)
    if not isinstance(epochs, list):
        raise FilterError("bad_body", f"`epochs` should be an array; got {quote(epochs)}", "epochs")
    if not isinstance(smooth, bool):
        raise FilterError("bad_body", f"`smooth` should be true or false; got {quote(smooth)}", "smooth")
    model = parse_model(document["model"], upload.settings)
    return _Input(model, Epochs.from_dicts(model, epochs), smooth, [], nullcontext())


def _read_form(upload: Upload, options: list[str]) -> _Input:
    form = upload.form(["model", "file", "columns", "decimal", *options])
    _require(form, "model", "file")
    columns, decimal, smooth = (
        form[key].text().strip() if key in form else "" for key in ("columns", "decimal", "smooth")
    )
    if decimal not in ("", "point", "comma"):
        raise FilterError("bad_body", f"`decimal` should be point or comma; got {quote(decimal)}", "decimal")
    if smooth.lower() not in _FLAGS:
        raise FilterError("bad_body", f"`smooth` should be true or false; got {quote(smooth)}", "smooth")
    model = parse_model(read_model(form["model"]), upload.settings)
    reader = Reader(model, form["file"], columns, decimal)
    batch = reader.whole()
    with located(reader.source, batch):
        epochs = batch.to_epochs(model)
    return _Input(model, epochs, _FLAGS[smooth.lower()], reader.warnings(), located(reader.source, batch))
