"""The console's files over HTTP. They hold no data, so they need no key."""

import functools
import hashlib
import re
from pathlib import Path
from urllib.parse import parse_qs

from fastapi import APIRouter, Request, Response

from navfilter.app.console import STATIC
from navfilter.filters.errors import FilterError, quote

router = APIRouter(include_in_schema=False)

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_TILES = re.compile(r"(https?://(?:\{s\}\.)?[a-z0-9.-]+(?::\d{1,5})?)/", re.IGNORECASE | re.ASCII)
# Stated here, since the system's own table calls a script plain text on some machines.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@functools.cache
def _files() -> dict[str, tuple[bytes, str, str]]:
    """Content, media type and entity tag, by name. A request never reaches the file system."""
    files = {}
    for path in filter(Path.is_file, STATIC.rglob("*")):
        content = path.read_bytes()
        tag = f'"{hashlib.sha256(content).hexdigest()[:20]}"'
        files[path.relative_to(STATIC).as_posix()] = content, _TYPES.get(path.suffix, "text/plain"), tag
    return files


def _tile_origin(request: Request) -> str | None:
    """The tile server that this browser's user has named, as a source in a policy."""
    url = parse_qs(request.cookies.get("navfilter_tiles", "")).get("url", [""])[0]
    found = _TILES.match(url)
    return found[1].replace("{s}", "*") if found else None


@router.api_route("/console/{name:path}", methods=["GET", "HEAD"])
async def console_file(request: Request, name: str) -> Response:
    if name not in _files():
        raise FilterError("not_found", f"the console has no file {quote(name)}")
    content, media_type, tag = _files()[name]
    policy = _POLICY
    if name == "index.html" and (origin := _tile_origin(request)):
        policy, tag = (
            policy.replace("img-src 'self'", f"img-src 'self' {origin}"),
            f'{tag[:-1]} {origin}"'.replace(" ", "@"),
        )
    headers = {
        "Content-Security-Policy": policy,
        "Referrer-Policy": "same-origin",
        "Cache-Control": "no-cache",  # always revalidated, so that an upgrade cannot mix two versions
        "ETag": tag,
    }
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, media_type=media_type, headers=headers)


@router.api_route("/", methods=["GET", "HEAD"])
async def console_page(request: Request) -> Response:
    return await console_file(request, "index.html")


@router.api_route("/docs", methods=["GET", "HEAD"])
async def reference_page(request: Request) -> Response:
    return await console_file(request, "reference.html")
