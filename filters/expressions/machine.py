"""Running an expression: a list of instructions, each of which makes one number from earlier ones.

The forward pass keeps each value and its derivatives by its operands. One backward pass then gives the exact
gradient by the chain rule, however many states there are.
"""

from __future__ import annotations

import math
from typing import Annotated, Any

from navfilter.filters.native import Indices, Items, Struct, Vector, kernel, local, record
from navfilter.filters.rows import clear
from navfilter.filters.site import Site

# An instruction's `a`, `b` and `c` are earlier ones of its expression, or the index of a state or an input.
INSTRUCTION = record("number", "code a b c")

NUMBER, STATE, INPUT, STEP, CHOOSE = range(5)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MODULO, FMOD, ATAN2, HYPOT, COPYSIGN, MIN, MAX = range(5, 17)
LESS, LESS_EQUAL, EQUAL, UNEQUAL = range(17, 21)
NEGATE, SQRT, EXP, EXPM1, LOG, LOG1P, SIN, COS, TAN, ASIN, ACOS, ATAN = range(21, 33)
SINH, COSH, TANH, ASINH, ACOSH, ATANH, ERF, ERFC, ABS, FLOOR, CEIL, VARIANCE = range(33, 45)


class Code(Struct):
    """Expression i is the instructions from starts[i] to starts[i + 1]. Its value is that of the last."""

    instructions: Annotated[Any, Items(INSTRUCTION, 1)]
    starts: Indices
    identity: int  # what site.fault is set to


@kernel
def _binary(code: int, a: float, b: float) -> tuple[float, float, float]:
    """The value and its two derivatives. At a corner they are those of one side, or zero."""
    if code == ADD:
        return a + b, 1.0, 1.0
    if code == SUBTRACT:
        return a - b, 1.0, -1.0
    if code == MULTIPLY:
        return a * b, b, a
    if code == DIVIDE:
        return a / b, 1.0 / b, -(a / b) / b
    if code == POWER:
        value = math.pow(a, b)
        by_base = b * math.pow(a, b - 1.0) if b != 0.0 else 0.0
        return value, by_base, value * math.log(a) if value != 0.0 else 0.0
    if code in (MODULO, FMOD):
        value = a % b if code == MODULO else math.copysign(abs(a) % abs(b), a)
        return value, 1.0, (value - a) / b
    if code in (ATAN2, HYPOT):
        length = math.hypot(a, b)
        sin, cos = (a / length, b / length) if length > 0.0 else (0.0, 0.0)
        if code == HYPOT:
            return length, sin, cos
        return math.atan2(a, b), cos / max(length, 1e-300), -sin / max(length, 1e-300)
    if code == COPYSIGN:
        return math.copysign(a, b), math.copysign(1.0, a) * math.copysign(1.0, b), 0.0
    if code in (MIN, MAX):
        return (b, 0.0, 1.0) if (b < a if code == MIN else b > a) else (a, 1.0, 0.0)
    holds = a < b if code == LESS else a <= b if code == LESS_EQUAL else (a == b) == (code == EQUAL)
    return 1.0 if holds else 0.0, 0.0, 0.0


@kernel
def _unary(code: int, a: float) -> tuple[float, float]:
    """The value and its derivative."""
    if code == NEGATE:
        return -a, -1.0
    if code == SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a)
    if code in (EXP, EXPM1):
        return math.exp(a) if code == EXP else math.expm1(a), math.exp(a)
    if code == LOG:
        return math.log(a), 1.0 / a
    if code == LOG1P:
        return math.log1p(a), 1.0 / (1.0 + a)
    if code == SIN:
        return math.sin(a), math.cos(a)
    if code == COS:
        return math.cos(a), -math.sin(a)
    if code == TAN:
        return math.tan(a), 1.0 + math.tan(a) ** 2
    if code == ASIN:
        return math.asin(a), 1.0 / math.sqrt((1.0 - a) * (1.0 + a))
    if code == ACOS:
        return math.acos(a), -1.0 / math.sqrt((1.0 - a) * (1.0 + a))
    if code == ATAN:
        return math.atan(a), 1.0 / (1.0 + a * a)
    if code == SINH:
        return math.sinh(a), math.cosh(a)
    if code == COSH:
        return math.cosh(a), math.sinh(a)
    if code == TANH:
        return math.tanh(a), 1.0 / math.cosh(a) ** 2
    if code == ASINH:
        return math.asinh(a), 1.0 / math.hypot(a, 1.0)
    if code == ACOSH:
        return math.acosh(a), 1.0 / math.sqrt((a - 1.0) * (a + 1.0))
    if code == ATANH:
        return math.atanh(a), 1.0 / ((1.0 - a) * (1.0 + a))
    if code in (ERF, ERFC):
        slope = 2.0 / math.sqrt(math.pi) * math.exp(-a * a)
        return (math.erf(a), slope) if code == ERF else (math.erfc(a), -slope)
    if code == ABS:
        return abs(a), math.copysign(1.0, a) if a != 0.0 else 0.0
    if code in (FLOOR, CEIL):
        return a // 1.0 if code == FLOOR else -(-a // 1.0), 0.0
    return a if a >= 0.0 else math.nan, 1.0


