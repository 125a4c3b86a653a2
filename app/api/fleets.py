"""The routes of fleets, but for their sockets."""

import heapq
from contextlib import ExitStack
from typing import Annotated

import orjson
from fastapi import APIRouter, Query, Request, Response

from navfilter.app.api import common, schemas
from navfilter.app.api.exchange import (
    caller_of,
    joined,
    json_response,
    list_response,
    open_fleet,
    reserve,
    service_of,
)
from navfilter.app.api.openapi import documented
from navfilter.app.api.queries import Id, Listing, OfTarget, TargetAhead, TargetListing, TargetPaging, Trimmed
from navfilter.app.api.rendering import FILE_TYPES
from navfilter.app.limits import estimate_bytes
from navfilter.app.sessions import pace
from navfilter.filters import Model

router = APIRouter(prefix="/v1/fleets", tags=["fleets"])


async def _describe(request: Request, id: str, status: int = 200) -> Response:
    async with open_fleet(request, id) as fleet:
        response = common.description(fleet, fleet.seq, status, targets=len(fleet.targets))
    return common.located(response, f"{router.prefix}/{id}")


@router.post("", **documented(Model, schemas.Fleet, statuses=[201]))
async def create_fleet(request: Request) -> Response:
    """Start a fleet with a model. The server chooses its id."""
    return await _describe(request, *await common.create(request, service_of(request).fleets, None))


@router.get("", **documented(response=schemas.FleetPage))
async def list_fleets(request: Request, query: Annotated[Listing, Query()]) -> Response:
    """Your fleets, in order of id."""
    return await common.listing(request, service_of(request).fleets, query)


@router.put("/{id}", **documented(Model, schemas.Fleet, statuses=[200, 201]))
async def put_fleet(request: Request, id: Id) -> Response:
    """Start a fleet under an id of your own. Repeating it is harmless; another model is 409."""
    return await _describe(request, *await common.create(request, service_of(request).fleets, id))


@router.get("/{id}", **documented(response=schemas.Fleet))
async def get_fleet(request: Request, id: Id) -> Response:
    """The model, and how many epochs and targets there are."""
    return await _describe(request, id)


@router.patch("/{id}", **documented(schemas.Patch, schemas.Fleet))
async def patch_fleet(request: Request, id: Id) -> Response:
    """Change beacons, zones or noise values from each target's next epoch on."""
    await common.patch(request, service_of(request).fleets, id)
    return await _describe(request, id)


@router.delete("/{id}", **documented(response=None, statuses=[204]))
async def delete_fleet(request: Request, id: Id) -> Response:
    """Delete a fleet, with all its targets and their epochs."""
    await service_of(request).fleets.delete(caller_of(request).owner, id)
    return Response(status_code=204)


@router.post("/{id}/epochs", **documented(list[schemas.TargetEpoch], schemas.TargetEstimates))
async def post_fleet_epochs(request: Request, id: Id, query: Annotated[Trimmed, Query()]) -> Response:
    """Add an array of epochs, of any targets, all or none. The answer leaves once they are on disk."""
    async with open_fleet(request, id) as fleet:
        return await common.post_epochs(request, fleet, query.kept)


@router.get("/{id}/targets", **documented(response=schemas.TargetPage))
async def list_targets(request: Request, id: Id, query: Annotated[TargetListing, Query()]) -> Response:
    """The targets in order of name, each with its latest estimate."""
    async with open_fleet(request, id) as fleet:
        names = heapq.nsmallest(query.limit + 1, (name for name in fleet.targets if name > query.after))
        room = min(common.PAGE_BYTES, service_of(request).settings.max_reply_bytes)
        with ExitStack() as place:
            place.enter_context(
                await reserve(request, min(room, len(names) * estimate_bytes(fleet.model, 8)))
            )
            entries = []
            for target in [fleet.targets[name] for name in names[: query.limit]]:
                run = await fleet.latest(target)
                latest = run and orjson.Fragment(target.frames(run, query.kept)[0])
                seq = run.seq if run else target.seq
                entries.append(
                    orjson.dumps(
                        {"target": target.name, "seq": seq, "seen": target.seen / 1e9, "latest": latest}
                    )
                )
                await pace()
                if (room := room - len(entries[-1])) <= 0:
                    break
            following = names[len(entries) - 1] if len(entries) < len(names) else None
            return list_response("targets", await joined(entries), place, next=following)


@router.get("/{id}/estimates", **documented(response=schemas.TargetEstimatePage, gives=FILE_TYPES))
async def get_target_estimates(request: Request, id: Id, query: Annotated[TargetPaging, Query()]) -> Response:
    """One target's estimates after a seq, as for a session."""
    async with open_fleet(request, id) as fleet:
        return await common.estimates(request, fleet.target(query.target), query, query.target)


@router.get("/{id}/prediction", **documented(response=schemas.TargetEstimate))
async def get_target_prediction(request: Request, id: Id, query: Annotated[TargetAhead, Query()]) -> Response:
    """One target's estimate at a later time. It changes nothing."""
    async with open_fleet(request, id) as fleet:
        estimate = await common.prediction(fleet, fleet.target(query.target), query)
    return json_response({"target": query.target, **estimate})


@router.get("/{id}/summary", **documented())
async def get_target_summary(request: Request, id: Id, query: Annotated[OfTarget, Query()]) -> Response:
    """One target's summary, as for a session."""
    async with open_fleet(request, id) as fleet:
        filter = await fleet.target(query.target).current()
    return json_response(await common.summary(filter.track, filter.seq))


@router.get("/{id}/export", **documented(response=None, gives=[common.JSON_LINES]))
async def export_target(request: Request, id: Id, query: Annotated[OfTarget, Query()]) -> Response:
    """One target's model and epochs, which can be imported as a session."""
    async with open_fleet(request, id) as fleet:
        return common.export(fleet, fleet.target(query.target))
