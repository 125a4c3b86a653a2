"""Every fault as the one error object, with its HTTP status."""

from __future__ import annotations

from typing import Any

import orjson
from fastapi import FastAPI, Response
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.routing import Match

from navfilter.app import metrics
from navfilter.app.stores import StoreError
from navfilter.filters.errors import FilterError, quote

# Any other code is a complaint about the content, and 422.
STATUS = {
    "bad_json": 400,
    "bad_request": 400,
    "unauthorized": 401,
    "read_only": 403,
    "bad_host": 403,
    "bad_origin": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "timeout": 408,
    "model_conflict": 409,
    "seq_conflict": 409,
    "session_exists": 409,
    "trimmed": 410,
    "too_large": 413,
    "busy": 429,
    "too_many_sessions": 429,
    "too_many_targets": 429,
    "head_too_large": 431,
    "internal": 500,
    "damaged_log": 500,
    "commit_unknown": 503,
    "not_ready": 503,
    "store_unavailable": 503,
    "too_many_connections": 503,
    "write_conflict": 503,
    "quota_exceeded": 507,
    "storage_full": 507,
}


def error_text(error: FilterError | StoreError, epoch: Any = None, index: int | None = None) -> bytes:
    """The error as JSON. `epoch` is the one it answers, as sent, and `index` its place in a request."""
    metrics.ERRORS.labels(error.code).inc()
    seq = epoch.get("seq") if isinstance(epoch, dict) else None
    body = {
        "type": "error",
        "code": error.code,
        "message": error.message,
        "path": getattr(error, "path", None),
        "seq": seq if type(seq) is int else None,
    }
    if isinstance(epoch, dict) and isinstance(target := epoch.get("target"), str):
        body["target"] = target[:1024]
    return orjson.dumps(body if index is None else {**body, "index": index})


def error_response(error: FilterError | StoreError, epoch: Any = None) -> Response:
    """The error as an HTTP response, with the status of its code."""
    status = STATUS.get(error.code, 422)
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    if status == 503 or error.code == "busy":
        headers["Retry-After"] = "1"
    text = error_text(error, epoch, getattr(error, "index", None))
    return Response(text, status, headers, "application/json")


async def _refused(_: HTTPConnection, error: FilterError | StoreError) -> Response:
    return error_response(error)


async def _bad_parameter(_: HTTPConnection, error: RequestValidationError) -> Response:
    problem = error.errors()[0]
    name = str(problem["loc"][1])[:60] if len(problem["loc"]) > 1 else "the query"
    if problem["type"] == "extra_forbidden":
        return error_response(FilterError("unknown_key", f"this route has no parameter {quote(name)}", name))
    if problem["type"] == "missing":
        return error_response(FilterError("bad_parameter", f"the parameter {name} is required", name))
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return error_response(
        FilterError("bad_parameter", f"{name}: {reason}; got {quote(problem['input'])}", name)
    )


async def _no_route(connection: HTTPConnection, error: HTTPException) -> Response:
    path = quote(connection.scope["path"])
    if error.status_code != 405:
        code = "not_found" if error.status_code == 404 else "bad_request"
        return error_response(FilterError(code, f"{path}: {error.detail}; the routes are listed at /docs"))
    allowed = ", ".join(
        method
        for method in ("GET", "POST", "PUT", "PATCH", "DELETE")
        for scope in [{**connection.scope, "method": method}]
        if any(route.matches(scope)[0] is Match.FULL for route in connection.app.routes)
    )
    response = error_response(FilterError("method_not_allowed", f"{path} takes {allowed}"))
    response.headers["Allow"] = allowed
    return response


async def _left(*_: object) -> Response:
    return Response(status_code=499)  # for the metrics alone: nobody is there to read it


async def _crashed(*_: object) -> Response:
    return error_response(FilterError("internal", "the server has met a fault of its own, and has logged it"))


def install(app: FastAPI) -> None:
    """A socket that has not been accepted yet is refused with the same responses."""
    handlers: dict[type[Exception], Any] = {
        FilterError: _refused,
        StoreError: _refused,
        RequestValidationError: _bad_parameter,
        WebSocketRequestValidationError: _bad_parameter,
        HTTPException: _no_route,
        ClientDisconnect: _left,
        Exception: _crashed,
    }
    for kind, handler in handlers.items():
        app.add_exception_handler(kind, handler)
