"""One candidate over recorded epochs, with its values held: the likelihood of a file, and its derivatives."""

from __future__ import annotations

import math

from navfilter.filters.epoch.readings import Epoch, Observations, gather, inputs_of
from navfilter.filters.epoch.system import Room, System
from navfilter.filters.motion.step import elapsed
from navfilter.filters.native import Cube, Indices, Matrix, Struct, routine
from navfilter.filters.noise import lanes
from navfilter.filters.noise.errors import take_notes
from navfilter.filters.noise.structs import Candidate, Noise, NoiseModel
from navfilter.filters.rows import copy_vector
from navfilter.filters.sensors.edm import keep_weather
from navfilter.filters.site import locate

# What the lanes do with an epoch.
SKIP, START, RUN = range(3)


class Guide(Struct):
    """An earlier run over the same epochs, in the loop's coordinates. A RUN follows a START or a RUN."""

    actions: Indices
    states: Matrix
    corrections: Matrix
    covariances: Cube
    weather: int  # where it begins among an epoch's inputs, or -1


@routine
def score(
    model: NoiseModel,
    noise: Noise,
    candidate: Candidate,
    system: System,
    batch: Observations,
    guide: Guide,
    epoch: Epoch,
    room: Room,
) -> float:
    """Add every RUN epoch to the candidate's sums. Returns their log-likelihood, or NaN if the lanes break down."""
    total = 0.0
    for i in range(3):
        room.site.weather[i] = 0.0
    for k in range(len(batch.t)):
        if guide.weather >= 0:
            keep_weather(inputs_of(batch, k), guide.weather, room.site.weather)
        x = guide.states[k]
        if guide.actions[k] == SKIP:
            continue
        if guide.actions[k] == START:
            lanes.restart(model, candidate, system.shown, noise.step.moving, guide.covariances[k])
        else:
            noise.dt = elapsed(system.dynamics, batch.t[k - 1], batch.t[k])
            gather(batch, k, epoch)
            locate(room.site, noise.last)
            take_notes(model, noise, batch, k, noise.dt, room.site, True, epoch)
            lanes.linearise(noise, system, epoch, x, guide.corrections[k], room)
            total += lanes.run_lanes(model, noise, candidate, system, inputs_of(batch, k), epoch, x, room)
            if math.isnan(total):
                break
        copy_vector(x, noise.last, system.shown)
    return total
