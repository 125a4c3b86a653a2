"""What a kind of sensor or input is told about its model, and how it describes its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from navfilter.filters.frames import Frame
from navfilter.filters.matrices import Array


class Column(NamedTuple):
    """One number of an observation or an input, as a table holds it."""

    name: str  # its key in an epoch: "" for a lone number, and "0", "1" or "2" for an axis
    headings: tuple[str, ...]  # what its column may be called, best first
    unit: str  # "length", "time", "angle", "speed", ... or "any"


class Extra(NamedTuple):
    """A state after the moving ones: a constant, or with `tau` a Gauss-Markov process."""

    name: str
    sigma: float | None  # None for no prior
    tau: float | None
    consider: bool
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Context:
    """A model, as far as its observations and inputs depend on it."""

    frame: Frame
    dynamics: Any  # its `Motion`
    sensors: Mapping[str, Any]  # the block of each kind that has one
    beacons: Mapping[str, Array]  # as the frame places them
    states: tuple[str, ...]
    motion: int  # how many of the states are those of the dynamics
    order: int  # states for each axis; 0 if the dynamics are not kinematic
    biases: int  # how many of the last states are the model's `biases`
    initial: bool  # whether the model has `initial`
    every_kind: bool = False  # whether the noise of a kind that has no block is learned

    @property
    def axes(self) -> int:
        return self.frame.axes
