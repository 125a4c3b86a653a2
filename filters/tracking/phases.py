"""Starting and losing a track, as one state machine. Nothing else assigns `phase`, `window`, `wait` or `attempts`.

    phase       the filter            status    leaves it
    SEEKING     has no state          starting  a fix -> RUNNING
    RUNNING     is updated            tracking  sources fail -> CHALLENGED, LOCKED_OUT; a gap -> ADRIFT, ASTRAY;
                                                a fix on the other side of the Earth -> SEEKING
    CHALLENGED  is updated            tracking  as RUNNING; they pass again, or a better fix -> RUNNING
    LOCKED_OUT  is updated            lost      the same; or the covariance is widened -> RUNNING;
                                                too few beacons for a fix -> ASTRAY
    ADRIFT      is only predicted     lost      a fix, which may lean on the prediction -> RUNNING
    ASTRAY      is only predicted     lost      a fix -> RUNNING

In every phase but RUNNING a fix is tried, from the last `window` epochs, after `wait` more with observations.
`attempts` counts the tries that have failed. The functions are the events; compiled code and Python both call them.
"""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.native import Items, inline, kernel, record

# Snapshots store these numbers.
RUNNING, CHALLENGED, LOCKED_OUT, ADRIFT, ASTRAY, SEEKING = range(6)

WINDOW = 512  # the most epochs that a fix looks back over
SETTLING = 20  # epochs of iterated updates after a fix or a gap

# Beside the phase:
#   t_used, pace, spread  when an observation was last used, the interval before that, the position's variance then
#   settle                epochs for which the update is still iterated
PHASE = record("t_used pace spread", "phase window wait attempts settle")
Phase = Annotated[Any, Items(PHASE, 0)]


@inline
def is_updated(now: Phase) -> bool:
    """Whether observations go to the filter, and not only to the window."""
    return bool(now.phase <= LOCKED_OUT)


@inline
def is_lost(now: Phase) -> bool:
    """Whether the track has a state that it does not vouch for."""
    return bool(LOCKED_OUT <= now.phase <= ASTRAY)


@inline
def fix_is_due(now: Phase) -> bool:
    """An epoch with observations has come. Says whether to try for a fix with it."""
    if now.phase == RUNNING:
        return False
    now.wait -= 1
    return bool(now.wait < 0)


@inline
def on_held(now: Phase, observations: int) -> None:
    """An epoch has gone to the window alone."""
    if now.window > 0 or observations > 0:
        now.window = min(now.window + 1, WINDOW)


@kernel
def on_tested(now: Phase, troubled: bool, failing: bool, most_fail: bool) -> None:
    """The sources' tests say that some has just failed, that enough keep failing to try a fix, or that most do."""
    now.window = min(now.window + 1, WINDOW) if troubled else 0
    if not troubled or (most_fail and now.phase != LOCKED_OUT):
        now.wait = now.attempts = 0
    now.phase = LOCKED_OUT if most_fail else CHALLENGED if failing else RUNNING


@kernel
def on_gap(now: Phase, hopeless: bool) -> None:
    """The prediction has become too vague to linearise about or, if `hopeless`, to be of any help."""
    now.phase = ASTRAY if hopeless else ADRIFT
    now.window = now.wait = now.attempts = 0


@kernel
def on_no_fix(now: Phase, tried: bool, urgent: bool) -> None:
    """No fix was taken. One costs a thousand epochs' time, so hopeless ones are tried ever more rarely."""
    now.attempts += tried
    now.wait = min(now.attempts // 4, 50) if urgent else min(1 << min(now.attempts, 10), 512)


@kernel
def on_start(now: Phase) -> None:
    """The filter has been given a state: the model's `initial`, a fix, or one with no prior."""
    now.phase, now.t_used, now.pace = RUNNING, math.nan, 0.0
    now.window = now.wait = now.attempts = 0


@kernel
def on_nothing_known(now: Phase) -> None:
    """The track is new, or its state has proved to be of no use."""
    now.phase, now.t_used = SEEKING, math.nan
    now.window = now.wait = now.attempts = 0
