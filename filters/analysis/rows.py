"""The sensors' own predictions and Jacobians, along a given trajectory."""

from __future__ import annotations

from navfilter.filters.kernels.geodesy import locate
from navfilter.filters.kernels.sensors import observe, variance
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import routine


@routine
def linearise(w: Work) -> None:
    """Each observation's misfit, variance and row of the Jacobian, with epoch k at the state w.guesses[k]."""
    for k in range(len(w.t)):
        locate(w, w.guesses[k])
        for j in range(w.bounds[k], w.bounds[k + 1]):
            w.misfits[j] = observe(w, j, w.guesses[k], w.jacobian[j])
            w.variances[j] = variance(w, j)
