"""Health, readiness, metrics, and what a key allows."""

from contextlib import suppress

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from navfilter.app.api import schemas
from navfilter.app.api.errors import error_text
from navfilter.app.api.exchange import JSON, caller_of, json_response, service_of
from navfilter.app.api.openapi import documented
from navfilter.app.metrics import exposition
from navfilter.app.stores import StoreError
from navfilter.filters import FilterError

router = APIRouter(tags=["status"])


@router.get("/healthz", **documented(response=schemas.Status))
async def health() -> Response:
    """The process is alive."""
    return json_response({"status": "alive"})


@router.get("/readyz", **documented(response=schemas.Status))
async def readiness(request: Request) -> Response:
    """The filter is compiled and the store takes epochs. Otherwise 503."""
    service = service_of(request)
    if not service.ready.is_set():
        raise FilterError("not_ready", "the filter is being loaded or, on the first start, is compiling")
    try:
        await service.check()
    except StoreError as error:
        return Response(error_text(error), 503, {"Retry-After": "1"}, JSON)
    return json_response({"status": "ready"})


@router.get("/metrics", **documented(response=None, gives=["text/plain"]))
async def metrics(request: Request) -> Response:
    """Counters and gauges, for Prometheus."""
    if not (service := service_of(request)).store.shared:  # a cluster may take seconds to answer
        with suppress(StoreError):
            await service.check()
    return Response(exposition(), media_type=CONTENT_TYPE_LATEST)


@router.get("/v1/access", **documented(response=schemas.Access))
async def access(request: Request) -> Response:
    """Whose key this is, and whether it can write."""
    return json_response(caller_of(request)._asdict())
