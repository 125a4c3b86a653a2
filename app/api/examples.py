"""The models and data that ship with the package."""

from contextlib import ExitStack
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse

from navfilter.app.api import schemas
from navfilter.app.api.exchange import admission, json_response
from navfilter.app.api.heavy import respond
from navfilter.app.api.openapi import documented
from navfilter.app.examples import EXAMPLES, Example
from navfilter.filters.errors import FilterError, choices, quote

router = APIRouter(prefix="/v1/examples", tags=["examples"])


def _named(name: str) -> Example:
    if name not in EXAMPLES:
        raise FilterError("not_found", f"there is no example {quote(name)}; {choices(name, EXAMPLES)}")
    return EXAMPLES[name]


def _entry(example: Example) -> dict[str, Any]:
    return {
        "name": example.name,
        "title": example.title,
        "source": example.source,
        "file": example.data_file.name,
        **({"reference": example.reference} if example.reference else {}),
    }


def _whole(example: Example) -> dict[str, Any]:
    return {**_entry(example), "model": example.model(), "epochs": example.epochs()}


@router.get("", **documented(response=schemas.Examples))
async def list_examples() -> Response:
    """What there is to start from."""
    return json_response({"examples": [_entry(example) for example in EXAMPLES.values()]})


@router.get("/{name}", **documented(response=schemas.Example))
async def get_example(request: Request, name: str) -> Response:
    """An example's model, and its data as epochs."""
    with ExitStack() as place:  # a job, which keeps the file readers out of the server's memory
        place.enter_context(admission(request))
        return await respond(request, place, _whole, _named(name))


@router.get("/{name}/file", **documented(response=None, gives=["text/plain"]))
async def get_example_file(name: str) -> Response:
    """An example's data, as the file that it ships in."""
    file = _named(name).data_file
    return FileResponse(file, media_type="text/plain", filename=file.name)
