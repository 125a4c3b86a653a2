"""All that one form of the filter remembers between epochs, packed as bytes that are never changed.

The bytes are one record, whose layout depends on the model's sizes, and then a tally for each observation id.
To make a track remember something more, add a field to `layout`. Snapshots store the fields by name, and one that
an older snapshot lacks keeps the value that a new track has.
"""

from __future__ import annotations

import functools
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.epoch.navigation import ODOMETER
from navfilter.filters.forms.base import STANDING
from navfilter.filters.matrices import Array
from navfilter.filters.motion import reckoning
from navfilter.filters.noise import setup
from navfilter.filters.runtime.plan import Plan
from navfilter.filters.smoothing.trace import trace_fields
from navfilter.filters.tables.decode import Decoder
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tracking.doubt import MAX_CONTESTED, rival_fields
from navfilter.filters.tracking.monitoring import movement_fields
from navfilter.filters.tracking.phases import PHASE
from navfilter.filters.tracking.tallies import HEARING, TALLY
from navfilter.filters.tracking.track import HEAD
from navfilter.filters.tracking.zones import MEMBERSHIP

MAX_IDS = 2048  # observation ids that are tallied apart; any more share one row
OTHERS = "others"
_TIME = struct.Struct("d").unpack_from
new_tuple = tuple.__new__  # new_tuple(Memory, fields) takes half the time of Memory(*fields)

# Past epochs, oldest first. One that came alone stays as it was decoded, since most are never looked at again.
Past = tuple[Epochs | Decoder, ...]


def joined(past: Past) -> Epochs:
    """The past epochs as one batch."""
    return Epochs.concat([part.finish(Epochs) if isinstance(part, Decoder) else part for part in past])


@functools.lru_cache(maxsize=256)
def layout(sizes: tuple[Any, ...]) -> np.dtype[Any]:
    """The record of a track whose plan has these sizes. Its first number is the track's time."""
    n, *_, variety, reckons, noise, informed, watched, zones, rows, inputs = sizes
    records = {"head": HEAD, "now": PHASE, "odometer": ODOMETER, "hearing": HEARING, "standing": STANDING}
    arrays = {"origin": (4, 3), "weather": (3,), "x": (n,), "S": (n, n), "s": (n,)}
    if variety:
        arrays["modes"] = variety.bank(n)
    return np.dtype(
        [(name, dtype, (1,)) for name, dtype in records.items()]
        + [(name, np.float64, shape) for name, shape in arrays.items()]
        + [("zones", MEMBERSHIP, (zones,)), ("movement", movement_fields(watched))]
        + [("rival", rival_fields(n if n <= MAX_CONTESTED else 0))]
        + [("trace", trace_fields(rows, n, inputs, noise.shown if noise else 0, informed))]
        + ([("reckoning", reckoning.FIELDS)] if reckons else [])
        + ([("noise", setup.fields(n, noise))] if noise else [])
    )


class Ids:
    """The observation ids that a track has seen, in the order of their tallies. Tracks share them: see `ids_of`."""

    def __init__(self, plan: Plan, names: tuple[str, ...]) -> None:
        self.plan, self.names = plan, names
        self.slots = {name: slot for slot, name in enumerate(names)}
        self._tables: dict[tuple[str, ...], NDArray[Any]] = {}

    def table(self, ids: tuple[str, ...]) -> NDArray[Any] | None:
        """The SOURCE records of a batch's ids, or None if some have no tally yet."""
        table = self._tables.get(ids)
        if table is None and (OTHERS in self.slots or all(id in self.slots for id in ids)):
            if len(self._tables) >= 256:
                self._tables.clear()
            table = self._tables[ids] = self.table_of_any(ids)
        return table

    def table_of_any(self, ids: tuple[str, ...]) -> NDArray[Any]:
        """The same for ids of which those with no tally are never used."""
        table: NDArray[Any] = self.plan.sources(ids)
        table["slot"] = [self.slots.get(id, self.slots.get(OTHERS, 0)) for id in ids]
        return table

    def extended(self, used: list[str]) -> Ids:
        """With a tally for each of these too."""
        names = dict.fromkeys(self.names)
        for id in used:
            names.setdefault(id if id in names or len(names) < MAX_IDS else OTHERS)
        return ids_of(self.plan, tuple(names))


ids_of = functools.lru_cache(maxsize=256)(Ids)


class Memory(NamedTuple):
    plan: Plan
    form: str
    acting_form: str  # `srif` while that stands in for a form that cannot start without a prior
    data: bytes
    ids: Ids
    window: Past = ()  # at least the epochs of the phase's `window`

    @property
    def t(self) -> float:
        """The time of the state; NaN if it has none yet."""
        return float(_TIME(self.data)[0])

    @property
    def fields(self) -> Any:
        """The record, to be read."""
        return np.frombuffer(self.data, layout(self.plan.sizes), 1)[0]

    @property
    def tally(self) -> NDArray[Any]:
        """The tallies, to be read."""
        return np.frombuffer(self.data, TALLY, offset=layout(self.plan.sizes).itemsize)

    @property
    def origin(self) -> Array | None:
        """The origin of the map, if there is one."""
        fields = self.fields
        return fields["origin"] if fields["head"]["mapped"][0] else None
