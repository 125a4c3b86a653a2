"""The ways to carry a covariance. Each is a `Form`: a handful of routines over w.S and w.s."""

from __future__ import annotations

from typing import NamedTuple

from navfilter.filters.forms import bayes, friedland, kalman, square_root, srif, ud
from navfilter.filters.kernels.work import Work
from navfilter.filters.native import Routine


class Form(NamedTuple):
    load: Routine[Work]
    """Take the covariance from the factors w.U and w.d. An infinite d means that there is no prior."""

    propagate: Routine[Work]
    """The time update, by the step that the dynamics have just written."""

    absorb: Routine[Work]
    """Fold in one scalar observation: the row w.h with variance w.now.r.

    Writes w.gain and the innovation variance w.now.alpha. While the state is not fully determined
    (w.head.rank < n), it also writes the correction for w.now.innovation to w.step, and may replace the
    innovation by a better one for the tests.
    """

    covariance: Routine[Work]
    """Write P to w.covariances[w.now.k], with an infinite variance for each undetermined state."""

    factor: Routine[Work]
    """The reverse of `load`."""

    trace: Routine[Work]
    """Write what the smoother needs to w.U and w.d: the factors, or an information root marked ROOTED."""


FORMS = {
    "ud": Form(ud.load, ud.propagate, ud.absorb, ud.covariance, ud.factor, ud.factor),
    "kalman": Form(
        kalman.load, kalman.propagate, kalman.absorb, kalman.covariance, kalman.factor, kalman.factor
    ),
    "potter": Form(
        square_root.load,
        square_root.propagate,
        square_root.potter,
        square_root.covariance,
        square_root.factor,
        square_root.factor,
    ),
    "bayes": Form(bayes.load, bayes.propagate, bayes.absorb, bayes.covariance, bayes.factor, bayes.trace),
    "srif": Form(srif.load, srif.propagate, srif.absorb, srif.covariance, srif.factor, srif.trace),
    # The first stage and the sensitivities move exactly as the leading U-D columns and their coupling do.
    "friedland": Form(
        friedland.load,
        ud.propagate,
        friedland.absorb,
        friedland.covariance,
        friedland.factor,
        friedland.factor,
    ),
}
# These two differ from their neighbours in the measurement update alone.
FORMS["joseph"] = FORMS["kalman"]._replace(absorb=kalman.joseph)
FORMS["carlson"] = FORMS["potter"]._replace(absorb=square_root.carlson)
