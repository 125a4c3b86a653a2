"""A linear differential equation, discretised for each step."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from navfilter.filters import schema
from navfilter.filters.factors import decompose, gram
from navfilter.filters.frames import Frame
from navfilter.filters.motion.step import Step, multiply_motion, new_noise
from navfilter.filters.motion.system import LinearSystem
from navfilter.filters.native import Matrix, Struct, Vector, kernel, local, routine
from navfilter.filters.rows import add_scaled, clear, copy_matrix, dot
from navfilter.filters.site import Site


class Equation(Struct):
    A: Matrix
    G: Matrix  # rows g whose sum(g' g) is the density of the noise


@kernel
def _multiply(A: Matrix, B: Matrix, n: int, product: Matrix) -> None:
    for i in range(n):
        clear(product[i], n)
        for k in range(n):
            if A[i, k] != 0.0:
                add_scaled(product[i], A[i, k], B[k], n)


@routine
def transition(model: Equation, site: Site, x: Vector, inputs: Vector, step: Step) -> bool:
    """F = exp(A dt) and Q = the integral of F density F', by series over a short step and then doubling.

    Doubling adds positive terms only. Van Loan's exponential overflows on a stable A and a long step.
    """
    n, A, F = step.motion, model.A, step.F
    Q, term, product = step.scratch[0], step.scratch[1], step.scratch[2]
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i, j])
        norm = max(norm, total)
    h, doublings = step.dt, 0
    while norm * h > 0.25:
        h, doublings = h / 2.0, doublings + 1
    terms = 18 + 2 * min(n, 8)  # a chain of integrators reaches its first state only in term 2n
    copy_matrix(F, term, n)
    for power in range(1, terms):
        _multiply(A, term, n, product)
        for i in range(n):
            for j in range(n):
                term[i, j] = product[i, j] * h / power
                F[i, j] += term[i, j]
    gram(model.G, len(model.G), n, term)
    for i in range(n):
        clear(Q[i], n)
    for power in range(2, terms + 2):
        _multiply(A, term, n, product)
        for i in range(n):
            for j in range(n):
                Q[i, j] += h * term[i, j]
                term[i, j] = (product[i, j] + product[j, i]) * h / power
    for _ in range(doublings):
        _multiply(F, Q, n, product)
        for i in range(n):
            for j in range(n):
                Q[i, j] += dot(product[i], F[j], n)
        _multiply(F, F, n, product)
        copy_matrix(product, F, n)
    variances = local()
    decompose(Q, n, term, variances)
    for j in range(n):
        if not variances[j] <= 0.0:
            add_scaled(new_noise(step), math.sqrt(variances[j]), term[j], n)
    multiply_motion(step, x)
    return True


class Continuous(LinearSystem):
    """dx/dt = A x + G w, where w has spectral density Q."""

    type: Literal["continuous"]
    A: schema.Matrix

    transition = transition
    rank = 3

    def square(self) -> tuple[str, list[list[float]]]:
        return "A", self.A

    def parameters(self, frame: Frame) -> Struct:
        return Equation(A=np.array(self.A), G=self.noise_vectors(self.Q, ""))


KIND = Continuous
