"""How estimation code is compiled. Nothing here knows about estimation.

A `kernel` is a function that other compiled code calls by name. A `routine` is compiled on its own, at its
first use, and is called by address, from Python or from a field of a `Struct`. Their arguments are numbers,
arrays, records and structs.

Compiled code allocates nothing and uses no fast-math, so its results do not depend on the `Build`. numba is
imported only to compile. With NUMBA_DISABLE_JIT=1 everything runs as Python.
"""

from navfilter.filters.native.kernels import ANY, FOUR, LARGE, Build, inline, kernel, local
from navfilter.filters.native.routines import Entry, Routine, routine
from navfilter.filters.native.struct import (
    Cube,
    FloatVar,
    Indices,
    IntVar,
    Items,
    Matrix,
    Shape,
    Size,
    Square,
    Squares,
    StateRows,
    StateVector,
    Struct,
    Vector,
    record,
)

__all__ = [
    "ANY",
    "FOUR",
    "LARGE",
    "Build",
    "Cube",
    "Entry",
    "FloatVar",
    "Indices",
    "IntVar",
    "Items",
    "Matrix",
    "Routine",
    "Shape",
    "Size",
    "Square",
    "Squares",
    "StateRows",
    "StateVector",
    "Struct",
    "Vector",
    "inline",
    "kernel",
    "local",
    "record",
    "routine",
]
