"""Models and other documents, as JSON or TOML."""

from __future__ import annotations

import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import orjson

from navfilter.app.formats.source import Source
from navfilter.filters.errors import FilterError, quote

if TYPE_CHECKING:
    from navfilter.filters import Model

_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
_COMMENT = re.compile(_STRING + r"|(?://|#)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)")
_LAST_COMMA = re.compile(_STRING + r"|,(?=\s*[]}])")
_JSON_START = re.compile(r'\{|\[\s*+(?:[\[{\]\d-]|"[^"\n]*"\s*,)')


def _blank(pattern: re.Pattern[str], text: str) -> str:
    """Blank out what matches, outside strings, keeping every line and column in place."""
    return pattern.sub(lambda match: match[1] or re.sub(".", " ", match[0]), text)


class _RepeatedKey(Exception):
    pass


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        last = {key: place for place, (key, _) in enumerate(pairs)}
        raise _RepeatedKey(next(key for place, (key, _) in enumerate(pairs) if last[key] != place))
    return found


# Made once, since JSON Lines call it for each line.
_decode = json.JSONDecoder(object_pairs_hook=_unique).decode


def parse_json(text: str, source: Source, line: int = 1) -> Any:
    """JSON as people type it: comments and last commas pass, a repeated key does not. It starts at `line`."""
    try:
        try:
            return _decode(text)
        except json.JSONDecodeError:
            return _decode(_blank(_LAST_COMMA, _blank(_COMMENT, text.replace("\xa0", " "))))
    except _RepeatedKey as error:
        message = f"the key {quote(error.args[0])} is given twice; keep one"
        raise source.fault(message, line if line > 1 else None) from None
    except json.JSONDecodeError as error:
        cure = '; use straight double quotes (")' if text[error.pos : error.pos + 1] in tuple("'“”„") else ""
        message = f"not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}{cure}"
        raise source.fault(message, line + error.lineno - 1) from None
    except (RecursionError, ValueError):
        raise source.fault("the JSON is nested too deeply, or a number is too long", line) from None


def read_document(file: Source | Path) -> Any:
    """The content of a JSON or TOML file, in any encoding."""
    source = Source.of(file)
    text = unicodedata.normalize("NFC", source.text())
    start = _blank(_COMMENT, text[: 1 << 16]).lstrip()
    if not start:
        raise source.fault("the file is empty")
    suffix = Path(source.name).suffix.lower()
    if suffix == ".json" or (suffix != ".toml" and _JSON_START.match(start)):
        return parse_json(text, source)
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        kind = "not valid TOML" if suffix == ".toml" else "expected JSON or TOML"
        raise source.fault(f"{kind}: {error}") from None


def read_model(file: Source | Path) -> Model:
    """The model in a JSON or TOML file."""
    from navfilter.filters import Model

    source = Source.of(file)
    document = read_document(source)
    try:
        return Model.parse(document)
    except FilterError as error:
        raise source.fault(str(error), code=error.code) from None


def dump_document(document: Any, toml: bool = False) -> bytes:
    """TOML or indented JSON, for people to read and edit."""
    if toml:
        import tomli_w

        try:
            return tomli_w.dumps(document).encode()
        except TypeError:
            raise FilterError("bad_option", "TOML cannot hold a null; write a .json file") from None
    text = orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY)
    joined = re.sub(rb"\[\n([-+\d.e,\s]+)\]", lambda match: b"[" + b" ".join(match[1].split()) + b"]", text)
    return joined + b"\n"
