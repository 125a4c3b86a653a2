"""The web console and the API reference: static files, with no build step.

static/pages/   what each address shows; these talk to the server
static/view/    the plots and tables of one run, shared with `report`
static/lib/     elements, numbers, requests
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

STATIC = Path(__file__).with_name("static")


def mount(app: FastAPI) -> None:
    """Serve the console at /, the API reference at /docs, and their files under /console."""
    from navfilter.app.console.routes import router  # here, so that writing a report does not load the server

    app.include_router(router)
