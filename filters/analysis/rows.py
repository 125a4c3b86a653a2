"""The model's own transitions, predictions and Jacobians, along a given trajectory."""

from __future__ import annotations

from navfilter.filters.epoch.readings import Epoch, Observations, gather, inputs_of, observe
from navfilter.filters.epoch.system import Room, System
from navfilter.filters.motion.step import compute_step
from navfilter.filters.native import Matrix, Vector, routine
from navfilter.filters.site import Site, locate


@routine
def transition(system: System, batch: Observations, k: int, dt: float, x: Vector, room: Room) -> None:
    """Fill room.step for dt seconds into epoch k, from the state x."""
    compute_step(system.dynamics, room.site, x, dt, inputs_of(batch, k), room.step)


@routine
def linearise(
    system: System,
    batch: Observations,
    states: Matrix,
    epoch: Epoch,
    site: Site,
    misfits: Vector,
    variances: Vector,
    H: Matrix,
) -> None:
    """Each observation's misfit, variance and row of the Jacobian, with epoch k at states[k]."""
    for k in range(len(batch.t)):
        gather(batch, k, epoch)
        locate(site, states[k])
        for i in range(epoch.count):
            j = batch.bounds[k] + i
            misfits[j] = observe(system.sensors, site, epoch, i, states[k], H[j])
            variances[j] = epoch.readings[i].variance
