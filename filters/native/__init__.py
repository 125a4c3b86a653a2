"""How estimation code is compiled. Nothing here knows about estimation.

A `kernel` is a function that other compiled code calls by name. A `routine` takes one `Block` of arrays
and is called by address, so the loop is compiled once and each form or dynamics on its own first use.
Compiled code allocates nothing and uses no fast-math, so its results do not depend on vector width.
"""

from navfilter.filters.native.block import Block, Build, Cube, Indices, Matrix, Vector
from navfilter.filters.native.compiler import ANY, Routine, call, inline, kernel, routine
from navfilter.filters.native.view import local

__all__ = [
    "ANY",
    "Block",
    "Build",
    "Cube",
    "Indices",
    "Matrix",
    "Routine",
    "Vector",
    "call",
    "inline",
    "kernel",
    "local",
    "routine",
]
