"""A replay as one HTML page that needs no server and no network. It draws with the console's own code."""

from __future__ import annotations

import base64
import gzip
import hashlib
import html
import io
import math
import random
import re
from pathlib import Path
from typing import Any

import orjson

from navfilter.app.console import STATIC
from navfilter.app.console.description import describe
from navfilter.filters import Model

_MOST_BYTES = 160e6  # of estimates as JSON; beyond this a browser is slow to open the page
_PIECE = 1024
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "([^"]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async function\*?|function\*?|class|const) (\w+))", re.MULTILINE)


def render(result: dict[str, Any], model: dict[str, Any]) -> str:
    """The page for `result`, as /v1/replay answers it, and the model's JSON form.

    `result` may have several targets, and `smoothed` if its estimates are.
    """
    answers = result.get("targets") or {None: result}
    stride = math.ceil(sum(_size(answer["estimates"]) for answer in answers.values()) / _MOST_BYTES)
    places: dict[Model, int] = {}
    runs, blocks = [], []
    for name, answer in answers.items():
        estimates, warnings = _thinned(answer["estimates"], stride), list(answer["warnings"])
        if stride > 1:
            warnings.append(f"This report plots one epoch in {stride:,}. The summary counts them all.")
        own = Model.parse(answer.get("fitted") or answer.get("model") or model)
        place = places.setdefault(own, len(places))
        runs.append({"name": name, "description": place, "summary": answer["summary"], "warnings": warnings})
        blocks.append(f'<script type="application/gzip" class="estimates">{_packed(estimates)}</script>\n')
    title, smoothed = model.get("name") or "Replay", bool(result.get("smoothed"))
    about = {"title": title, "smoothed": smoothed, "descriptions": list(map(describe, places)), "runs": runs}
    about_text = orjson.dumps(about).decode().replace("<", "\\u003c")
    vendor = STATIC / "vendor" / "uplot"
    style = _read(vendor / "uPlot.min.css") + _read(STATIC / "base.css") + _read(STATIC / "view" / "view.css")
    library = f"/* uPlot\n{_read(vendor / 'LICENSE')}*/\n{_read(vendor / 'uPlot.iife.min.js')}"
    script = f"{library}\n{_linked(STATIC / 'pages' / 'report.js')}"
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; "
        "base-uri 'none'; form-action 'none'"
    )
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(title)}{", smoothed" * smoothed} · navfilter report</title>
<style>{style}</style>
</head>
<body>
<main class="report"><noscript>This report needs JavaScript to draw its plots.</noscript></main>
<script type="application/json" id="about">{about_text}</script>
{"".join(blocks)}<script>{script}</script>
</body>
</html>
"""


def _size(estimates: list[Any]) -> float:
    """About how many bytes they are as JSON."""
    sample = estimates[:: max(len(estimates) // 50, 1)]
    return len(orjson.dumps(sample)) * len(estimates) / max(len(sample), 1)


def _thinned(estimates: list[Any], stride: int) -> list[Any]:
    """One estimate of every `stride`, the last, and all that report a movement."""
    if stride <= 1:
        return estimates
    # A regular choice could miss a beacon that is ranged in turn.
    chance, last = random.Random(0), len(estimates) - 1
    kept = {last, *(k + chance.randrange(stride) for k in range(0, last - stride + 1, stride))}
    return [
        estimate
        for k, estimate in enumerate(estimates)
        if k in kept or any(event["type"] == "moved" for event in estimate.get("events", ()))
    ]


def _packed(estimates: list[Any]) -> str:
    """A page of estimates, as the server would send it, in gzip and base64."""
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=2, mtime=0) as file:
        file.write(b'{"estimates":[')
        for start in range(0, len(estimates), _PIECE):
            file.write(b"," * (start > 0) + orjson.dumps(estimates[start : start + _PIECE])[1:-1])
        file.write(b"]}")
    return base64.b64encode(packed.getbuffer()).decode()


def _linked(entry: Path) -> str:
    """A module and those it imports as one script, each in a scope of its own.

    It knows only the forms that the console uses: `import { a, b } from "./x.js";`, and `export` before a
    declaration.
    """
    names: dict[Path, str] = {}
    scopes = []

    def link(path: Path) -> str:
        if path not in names:
            names[path] = f"module{len(names)}"
            source = _IMPORT.sub(
                lambda found: f"const {found[1]} = {link((path.parent / found[2]).resolve())};", _read(path)
            )
            exports = ", ".join(name for _, name in _EXPORT.findall(source))
            body = _EXPORT.sub(r"\1", source)
            scopes.append(f"const {names[path]} = (() => {{\n{body}return {{ {exports} }};\n}})();\n")
        return names[path]

    link(entry)
    return f'(() => {{\n"use strict";\n{"".join(scopes)}}})();\n'


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
