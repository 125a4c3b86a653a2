"""Routes and sockets. They decode, call the session layer or a heavy job, and encode."""

from navfilter.app.api import (
    adjustment,
    analysis,
    examples,
    fleets,
    model,
    replay,
    sessions,
    sockets,
    status,
)

ROUTERS = [
    sessions.router,
    fleets.router,
    sockets.router,
    replay.router,
    model.router,
    analysis.router,
    adjustment.router,
    examples.router,
    status.router,
]
