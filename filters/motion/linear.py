"""A transition matrix, with a control input. An epoch may bring its own F and Q."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np

from navfilter.filters import matrices, schema
from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.inputs import Input
from navfilter.filters.matrices import Array
from navfilter.filters.motion.step import Step, multiply_motion, new_noise
from navfilter.filters.motion.system import LinearSystem
from navfilter.filters.native import Matrix, Struct, Vector, inline, routine
from navfilter.filters.rows import copy_matrix, copy_vector, dot
from navfilter.filters.site import Site


class Matrices(Struct):
    F: Matrix
    G: Matrix  # noise vectors
    B: Matrix
    controls: int  # the columns of B


@inline
def _given(inputs: Vector, place: int) -> bool:
    return place < len(inputs) and not math.isnan(inputs[place])


@routine
def transition(model: Matrices, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """x <- F x + B u + G w, whatever dt is. The inputs are u, and then the epoch's own F and noise vectors."""
    n, own_F = step.motion, model.controls
    own_G, noises = own_F + n * n, model.G
    copy_matrix(model.F, step.F, n)
    step.given = _given(inputs, own_F)
    for i in range(n * n if step.given else 0):
        step.F[i // n, i % n] = inputs[own_F + i]
    if _given(inputs, own_G):
        noises = step.scratch[0]
        for i in range(n * n):
            noises[i // n, i % n] = inputs[own_G + i]
    for c in range(min(len(noises), n)):
        if dot(noises[c], noises[c], n) > 0.0:
            copy_vector(noises[c], new_noise(step), n)
    multiply_motion(step, x)
    for i in range(n if model.controls and _given(inputs, 0) else 0):
        step.ahead[i] += dot(model.B[i], inputs, model.controls)
    return True


class Control(Input):
    json = list[float]

    def width(self, context: Context) -> int:
        return len(context.dynamics.B[0]) if context.dynamics.B else 0

    def _needed_width(self, context: Context) -> int:
        if not context.dynamics.B:
            raise FilterError("unsupported", "a control input needs `dynamics.B` in the model", self.key)
        return self.width(context)

    def decode(self, context: Context, item: Any) -> Array:
        return matrices.array(item, self.key, self._needed_width(context))

    def from_arrays(self, context: Context, item: Any, count: int) -> Array:
        return matrices.finite(matrices.floats(item, self.key, count, self._needed_width(context)), self.key)


class OwnMatrix(Input):
    """This step's F, or its Q as noise vectors."""

    json = list[list[float]] | list[float]

    def width(self, context: Context) -> int:
        return context.motion**2

    def decode(self, context: Context, item: Any) -> Array:
        n = context.motion
        if self.key == "F":
            return matrices.array(item, self.key, n, n).ravel()
        vectors = context.dynamics.noise_vectors(item, self.key)
        return np.append(vectors, np.zeros((n - len(vectors)) * n))

    def from_arrays(self, context: Context, item: Any, count: int) -> Array:
        raise FilterError("unknown_key", f"a step's own `{self.key}` needs `Epochs.from_dicts`", self.key)


class Linear(LinearSystem):
    """x <- F x + B u + G w with cov(w) = Q, applied once whenever t advances."""

    type: Literal["linear"]
    F: schema.Matrix
    B: schema.Matrix | None = None

    transition = transition
    inputs = (Control("u"), OwnMatrix("F"), OwnMatrix("Q"))
    rank = 2

    def square(self) -> tuple[str, list[list[float]]]:
        return "F", self.F

    def check(self, frame: Frame) -> None:
        super().check(frame)
        if self.B:
            matrices.array(self.B, "dynamics.B", len(self.F), None)

    def parameters(self, frame: Frame) -> Struct:
        B = np.array(self.B or [[]])
        return Matrices(F=np.array(self.F), G=self.noise_vectors(self.Q, ""), B=B, controls=B.shape[1])

    def invertible(self) -> bool:
        return matrices.invertible(np.array(self.F))


KIND = Linear
