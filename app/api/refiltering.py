"""Smoothed estimates, and files of estimates, which a worker makes by filtering stored epochs again."""

from collections.abc import Callable
from contextlib import ExitStack, aclosing
from typing import NamedTuple
from urllib.parse import urlencode

import numpy as np
import orjson
from fastapi import Request, Response

from navfilter.app.api.exchange import admission, service_of
from navfilter.app.api.heavy import Reply, respond
from navfilter.app.api.queries import Paging
from navfilter.app.api.rendering import check_size, render
from navfilter.app.formats import writers
from navfilter.app.sessions import Series
from navfilter.app.sessions.folding import usable
from navfilter.app.settings import Settings
from navfilter.filters import Epochs, Estimates, FilterError, Model, Track, replay
from navfilter.filters.tables.results import concat

_PAGE = 1000


class _Stretch(NamedTuple):
    """Epochs under one edition of the model."""

    model: Model
    chunks: list[bytes]


async def refiltered(request: Request, series: Series, query: Paging, target: str | None) -> Response:
    """Hand the epochs to a worker: all of them to smooth, otherwise those of the page."""
    settings, basis, until = service_of(request).settings, series.basis, series.seq
    writers.check(query.format, basis.first)
    with ExitStack() as place:
        place.enter_context(admission(request))
        filter = await series.restore(0 if query.smooth else min(query.after, until))
        stretches, edition, count, size = [_Stretch(filter.track.model, [])], filter.edition, 0, 0
        async with aclosing(series.lines(filter.seq, until)) as found:
            async for stored in found:
                if edition != (edition := stored.edition):
                    stretches.append(_Stretch(await basis.model(edition), []))
                stretches[-1].chunks.append(chunk := b",".join(stored.lines))
                count, size = count + len(stored.lines), size + len(chunk)
                if size > settings.max_body_bytes:
                    cure = "export it and use `navfilter replay`" if query.smooth else "give a `limit`"
                    raise settings.refusal("max_body_bytes", f"the session is too long, so {cure}")
                if not query.smooth and query.limit and count > query.limit:
                    break
        check_size(basis.first, count, settings)
        start = filter.track.snapshot() if filter.seq else None
        response = await respond(request, place, _page, start, stretches, query, target, settings)
    if query.format != "json":
        response.headers["Content-Disposition"] = f'attachment; filename="{basis.header.id}.{query.format}"'
    return response


def _estimates(start: bytes | None, stretches: list[_Stretch], smooth: bool) -> Estimates:
    """Smoothing does not reach back across a change of the model."""

    def run(epochs: Epochs) -> Estimates:
        if not smooth:
            return track.run(epochs)
        order = np.argsort(epochs.t, kind="stable")
        if start or parts:  # an epoch that came late may belong before the stretch
            order = order[~(epochs.t[order] < (np.nan if track.t is None else track.t))]
        smoothed = track.smooth(epochs[order]) if start or parts else replay(track.model, epochs, smooth=True)
        if stretch is not stretches[-1]:
            track.run(epochs)
        return smoothed

    parts: list[Estimates] = []
    track = Track.restore(stretches[0].model, start) if start else Track(stretches[0].model)
    for stretch in stretches:
        if stretch is not stretches[0]:
            track = track.with_model(stretch.model)
        if stretch.chunks:
            parts.append(_tolerantly(run, track, stretch.chunks))
    return concat(parts) if parts else track.run([])


def _tolerantly(run: Callable[[Epochs], Estimates], track: Track, chunks: list[bytes]) -> Estimates:
    try:
        return run(
            Epochs.concat([Epochs.from_dicts(track.model, orjson.loads(b"[%b]" % each)) for each in chunks])
        )
    except FilterError:
        return run(Epochs.from_dicts(track.model, usable(track, orjson.loads(b"[%b]" % b",".join(chunks)))))


def _page(
    start: bytes | None, stretches: list[_Stretch], query: Paging, target: str | None, settings: Settings
) -> Reply:
    estimates = _estimates(start, stretches, query.smooth)
    # Smoothing puts a late epoch in its place in time, while pages go by seq.
    order = estimates.seq.argsort()
    order = order[estimates.seq[order] > query.after]
    limit = query.limit or (_PAGE if query.format == "json" else len(order))
    following = int(estimates.seq[order[limit - 1]]) if len(order) > limit else None
    if query.format == "json":
        page = estimates[order[:limit]].to_dicts(query.kept)
        page = page if target is None else [{"target": target, **each} for each in page]
        return Reply(orjson.dumps({"estimates": page, "next": following}))
    reply = render(stretches[-1].model, estimates[np.sort(order[:limit])], query, settings)
    link = urlencode({**query.model_dump(exclude_defaults=True), "after": following})
    return reply._replace(headers={"Link": f'<?{link}>; rel="next"'}) if following else reply
