"""The OpenAPI description. Routes decode their own bodies, so each states its types here."""

from __future__ import annotations

import asyncio
import functools
import threading
from collections.abc import Iterable
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from navfilter.app.api.guard import GUARDED
from navfilter.app.api.schemas import SOCKETS, Error

_FILE = {"schema": {"type": "string", "format": "binary"}}
_kinds: list[Any] = []
_DESCRIBING = threading.Lock()  # FastAPI cannot describe its routes in two threads at once


def _schema(kind: Any) -> dict[str, int]:
    """Stands for a type's schema until the description is first asked for, which keeps start-up short."""
    _kinds.append(kind)
    return {"x-kind": len(_kinds) - 1}


def documented(
    request: Any = None,
    response: Any = dict[str, Any],
    *,
    form: Any = None,
    takes: Iterable[str] = (),
    gives: Iterable[str] = (),
    statuses: Iterable[int] = (200,),
) -> dict[str, Any]:
    """Arguments for a route's decorator.

    `request`, `form` and `response` are types that pydantic can describe. `takes` and `gives` are the media
    types of files.
    """

    def content(kinds: dict[str, Any], files: Iterable[str]) -> dict[str, Any]:
        typed = {media: {"schema": _schema(kind)} for media, kind in kinds.items() if kind is not None}
        return {**dict.fromkeys(files, _FILE), **typed}

    taken = content({"application/json": request, "multipart/form-data": form}, takes)
    given = content({"application/json": response}, gives)
    success = {"description": "Done", **({"content": given} if given else {})}
    refusal = {"description": "Refused", "content": content({"application/json": Error}, ())}
    extra: dict[str, Any] = {
        "x-responses": {**dict.fromkeys(map(str, statuses), success), "default": refusal}
    }
    if taken:
        extra["requestBody"] = {"required": True, "content": taken}
    return {"openapi_extra": extra}


async def serve(request: Request) -> Response:
    """The route /openapi.json."""

    def described() -> bytes:
        with _DESCRIBING:
            return _describe(request.app)

    return Response(await asyncio.to_thread(described), media_type="application/json")


@functools.cache
def _describe(app: FastAPI) -> bytes:
    schemas, shared = TypeAdapter.json_schemas(
        [(key, "validation", TypeAdapter(kind)) for key, kind in (*enumerate(_kinds), *SOCKETS.items())],
        ref_template="#/components/schemas/{model}",
    )

    def filled(node: Any) -> Any:
        if isinstance(node, dict) and "x-kind" in node:
            return schemas[node["x-kind"], "validation"]
        return {key: filled(value) for key, value in node.items()} if isinstance(node, dict) else node

    document = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["responses"] = operation.pop("x-responses", operation["responses"])
            if path.startswith(GUARDED):
                operation["security"] = [{"key": []}, {}]
    document["paths"] = filled(document["paths"])
    document["components"] = {
        "schemas": shared["$defs"] | {name: schemas[name, "validation"] for name in SOCKETS},
        "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
    }
    return orjson.dumps(document)
