"""Whole runs that store nothing: replay and tuning, of JSON or of uploaded files."""

import math
from collections.abc import Collection
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, NotRequired

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from typing_extensions import TypedDict

from navfilter.app.api import schemas
from navfilter.app.api.heavy import Reply, Upload, run_upload
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Formatted
from navfilter.app.api.rendering import FILE_TYPES, check_size, render_runs
from navfilter.app.formats import models, writers
from navfilter.app.formats.options import Options
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.runs import Targets
from navfilter.app.formats.source import Held
from navfilter.app.limits import check_epochs, parse_model
from navfilter.filters import FilterError, Model
from navfilter.filters.errors import choices, quote

router = APIRouter(prefix="/v1", tags=["whole runs"])

_FLAGS = {"true": True, "1": True, "on": True, "yes": True} | dict.fromkeys(
    ["false", "0", "off", "no", ""], False
)


@schemas.closed
class TuneForm(TypedDict):
    """The fields are the options of the command, in docs/files.md. `file` and `missing` may be repeated."""

    model: NotRequired[Annotated[str, Field(description="JSON, TOML or a table of beacons. Fixes need none")]]
    file: schemas.File
    height: NotRequired[float]
    columns: NotRequired[str]
    decimal: NotRequired[Literal["point", "comma"]]
    by: NotRequired[str]
    only: NotRequired[str]
    rate: NotRequired[float]
    missing: NotRequired[str]
    skip_unknown: NotRequired[bool]
    time_unit: NotRequired[str]
    length_unit: NotRequired[str]
    reference: NotRequired[str]


@schemas.closed
class ReplayForm(TuneForm):
    """The same, for a replay."""

    smooth: NotRequired[bool]


class ReplayedTargets(TypedDict):
    """The answer for data with several targets."""

    targets: dict[str, schemas.Replay]


class TunedTargets(TypedDict):
    """The answer for data with several targets."""

    targets: dict[str, schemas.Tuned]


class _Input(NamedTuple):
    reader: Reader
    models: dict[str, Model]
    made: bool  # the model was made from the data, or from a table of beacons
    smooth: bool


class _Replaying(Formatted):
    smooth: bool = False


@router.post(
    "/replay",
    **documented(schemas.ReplayRequest, schemas.Replay | ReplayedTargets, form=ReplayForm, gives=FILE_TYPES),
)
async def replay(request: Request, query: Annotated[_Replaying, Query()]) -> Response:
    """Filter, or smooth, a whole run in order of time. Each target of the data gets its own."""
    return await run_upload(request, partial(_replay, query))


@router.post("/tune", **documented(schemas.TuneRequest, schemas.Tuned | TunedTargets, form=TuneForm))
async def tune(request: Request) -> Response:
    """Fit the noise settings to a run. The answer's `model` is ready to use."""
    return await run_upload(request, _tune)


def _replay(query: _Replaying, upload: Upload) -> Reply:
    given = _read(upload, ["smooth"])
    writers.check(query.format, given.reader.model)
    targets = _targets(given, upload)
    check_size(given.reader.model, targets.count, upload.settings)
    runs = targets.replay(given.smooth or query.smooth, query.kept, show_model=given.made)
    return render_runs(runs, query, upload.settings)


def _tune(upload: Upload) -> dict[str, Any]:
    given = _read(upload, [])
    answers = {
        name: {**tuned, "warnings": [*given.reader.warnings(), *tuned["warnings"]]}
        for name, tuned in _targets(given, upload).tune().items()
    }
    return {"targets": answers} if len(answers) > 1 else answers.popitem()[1]


def _targets(given: _Input, upload: Upload) -> Targets:
    for model in (given.reader.model, *given.models.values()):
        parse_model(model, upload.settings)
    return Targets(given.reader, given.models, partial(check_epochs, settings=upload.settings))


def _read(upload: Upload, options: list[str]) -> _Input:
    return (_read_form if upload.is_form else _read_json)(upload, options)


def _require(given: Collection[str], *names: str) -> None:
    for name in names:
        if name not in given:
            raise FilterError("bad_body", f"`{name}` is required", name)


def _wrong(key: str, wanted: str, given: object) -> FilterError:
    return FilterError("bad_body", f"`{key}` should be {wanted}; got {quote(given)}", key)


def _read_json(upload: Upload, options: list[str]) -> _Input:
    document, keys = upload.document(), ["model", "epochs", *options]
    if not isinstance(document, dict):
        raise FilterError("bad_body", f"expected an object with `model` and `epochs`; got {quote(document)}")
    for key in sorted(document.keys() - keys):
        raise FilterError("unknown_key", f"unknown key {quote(key)}; {choices(key, keys)}", key[:60])
    _require(document, "model", "epochs")
    epochs, smooth = document["epochs"], document.get("smooth", False)
    if not isinstance(epochs, list):
        raise _wrong("epochs", "an array", epochs)
    if not isinstance(smooth, bool):
        raise _wrong("smooth", "true or false", smooth)
    model = parse_model(document["model"], upload.settings)
    return _Input(Reader(model, Held("epochs", epochs)), {}, False, smooth)


def _read_form(upload: Upload, options: list[str]) -> _Input:
    form = upload.form([*TuneForm.__annotations__, *options], repeated=("file", "missing"))
    _require(form, "file")
    files = [source for key, source in form.items() if key.startswith("file")]
    texts = {
        key: source.text().strip() for key, source in form.items() if not key.startswith(("file", "model"))
    }
    if texts.get("decimal", "") not in ("", "point", "comma"):
        raise _wrong("decimal", "point or comma", texts["decimal"])
    reading = Options(
        columns=texts.get("columns") or None,
        decimal=texts.get("decimal") or None,
        by=texts.get("by") or None,
        only=texts.get("only") or None,
        rate=_number(texts, "rate"),
        missing=tuple(text for key, text in texts.items() if key.startswith("missing") and text),
        skip_unknown=_flag(texts, "skip_unknown"),
        time_unit=texts.get("time_unit") or None,
        reference=texts.get("reference") or None,
        length_unit=texts.get("length_unit") or None,
    )
    height, smooth = _number(texts, "height"), _flag(texts, "smooth")
    if "model" not in form or not form["model"].size:
        return _Input(
            Reader(models.model_of_files(files, reading, height), files, options=reading), {}, True, smooth
        )
    found = models.for_files(form["model"], files, reading, height)
    reader = Reader(models.chosen(found, reading.only), files, options=reading)
    return _Input(reader, found, not models.is_document(form["model"]), smooth)


def _flag(texts: dict[str, str], key: str) -> bool:
    if texts.get(key, "").lower() not in _FLAGS:
        raise _wrong(key, "true or false", texts[key])
    return _FLAGS[texts.get(key, "").lower()]


def _number(texts: dict[str, str], key: str) -> float | None:
    try:
        if not texts.get(key) or math.isfinite(float(texts[key])):
            return float(texts[key]) if texts.get(key) else None
    except ValueError:
        pass
    raise _wrong(key, "a number", texts[key])