@kernel
def blame(code: Code, instruction: int, operand: float, site: Site) -> float:
    """Record where a function is undefined, and return NaN."""
    site.fault, site.instruction, site.operand = code.identity, instruction, operand
    return math.nan


@kernel
def _origin(code: Code, first: int, i: int, values: Vector, site: Site) -> float:
    """Follow an undefined value back to the instruction that made it from defined ones."""
    while True:
        step = code.instructions[first + i]
        if step.code < CHOOSE:
            return blame(code, first + i, math.nan, site)
        if math.isnan(values[step.a]):
            i = step.a
        elif step.code == CHOOSE:
            i = step.b if values[step.a] != 0.0 else step.c
        elif step.code < NEGATE and math.isnan(values[step.b]):
            i = step.b
        else:
            divisor = step.code in (DIVIDE, MODULO, FMOD)
            return blame(code, first + i, values[step.b if divisor else step.a], site)


@kernel
def evaluate(
    code: Code, which: int, x: Vector, dt: float, u: Vector, site: Site, slopes: bool, gradient: Vector
) -> float:
    """One expression's value, or NaN with site.fault set. With `slopes`, its derivatives by x are added to `gradient`.

    Both sides of a condition are computed, but only the chosen one must be defined. An input that is not given is 0.
    """
    first = code.starts[which]
    count, values, by_a, by_b, weights = code.starts[which + 1] - first, local(), local(), local(), local()
    for i in range(count):
        step = code.instructions[first + i]
        if step.code == NUMBER:
            value = step.number
        elif step.code == STATE:
            value = x[step.a]
        elif step.code == INPUT:
            value = u[step.a] if step.a < len(u) and not math.isnan(u[step.a]) else 0.0
        elif step.code == STEP:
            value = dt
        elif math.isnan(values[step.a]):
            value = math.nan
        elif step.code == CHOOSE:
            value = values[step.b if values[step.a] != 0.0 else step.c]
        elif step.code >= NEGATE:
            value, by_a[i] = _unary(step.code, values[step.a])
        elif math.isnan(values[step.b]):
            value = math.nan
        else:
            value, by_a[i], by_b[i] = _binary(step.code, values[step.a], values[step.b])
        values[i] = value if abs(value) < math.inf else math.nan
    if math.isnan(values[count - 1]):
        return _origin(code, first, count - 1, values, site)
    clear(weights, count)
    weights[count - 1], steep = 1.0, 0
    for i in range(count - 1 if slopes else -1, -1, -1):
        step, weight = code.instructions[first + i], weights[i]
        if weight == 0.0:
            continue
        if step.code == STATE:
            if not abs(weight) < math.inf:
                return blame(code, first + steep, math.inf, site)
            gradient[step.a] += weight
        elif step.code == CHOOSE:
            weights[step.b if values[step.a] != 0.0 else step.c] += weight
        elif step.code > CHOOSE:
            if by_a[i] != 0.0:
                weights[step.a] += weight * by_a[i]
                steep = steep if abs(by_a[i]) < math.inf else i
            if step.code < NEGATE and by_b[i] != 0.0:
                weights[step.b] += weight * by_b[i]
    return float(values[count - 1])
