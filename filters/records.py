"""The codes and record layouts that compiled code shares with Python.

Snapshots store statuses, verdicts, reasons and marks as these numbers, so add to a list only at its end.
"""

from __future__ import annotations

from typing import Annotated, Any

from navfilter.filters.native import Items, record

# What the state's positions are. MAP serves both `geodetic` and the EPSG grids.
LOCAL, ECEF, MAP = range(3)

# What a kind of observation says about the position. Starting a track and testing it go by this.
#   LENGTH      the distance to a beacon
#   ARRIVAL     the same, but for an unknown offset that its kind shares
#   DIRECTION   an angle to a beacon
#   COORDINATE  one position state
#   MOTION      nothing: it is a velocity, for example
#   GENERAL     any function of the state, from which no fix is made
#   DIFFERENCE  the distance to a beacon less that to another. Its `band` holds correlations
LENGTH, ARRIVAL, DIRECTION, COORDINATE, MOTION, GENERAL, DIFFERENCE = range(7)

POLICIES = ("flag", "reject", "huber")
FLAG, REJECT, HUBER = range(3)

STATUSES = ("starting", "tracking", "coasting", "lost")
STARTING, TRACKING, COASTING, LOST = range(4)

VERDICTS = ("used", "suspect", "downweighted", "rejected", "skipped")
USED, SUSPECT, DOWNWEIGHTED, REJECTED, SKIPPED = range(5)

# Why an observation was skipped.
REASONS = (
    "",
    "the estimate lies on the beacon, where the observation has no direction",
    "its sigma is too large to carry any information",
    "there is no fix yet to compare it with; it is kept for finding one",
    "a range of exactly 0 is no reading",
    "its source is stuck: it repeats its last value while the others change",
)
FINE, ON_BEACON, WEIGHTLESS, NO_FIX, NO_READING, STUCK = range(6)

# An epoch's marks, as bits.
INACCURATE = 1  # a form that does not factor the covariance has lost its digits
UNDETERMINED = 2  # some states have an infinite variance
FRESH = 4  # the estimate owes nothing to the one before it
ROOTED = 8  # the trace holds an information root, not U-D factors
INCONSISTENT = 16  # the overall test failed
REVISED = 32  # a late epoch was merged
SINGULAR = 64  # the form cannot carry this step's transition
UNDEFINED = 1 << 12  # a user's own function has no value here, so the epoch is refused
AMBIGUOUS = 128  # a second solution is plausible, and lies outside the covariance
CLOCK_STEP = 256

NAVIGATION = (
    "speed",
    "heading",
    "distance_run",
    "ellipse_a",
    "ellipse_b",
    "ellipse_bearing",
    "lat",
    "lon",
    "height",
)

HUGE_SIGMA = 1e100  # from here on, an observation is skipped

# One observation, as its sensor sees it.
#   x, y, z        its beacon, as the frame places it
#   axis           which component of its kind it is
#   offset, scale  the indices of those sensor states, or -1
#   kind, slot     its row in the table of sensors, and in the track's tallies
#   barred         the reason for which it is not to be used, or 0
#   group          its row among the model's groups of errors, or -1. Its prediction then also has the lasting error
#                  constant + slope x[lasting]: see `noise/errors.py`
READING = record(
    "value variance x y z constant slope", "kind geometry sighted axis offset scale slot group lasting barred"
)
Reading = Annotated[Any, Items(READING, 0)]
Readings = Annotated[Any, Items(READING, 1)]

# What all the readings of one observation id share. `sighted` says that they are made to a beacon.
SOURCE = record("sigma ppm x y z", "kind geometry sighted axis offset scale slot group")

# The output for an epoch, and for an observation. `back` counts the epochs that a FRESH fix overrules.
# The product of an epoch's `alpha` is the determinant of its innovation covariance.
OUTCOME = record("nis log_likelihood", "dof status marks back", "i2")
MOST_BACK = 30_000  # which fits 16 bits
RESULT = record("innovation sigma residual w mdb alpha", "status reason", "i4")
Outcomes = Annotated[Any, Items(OUTCOME, 1)]
Results = Annotated[Any, Items(RESULT, 1)]
Result = Annotated[Any, Items(RESULT, 0)]

# An estimate's flags for one zone: it is in the zone; it has just entered or left.
INSIDE, CROSSED = 1, 2
