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
_LONG = 4 * _PIECE
# The largest epoch has four or five matrices of 256 by 256. Brackets, strings and escapes cost the most to parse.
_MOST_VALUES = 500_000
_MOST_MARKS = 100_000
_NOT_MARKS = bytes(set(range(256)) - set(b'[{"\\,'))
_MISSES = 32
_BETWEEN_OBJECTS = re.compile(rb"\}\s*(,)\s*\{")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf)", re.IGNORECASE)
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"')
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\\'))


def decode(data: bytes, settings: Settings) -> Any:
    """The JSON document, or an error that says where it is malformed."""
    try:
        return _loads(data.removeprefix(codecs.BOM_UTF8), settings)
    except orjson.JSONDecodeError as error:
        raise _malformed(data, error) from None


def decode_one(data: bytes, settings: Settings) -> Any:
    """As `decode`, for one epoch or model, in the serving process: what would take long to parse is refused."""
    if len(data) > _LONG:
        _check_long(data)
    return decode(data, settings)


def decode_in_pieces(data: bytes, settings: Settings) -> Iterator[Any]:
    """The document; or, for a long array of objects, lists that join to form it. Some may be empty.

    A comma is known to be at the top level once the text before it decodes as an array.
    """
    data = data.removeprefix(codecs.BOM_UTF8)
    opening, start, length, misses = b"", 0, _PIECE, 0
    while True:
        cut = _BETWEEN_OBJECTS.search(data, start + length, start + length + _PIECE)
        if cut is None and start + length + _PIECE < len(data):  # one long item
            length += _PIECE
            yield []
            continue
        piece = opening + (data[start : cut.start(1)] + b"]" if cut else data[start:])
        if len(piece) > _LONG:
            _check_long(piece)
        try:
            document = _loads(piece, settings)
        except orjson.JSONDecodeError as error:
            if cut is None or error.pos < len(error.doc) - 2:
                raise _malformed(data, error, start - len(opening)) from None
            # The cut was inside an item. Try the next few, and then ever further on.
            document, length, misses = [], cut.end() - start if misses < _MISSES else 2 * length, misses + 1
        else:
            if cut is None:
                yield document
                return
            opening, start, length, misses = b"[", cut.end(1), _PIECE, 0
        yield document


def _check_long(data: bytes) -> None:
    marks = data.translate(None, _NOT_MARKS)
    values = marks.count(b",")
    if values > _MOST_VALUES or len(marks) - values > _MOST_MARKS:
        finding = f"{len(data):,} bytes of JSON hold more values than one epoch or model can"
        raise FilterError("too_large", f"{finding}; several epochs go in an array of objects")


def _loads(data: bytes, settings: Settings) -> Any:
    try:
        document = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        if "depth" not in error.msg and "recursion" not in error.msg:
            raise
    else:
        if not _deeper(data, settings.max_depth):
            return document
    raise settings.refusal("max_depth", "the JSON is nested too deeply", "too_deep")


def _malformed(data: bytes, error: orjson.JSONDecodeError, start: int = 0) -> FilterError:
    """`error` is about the text from byte `start` of `data` on."""
    line, column = error.lineno + data.count(b"\n", 0, start), error.colno
    if error.lineno == 1:
        column += len(data[data.rfind(b"\n", 0, start) + 1 : start].decode(errors="ignore"))
    where = f"line {line}, column {column}"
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
