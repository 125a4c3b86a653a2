"""What filters the epochs of `navfilter feed`: a server's session or fleet, or this process."""

from __future__ import annotations

import itertools
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from navfilter.app.cli.compiling import compile_filter
from navfilter.app.cli.feed_input import Input
from navfilter.app.cli.terminal import tell, warn
from navfilter.app.formats.batches import Numbered
from navfilter.filters.errors import FilterError, quote
from navfilter.filters.matrices import seconds

if TYPE_CHECKING:
    from navfilter.filters import Track

Json = dict[str, Any]

UNNAMED = "track"  # the target of data that names none
MOST_TRACKS = 10_000
_YEAR = 365 * 86400.0


class Local:
    """A filter for each target, in this process. Beyond `MOST_TRACKS`, the longest silent is forgotten."""

    name = UNNAMED

    def __init__(self, source: Input) -> None:
        self._source = source
        compile_filter(source.model())

    def replies(self, speed: float, lines: deque[int]) -> Iterator[Json]:
        """A reply to each epoch, as a server's would be. Each epoch's line is added to `lines` first."""
        from navfilter.filters import Track

        tracks: dict[str | None, Track] = {}
        for epoch in _paced(self._source.epochs(lambda _: None), speed, lines, {}):
            name = epoch.get("target")
            track = tracks[name] = tracks.pop(name) if name in tracks else Track(self._source.model())
            if len(tracks) > MOST_TRACKS:
                del tracks[next(iter(tracks))]
            try:
                estimate = track.step(_without_target(epoch))
            except FilterError as error:
                yield {"type": "error", "code": error.code, "message": error.message, "path": error.path}
            else:
                yield estimate if name is None else {"type": "estimate", "target": name, **estimate}


class Remote:
    """A session, or a fleet. Unless one is named, data with several targets, or live data with names, gets a fleet."""

    def __init__(
        self,
        source: Input,
        url: str,
        key: str | None,
        session: str | None,
        fleet: str | None,
        fields: list[str] | None,
    ) -> None:
        from navfilter.app.client import Client, ServiceError
        from navfilter.filters import Model

        self._source, self._url, self._fields = source, url, fields
        self._client = Client(url, key=key, retry_for=_YEAR if source.is_link else 30.0)
        self._session, self._fleet = session, fleet
        self._reached: dict[str, tuple[int, float]] = {}  # by target: its last seq and time
        self.name = UNNAMED
        if source.lacks_model and (id := fleet or session):  # one that exists keeps its own
            with suppress(ServiceError):
                source.use(Model.parse((self._client.get_fleet if fleet else self._client.get)(id)["model"]))

    def replies(self, speed: float, lines: deque[int]) -> Iterator[Json]:
        """The server's reply to each epoch. Each epoch's line is added to `lines` first."""
        source, is_fleet = self._source, self._fleet is not None
        epochs = source.epochs(self._latest)
        if not (self._session or self._fleet) and source.live:
            first = list(itertools.islice(epochs, 1))
            epochs, is_fleet = itertools.chain(first, epochs), any("target" in epoch for _, epoch in first)
        if (names := source.targets()) is not None and self._fleet is None:
            is_fleet = len(names) > 1
            if is_fleet and self._session:
                message = f"there are {len(names):,} targets, and a session has one; give --fleet, or --only"
                raise FilterError("several_targets", message)
        id = self._open_fleet() if is_fleet else self._open_session()
        epochs = (
            ((line, {"target": UNNAMED, **e}) for line, e in epochs) if is_fleet else _of_one_target(epochs)
        )
        if not source.live and self._reached:
            epochs = _resumed(epochs, self._reached)
        with (self._client.stream_fleet if is_fleet else self._client.stream)(
            id, fields=self._fields
        ) as stream:
            yield from stream.pipeline(_paced(epochs, speed, lines, self._reached))

    def _latest(self, target: str) -> float | None:
        reached = self._reached.get((target or UNNAMED) if self._fleet else "")
        return reached[1] if reached else None

    def _open_session(self) -> str:
        found = self._client.create(self._source.model().to_dict(), id=self._session)
        self.name = str(found["id"])
        tell(f"Feeding session {self.name} at {self._url}")
        if found["seq"]:
            self._reached[""] = found["seq"], self._client.get(self.name)["latest"]["t"]
        return self.name

    def _open_fleet(self) -> str:
        found = self._client.create_fleet(self._source.model().to_dict(), id=self._fleet)
        tell(f"Feeding fleet {found['id']} at {self._url}")
        for entry in self._client.targets(found["id"], fields=[]) if found["seq"] else ():
            self._reached[entry["target"]] = entry["seq"], entry["latest"]["t"]
        return str(found["id"])


def _without_target(epoch: Json) -> Json:
    return {key: value for key, value in epoch.items() if key != "target"} if "target" in epoch else epoch


def _of_one_target(epochs: Iterable[Numbered]) -> Iterator[Numbered]:
    """The epochs of the first target that is named, and those that name none."""
    followed, warned = None, False
    for line, epoch in epochs:
        followed = followed or epoch.get("target")
        if epoch.get("target", followed) == followed:
            yield line, _without_target(epoch)
        elif not warned:
            warned = True
            others = f"{quote(epoch['target'])} and any others are left out"
            warn(
                f"a session has one target, {quote(followed)}, so {others}; give --fleet, or choose with --only"
            )


def _resumed(epochs: Iterable[Numbered], reached: Mapping[str, tuple[int, float]]) -> Iterator[Numbered]:
    """A target whose data starts after its latest time follows on. Any other is the same data again,
    so it is numbered from 1, and the server knows the epochs that it has."""
    again: dict[str, bool] = {}
    counts = Counter[str]()
    for line, epoch in epochs:
        name = epoch.get("target", "")
        if name not in again:
            again[name] = name in reached and seconds(epoch["t"], "t") <= reached[name][1]
        counts[name] += 1
        yield line, {"seq": counts[name], **epoch} if again[name] else epoch


def _paced(
    epochs: Iterable[Numbered], speed: float, lines: deque[int], reached: Mapping[str, tuple[int, float]]
) -> Iterator[Json]:
    """Each epoch when it is due, with its line added to `lines`. Those that the server has go at once."""
    start: tuple[float, float] | None = None
    for line, epoch in epochs:
        seq = epoch.get("seq")
        if speed and not (isinstance(seq, int) and seq <= reached.get(epoch.get("target", ""), (0, 0))[0]):
            with suppress(FilterError):  # the filter says what is wrong with such a time
                t = seconds(epoch.get("t"), "t")
                start = start or (t, time.monotonic())
                time.sleep(min(max(start[1] + (t - start[0]) / speed - time.monotonic(), 0), 1e9))
        lines.append(line)
        yield epoch
