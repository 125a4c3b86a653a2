"""Checking and describing a model, as the console needs."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request, Response
from typing_extensions import TypedDict

from navfilter.app import wire
from navfilter.app.api.exchange import json_response, read_body, service_of
from navfilter.app.api.heavy import Upload, run_upload
from navfilter.app.api.openapi import documented
from navfilter.app.api.schemas import closed
from navfilter.app.console.description import Description, describe
from navfilter.app.formats.documents import read_model
from navfilter.app.limits import parse_model
from navfilter.filters import FilterError, Model

router = APIRouter(prefix="/v1", tags=["whole runs"])


@closed
class ModelForm(TypedDict):
    """`model` is JSON or TOML, as text or as a file."""

    model: str


class CheckedModel(TypedDict):
    model: Model
    states: list[str]


@router.post("/model", **documented(Model, CheckedModel, form=ModelForm))
async def check_model(request: Request) -> Response:
    """Check a model, and give its JSON form and the names of its states. It stores nothing."""
    return await run_upload(request, _check)


@router.post("/model/description", **documented(Model, Description))
async def describe_model(request: Request) -> Response:
    """What a model's states and observations mean, for drawing them. It stores nothing."""
    settings, body = service_of(request).settings, b"".join(await read_body(request, "max_frame_bytes"))
    # In a thread and not as a job, so that a live page does not wait behind replays.
    return json_response(
        await asyncio.to_thread(lambda: describe(parse_model(wire.decode_one(body, settings), settings)))
    )


def _check(upload: Upload) -> dict[str, Any]:
    if not upload.is_form:
        document = upload.document()
    elif part := upload.form(["model"]).get("model"):
        document = read_model(part)
    else:
        raise FilterError("bad_body", "`model` is required", "model")
    model = parse_model(document, upload.settings)
    return {"model": model.to_dict(), "states": model.states}
