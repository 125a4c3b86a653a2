"""Airborne vector gravimetry from an INS and GNSS (Schaffrin and Kwon, 2002).

Vectors on the Earth are east, north, up. The body's axes are forward, right, down. Angles are in degrees,
and gravity disturbances in mGal (1e-5 m/s2). Every refusal is a `filters.FilterError`.
"""

from navfilter.filters.gravimetry.flight import Flight, Instrument
from navfilter.filters.gravimetry.simulation import simulate
from navfilter.filters.gravimetry.solution import Disturbance, estimate

__all__ = ["Disturbance", "Flight", "Instrument", "estimate", "simulate"]
