"""The one exception that the library raises for input it cannot use."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence

from pydantic import ValidationError


class FilterError(ValueError):
    """Input was refused, and nothing has changed.

    `code` is a stable word for programs and `message` a sentence for people. `path` names the key at
    fault, such as `ranges.D`. `index` is the position of the epoch at fault within a batch.
    """

    def __init__(self, code: str, message: str, path: str | None = None, index: int | None = None) -> None:
        super().__init__(code, message, path, index)
        self.code = code
        self.message = message
        self.path = path
        self.index = index

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


def quote(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, list | tuple | dict):
        return f"{'an object' if isinstance(value, dict) else 'a list'} of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge integer"
    text = "null" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def choices(given: object, known: Iterable[str]) -> str:
    """The end of a message about a wrong name: the nearest right one, and the list."""
    names = list(known)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    near = difflib.get_close_matches(str(given)[:60], names, n=1)
    return (f"did you mean {near[0]!r}? Known: " if near else "known: ") + (listed or "none")


def _keys(location: Sequence[int | str], document: object, hidden: Sequence[str]) -> list[str]:
    """The keys that lead to a fault. Pydantic also puts in the tag of each union on the way, which is no key."""
    keys, tagged = [], None
    for key in location:
        if isinstance(document, Mapping) and document.get("type") == key and tagged is not document:
            tagged = document
        elif isinstance(document, Mapping) and key in document:
            keys.append(str(key)[:60])
            document = document[key]
        elif key not in ("<list>", "<number>", "<matrix>", "[key]", *hidden):
            keys.append(str(key)[:60])
            inside = isinstance(document, list) and isinstance(key, int) and key < len(document)
            document = document[key] if inside else None  # type: ignore[index]
    return keys


def explain(
    error: ValidationError, code: str, hidden: Sequence[str] = (), document: object = None
) -> FilterError:
    """Pydantic's first complaint about a document, as a FilterError. `hidden` are further union tags."""
    problems = error.errors(include_url=False)
    problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    keys = _keys(problem["loc"], document, hidden)
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, FilterError):
        return FilterError(cause.code, cause.message, ".".join([*keys, cause.path] if cause.path else keys))
    path = ".".join(keys) or None
    if problem["type"] == "extra_forbidden":
        return FilterError("unknown_key", f"unknown key {quote(keys[-1])}", path)
    if problem["type"] == "missing":
        return FilterError(code, f"{quote(keys[-1])} is required", path)
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "should", 1)[:300]
    return FilterError(code, f"{reason}; got {quote(problem['input'])}", path)
