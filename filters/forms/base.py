"""What a form provides, and the structs that its routines take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from navfilter.filters.factors import Factors
from navfilter.filters.motion.step import Step
from navfilter.filters.native import (
    FloatVar,
    Indices,
    IntVar,
    Items,
    Matrix,
    Routine,
    Shape,
    Size,
    Square,
    StateRows,
    StateVector,
    Struct,
    record,
)

# `rank` is how many directions of the state are determined. `log_weight` is for a filter among several.
STANDING = record("log_weight", "rank")


class Gaussian(Struct):
    """A state and its covariance. What S and s hold is the form's business."""

    n: Size
    constants: Size  # the first of the trailing constant biases
    x: StateVector
    S: Square
    s: StateVector
    standing: Annotated[Any, Items(STANDING, 0), Shape(lambda _: (1,))]
    modes: Matrix  # of which it is the mixture, if the model switches: see `epoch/modes.py`


class Scalar(Struct):
    """One scalar observation, on its way through a form."""

    h: StateVector  # given: its row of the Jacobian, its noise variance, and its innovation
    r: FloatVar
    innovation: FloatVar
    correction: StateVector  # given: what the epoch's earlier observations add to x
    gain: StateVector  # returned: its gain, and its innovation variance
    alpha: FloatVar
    change: StateVector  # returned while the rank is below n: what this one adds to x


class Triangle(Struct):
    """Information that may be singular, with its rank found: see `information.py`."""

    rank: IntVar
    T: Annotated[Matrix, Shape(lambda n: (n, n + 2))]
    pivots: Annotated[Indices, Shape(lambda n: (n,))]
    scale: StateVector
    solution: StateVector  # of the last back substitution, by column of T


class Scratch(Struct):
    """Room for one call of a form or of a smoother. Nothing in it outlasts the call."""

    W: Annotated[Matrix, Shape(lambda n: (4 * n + 1, 2 * n + 3))]
    V: Annotated[Matrix, Shape(lambda n: (2 * n, 2 * n + 3))]
    A: Square
    triangle: Triangle


class Form(Struct):
    """The routines of one form. Those that return a number return the epoch's marks (see `records.py`)."""

    load: Callable[[Gaussian, Factors, Scratch], None]
    """Take the covariance from the factors."""

    propagate: Callable[[Gaussian, Step, Scratch], int]
    """P <- F P F' + Q."""

    absorb: Callable[[Gaussian, Scalar, Scratch], int]
    """P <- P - K h P for one scalar observation. x is left as it is.

    While the rank is below n it may also replace the innovation by a better one for the tests.
    """

    covariance: Callable[[Gaussian, StateRows, Scratch], int]
    """Write P, with an infinite variance for each undetermined state."""

    factor: Callable[[Gaussian, Factors, Scratch], int]
    """The reverse of `load`."""

    trace: Callable[[Gaussian, Factors, Scratch], int]
    """Write what the smoother needs: the factors or, marked ROOTED, an information root and its right-hand side."""


class FormKind(NamedTuple):
    """A form's routines by the names of `Form`, and whether it can hold a state with no prior."""

    routines: dict[str, Routine[..., Any]]
    information: bool = False
