"""Reference prisms: points that stand still, so that whatever they seem to do is an error that all share.

The air changes the scale of every distance, and the instrument's pillar turns every bearing. Both are read off
the references, interpolated in time, and taken out of the other prisms' readings.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from navfilter.app.formats.batches import Batch, Floats, Objects
from navfilter.app.formats.notes import Notes
from navfilter.filters.errors import FilterError, choices, quote

if TYPE_CHECKING:
    from navfilter.filters import Model

Key = tuple[str, str]  # "distance" or "bearing", and the station; "" is that of a plain distance


class _Series(NamedTuple):
    """A shared error as one reference shows it: the logarithm of the scale, or degrees."""

    name: str
    t: Floats
    error: Floats
    weight: float


def _readings(epoch: dict[str, Any]) -> Iterator[tuple[Key, dict[str, Any], str]]:
    """Each reading of a checked epoch that can be corrected, as the object and the key that hold its number."""
    sightings: list[tuple[str, Any, tuple[str, ...]]] = [("", epoch, ("distance",))]
    sightings += [
        (name, each, ("distance", "bearing")) for name, each in (epoch.get("polar") or {}).items() if each
    ]
    for station, holder, parts in sightings:
        for part in parts:
            inner, key = (holder[part], "value") if isinstance(holder.get(part), dict) else (holder, part)
            if inner.get(key) is not None and (part == "bearing" or inner[key] > 0):
                yield (part, station), inner, key


def _shared(series: Sequence[_Series], t: Floats) -> Floats:
    """The weighted mean of the references that were being read at each time, or else of all."""
    errors = np.array([np.interp(t, each.t, each.error) for each in series])
    spans = [(each.t[0], each.t[-1], np.median(np.diff(each.t)) if len(each.t) > 1 else 0) for each in series]
    current = np.array([(first - step <= t) & (t <= last + step) for first, last, step in spans])
    weights = np.array([[each.weight] for each in series]) * (current | ~current.any(axis=0))
    return np.asarray((weights * errors).sum(axis=0) / weights.sum(axis=0))


def _errors(epochs: dict[str, list[dict[str, Any]]], times: dict[str, Floats]) -> dict[Key, list[_Series]]:
    """Errors count from the first reading of any reference. One that begins later is tied to those before it."""
    found: dict[Key, list[_Series]] = {}
    for name in sorted(epochs, key=lambda name: times[name][0]):
        rows: dict[Key, list[tuple[float, float]]] = {}
        for t, epoch in zip(times[name].tolist(), epochs[name], strict=True):
            for key, holder, place in _readings(epoch):
                rows.setdefault(key, []).append((t, holder[place]))
        for key, pairs in rows.items():
            t, values = np.array(pairs, dtype=float).T
            # A bearing may have been read in either face. A longer line shows the scale better.
            error = (
                np.log(values / values[0]) if key[0] == "distance" else (values - values[0] + 90) % 180 - 90
            )
            earlier = found.setdefault(key, [])
            error += _shared(earlier, t[:1]) if earlier else 0
            earlier.append(_Series(name, t, error, values[0] ** 2 if key[0] == "distance" else 1.0))
    return found


def corrected(found: dict[str, Batch], names: Sequence[str], model: Model, notes: Notes) -> dict[str, Batch]:
    """Each target's epochs, which have been checked, less the errors that the references `names` show.

    A reference is corrected by the others, which checks it. A lone one is left out.
    """
    for name in names:
        if name not in found:
            raise FilterError(
                "bad_option", f"--reference: there is no target {quote(name)}; {choices(name, found)}"
            )
    batches = {name: batch.joined(distinct=True) for name, batch in found.items()}
    epochs = {name: copy.deepcopy(batch.to_dicts(model)) for name, batch in batches.items()}
    errors = _errors({name: epochs[name] for name in names}, {name: batches[name].t for name in names})
    if not errors or set(found) == {names[0]}:
        raise FilterError(
            "bad_option", "--reference needs distance or polar readings of it, and of another target"
        )
    # The distances are brought back to the air of the first reference reading, so only that weather still applies.
    first = min(names, key=lambda name: batches[name].t[0])
    weather = next((epoch["weather"] for epoch in epochs[first] if epoch.get("weather")), None)
    result: dict[str, Batch] = {}
    for name, batch in batches.items():
        others = {key: [each for each in series if each.name != name] for key, series in errors.items()}
        shared = {key: _shared(series, batch.t).tolist() for key, series in others.items() if series}
        if not shared:
            notes.remark(
                f"the only reference, {quote(name)}, has no other to check it, and gets no estimates"
            )
            continue
        for k, epoch in enumerate(epochs[name]):
            for key, holder, place in _readings(epoch):
                if key not in shared:
                    notes.remark(f"no other reference has a {key[0]} to correct that of {quote(name)}")
                elif key[0] == "distance":
                    holder[place] *= float(np.exp(-shared[key][k]))
                else:
                    holder[place] -= shared[key][k]
            if weather:
                epoch["weather"] = None if k else weather
        result[name] = Objects(epochs[name], batch.lines, batch.t)
    return result
