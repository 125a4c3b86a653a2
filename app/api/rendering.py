"""Estimates as the body of a reply, in the format that the query asks for. This runs in a worker."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

from navfilter.app.api.heavy import Reply
from navfilter.app.api.queries import Formatted
from navfilter.app.formats import writers
from navfilter.app.limits import covariances
from navfilter.app.settings import Settings
from navfilter.filters import Estimates, FilterError, Model

FILE_TYPES = [media for kind, media in writers.MEDIA_TYPES.items() if kind != "json"]


def _too_long(settings: Settings) -> FilterError:
    cure = "ask for less with `fields` or `format=csv`, or use `navfilter replay`"
    return settings.refusal("max_reply_bytes", f"the answer would be too long, so {cure}")


class _Bounded(io.BytesIO):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings

    def write(self, data: Any) -> int:
        if self.tell() + len(data) > self._settings.max_reply_bytes:
            raise _too_long(self._settings)
        return super().write(data)


def check_size(model: Model, count: int, settings: Settings) -> None:
    """Refuse, before filtering, epochs whose covariances alone would be too large."""
    if 8 * count * covariances(model) > settings.max_reply_bytes:
        finding = f"{count:,} epochs of {len(model.states)} states are too many, so use `navfilter replay`"
        raise settings.refusal("max_reply_bytes", finding)


def render(model: Model, estimates: Estimates, query: Formatted, settings: Settings) -> Reply:
    """The estimates as a file, refused once it passes `max_reply_bytes`."""
    run = writers.Run(model, [estimates], lambda: (estimates.summary, estimates.warnings), query.kept)
    writers.check(query.format, model)
    return render_runs([run], query, settings)


def render_runs(runs: Iterable[writers.Run], query: Formatted, settings: Settings) -> Reply:
    """One run, or one for each of several targets, as the body of a reply."""
    file = _Bounded(settings)
    writers.write_all(query.format, runs, file)
    return Reply(file.getbuffer(), writers.MEDIA_TYPES[query.format])
