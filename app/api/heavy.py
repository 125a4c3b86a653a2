"""Routes whose work is done in a worker process, under the limits on heavy jobs.

The function that a route names must be at module level. It returns a `Reply`, or anything that is JSON.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import orjson
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from navfilter.app import wire
from navfilter.app.api.exchange import JSON, Chunks, admission, caller_of, read_body, reserve, service_of
from navfilter.app.formats.source import Limits, Source
from navfilter.app.jobs import Admit
from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError, choices, quote

T = TypeVar("T")

_CHUNK = 1 << 18


class Reply(NamedTuple):
    body: bytes | memoryview
    media_type: str = JSON
    headers: Mapping[str, str] = {}


@dataclass(frozen=True)
class Upload:
    """A request's body, as the worker receives it."""

    content_type: str
    chunks: list[bytes]
    settings: Settings

    @property
    def is_form(self) -> bool:
        """Whether the body is a multipart form."""
        return self.content_type.lower().startswith("multipart/form-data")

    def document(self) -> Any:
        """The body as JSON."""
        return wire.decode(b"".join(self.chunks), self.settings)

    def form(self, allowed: Collection[str], repeated: Collection[str] = ()) -> dict[str, Source]:
        """Each part of a multipart body, whether it was sent as a file or as text.

        A part that may be `repeated` has a key such as `file.3` from its second time on.
        """
        from python_multipart.multipart import FormParser, parse_options_header

        limits = Limits(self.settings.max_xlsx_bytes, self.settings.max_xlsx_cells)
        parts: dict[str, Source] = {}

        def add(field: bytes | None, file: bytes | None, content: bytes) -> None:
            name = (field or b"").decode(errors="replace")
            if name not in allowed:
                raise FilterError(
                    "unknown_key", f"unknown part {quote(name)}; {choices(name, allowed)}", name[:60]
                )
            if name in parts and (name not in repeated or len(parts) > 100):
                raise FilterError("bad_request", f"the form has two parts named {quote(name)}", name)
            key = f"{name}.{len(parts)}" if name in parts else name
            parts[key] = Source((file or b"").decode(errors="replace")[-100:] or name, content, limits)

        def add_file(file: Any) -> None:
            add(file.field_name, file.file_name, file.file_object.getvalue())

        ended = []
        try:
            parser = FormParser(
                "multipart/form-data",
                on_field=lambda field: add(field.field_name, None, field.value or b""),
                on_file=add_file,
                on_end=lambda: ended.append(True),
                boundary=parse_options_header(self.content_type)[1].get(b"boundary"),
                config={"MAX_MEMORY_FILE_SIZE": self.settings.max_body_bytes},
            )
            for chunk in self.chunks:
                parser.write(chunk)
        except FilterError:
            raise
        except ValueError as error:
            raise FilterError("bad_request", f"the multipart body is malformed: {str(error)[:200]}") from None
        if not ended:
            raise FilterError("bad_request", "the multipart body stops before its last boundary")
        return parts


async def run_json(request: Request, function: Callable[[Any], object]) -> Response:
    """Answer with `function` of the JSON body."""
    return await run_upload(request, partial(_of_document, function))


async def run_upload(request: Request, function: Callable[[Upload], object]) -> Response:
    """Answer with `function` of the body, of whatever type."""
    service = service_of(request)
    with ExitStack() as place:
        place.enter_context(admission(request))
        chunks = await read_body(request, "max_body_bytes")
        upload = Upload(request.headers.get("content-type", ""), chunks, service.settings)
        return await respond(request, place, function, upload)


async def respond(
    request: Request, place: ExitStack, function: Callable[..., object], *arguments: Any
) -> Response:
    """Answer with `function(*arguments)`. `place` holds the admission, and passes to the response."""

    async def admit(opening: tuple[str, dict[str, str], int]) -> None:
        place.enter_context(await reserve(request, opening[2]))

    settings = service_of(request).settings
    (media_type, headers, _), *chunks = await _run_job(
        request, admit, _in_chunks, settings, function, *arguments
    )
    response = Chunks(chunks, media_type, place.pop_all())
    response.headers.update(headers)
    return response


async def _run_job(
    request: Request, admit: Admit, function: Callable[..., Iterable[T]], *arguments: Any
) -> list[T]:
    """Run a job, and stop it if the client leaves."""

    async def departure() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    job = asyncio.create_task(
        service_of(request).jobs.run(caller_of(request).owner, function, *arguments, admit=admit)
    )
    left = asyncio.create_task(departure())
    try:
        await asyncio.wait([job, left], return_when=asyncio.FIRST_COMPLETED)
    finally:
        left.cancel()
        job.cancel()
    await asyncio.wait([job])
    if job.cancelled():
        raise ClientDisconnect
    return job.result()


def _of_document(function: Callable[[Any], object], upload: Upload) -> object:
    return function(upload.document())


def _as_list(value: Any) -> Any:
    """orjson takes only contiguous arrays by itself."""
    return value.tolist()


def _in_chunks(settings: Settings, function: Callable[..., object], *arguments: Any) -> Iterator[Any]:
    reply = function(*arguments)
    if not isinstance(reply, Reply):
        reply = Reply(orjson.dumps(reply, _as_list, orjson.OPT_SERIALIZE_NUMPY))
    if len(reply.body) > settings.max_reply_bytes:
        raise settings.refusal("max_reply_bytes", f"the answer would have {len(reply.body):,} bytes")
    yield reply.media_type, dict(reply.headers), len(reply.body)
    for start in range(0, len(reply.body), _CHUNK):
        yield bytes(reply.body[start : start + _CHUNK])
