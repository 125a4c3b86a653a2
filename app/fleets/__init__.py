"""Fleets: one model, and a filter for each target that is heard.

A frame's epochs, of however many targets, are one commit to the fleet's log, its journal. Now and then they are
copied to a log for each target, and the journal is trimmed. So a target's history is read as a session's is.

fleet -> batch     what a frame would do, target by target
      -> sharing   many targets' epochs, decoded, filtered and printed together
      -> journal   the stored formats
      -> target    one target's series, with the epochs that only the journal has
watching           each target's latest estimate, and then the new ones
"""

from navfilter.app.fleets.fleet import Fleet, Fleets
from navfilter.app.fleets.target import Target
from navfilter.app.fleets.watching import watch

__all__ = ["Fleet", "Fleets", "Target", "watch"]
