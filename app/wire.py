"""JSON as it arrives from clients: strict, and of bounded depth."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from typing import Any

import orjson

from navfilter.app.settings import Settings
from navfilter.filters.errors import FilterError

_PIECE = 1 << 17  # about a millisecond of decoding
_BETWEEN_OBJECTS = re.compile(rb"\}\s*(,)\s*\{")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf)", re.IGNORECASE)
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"')
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\\'))


def decode(data: bytes, settings: Settings) -> Any:
    """The JSON document, or an error that says where it is malformed."""
    try:
        document = orjson.loads(data.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        if "depth" not in error.msg and "recursion" not in error.msg:
            raise _malformed(data, error) from None
    else:
        if not _deeper(data, settings.max_depth):
            return document
    raise settings.refusal("max_depth", "the JSON is nested too deeply", "too_deep")


def decode_in_pieces(data: bytes, settings: Settings) -> Iterator[Any]:
    """The document; or, for a long array of objects, lists that join to form it.

    A comma is known to be at the top level once the text before it decodes as an array.
    """
    opening, start = b"", 0
    try:
        while cut := _BETWEEN_OBJECTS.search(data, start + _PIECE):
            yield decode(opening + data[start : cut.start(1)] + b"]", settings)
            opening, start = b"[", cut.end(1)
    except FilterError:
        pass
    try:
        yield decode(opening + data[start:], settings)
    except FilterError:
        if start:
            decode(data, settings)  # fails too, and counts lines and columns from the true start
        raise


def _malformed(data: bytes, error: orjson.JSONDecodeError) -> FilterError:
    where = f"line {error.lineno}, column {error.colno}"
    if not data.strip():
        return FilterError("bad_json", "nothing was sent; expected JSON")
    if "infinity" in error.msg or _NOT_FINITE.match(error.doc, error.pos):
        found = re.split(r"[\s,\]}]", error.doc[error.pos : error.pos + 20])[0]
        return FilterError("bad_json", f"{found} at {where} is not a finite number; a missing value is null")
    return FilterError("bad_json", f"not valid JSON at {where}: {error.msg}")


def _deeper(data: bytes, limit: int) -> bool:
    """Whether valid JSON is nested more than `limit` deep, without walking it in Python."""
    skeleton = data.translate(_AS_BRACKETS, _NOT_STRUCTURE)
    if len(skeleton) <= 2 * limit:
        return False
    skeleton = skeleton.replace(b'""', b"")
    if b'"' in skeleton:  # some string holds a bracket or an escape
        skeleton = _STRING.sub(b"", data).translate(_AS_BRACKETS, _NOT_STRUCTURE)
    for _ in range(limit):
        skeleton = skeleton.replace(b"[]", b"")
        if not skeleton:
            return False
    return True
