"""Observations that bring their own rows of H: z = H x + X b + noise."""

from collections.abc import Mapping
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from navfilter.filters import matrices
from navfilter.filters.context import Context
from navfilter.filters.errors import FilterError
from navfilter.filters.limits import MAX_OBSERVATIONS
from navfilter.filters.matrices import Array, finite, floats
from navfilter.filters.native import Struct, Vector, routine
from navfilter.filters.records import GENERAL, Reading
from navfilter.filters.rows import dot
from navfilter.filters.schema import Factors, Part
from navfilter.filters.sensors.base import Block, Sensor
from navfilter.filters.sensors.collector import Collector, Source
from navfilter.filters.sensors.values import Numbers, checked_list, checked_object, closed
from navfilter.filters.site import Site

EXACT = 1e-9  # the sigma of a constraint, times its largest coefficient


@routine
def misfit(_: Struct, site: Site, reading: Reading, x: Vector, h: Vector) -> float:
    """z = h x, where h has come with the observation."""
    return float(reading.value) - dot(h, x, len(x))


@closed
class LinearReading(TypedDict):
    z: Numbers
    H: list[Numbers]
    R: list[Numbers] | Numbers
    X: NotRequired[list[Numbers]]
    B: NotRequired[list[Numbers]]
    w: NotRequired[Numbers]


def _noise(given: Any, size: int, path: str = "linear.R") -> Array:
    """A positive definite R, but for rows and columns that are all zero."""
    try:
        return matrices.covariance(given, path, size, definite=True)
    except FilterError as error:
        if error.code != "bad_covariance":
            raise
    R = np.array(given, float, ndmin=1)
    R = R if R.ndim == 2 else np.diag(R)
    exact = np.diag(~(R.any(axis=0) | R.any(axis=1)))
    return np.asarray(matrices.covariance(R + exact, path, size, definite=True) - exact)


def _constrained(R: Array, design: Array) -> Array:
    """R with a variance that is all but zero for each constraint, since every form divides by it."""
    if R.diagonal().all():
        return R
    sizes = np.abs(design).max(axis=-1).reshape(-1, len(R)).max(axis=0, initial=1e-80)
    return np.asarray(R + np.diag(np.where(R.diagonal() == 0, (EXACT * sizes) ** 2, 0.0)))


def _implicit(z: Array, R: Array, B: Array, constant: Array) -> tuple[Array, Array]:
    """The observation and noise that stand for H x + B z + w = 0 (Krakiwsky 3): -(B z + w) and B R B'."""
    try:
        noise = _noise(B @ R @ B.T, len(B), "linear.B")
    except FilterError:
        message = "the rows of B must be independent, so that B R B' is positive definite"
        raise FilterError("bad_covariance", message, "linear.B") from None
    return -(B @ z + constant), noise


def _design_rows(context: Context, H: Array, X: Array | None) -> Array:
    """H (..., columns) over the dynamic states or over all of them, with X for the biases, as whole rows."""
    n, motion = len(context.states), context.motion
    if H.shape[-1] != motion and (H.shape[-1] != n or X is not None):
        message = f"H needs a column for each of the {motion} dynamic states, got {H.shape[-1]}"
        raise FilterError("bad_shape", message, "linear.H")
    rows = np.zeros((*H.shape[:-1], n))
    rows[..., : H.shape[-1]] = H
    if X is not None:
        if X.shape[-1] != context.biases:
            message = f"X needs a column for each of the model's {context.biases} biases, got {X.shape[-1]}"
            raise FilterError("bad_shape", message, "linear.X")
        rows[..., n - X.shape[-1] :] = X
    return rows


class LinearSettings(Part):
    """`factor` multiplies the standard deviations in R: one number, or one for each of an epoch's observations."""

    factor: Factors = 1.0


class Linear(Sensor):
    name = key = "linear"
    rank = 6
    geometry = GENERAL
    misfit = misfit
    Settings = LinearSettings
    json = LinearReading | None
    planned = dict[str, Any] | None

    def source(self, context: Context, id: str) -> Source | None:
        if not id.removeprefix("linear:").isdigit():
            return None
        self.refuse_on_map(context)
        return Source(id, self.key, None, largest=matrices.LARGEST)

    def sigma_path(self, source: Source) -> tuple[str, ...]:
        return ("sigma", source.id.removeprefix("linear:").lstrip("0") or "0")

    def factors(self, settings: Any) -> dict[tuple[str, ...], float]:
        if isinstance(settings.factor, list):
            return {("sigma", str(i)): each for i, each in enumerate(settings.factor)}
        return {("sigma",): settings.factor}

    def decode(self, out: Collector, item: Any) -> None:
        given = checked_object(item, "linear", ("z", "H", "R", "X", "B", "w"), ["z", "H", "R"])
        z = checked_list(given["z"], "linear.z", range(1, MAX_OBSERVATIONS + 1), matrices.LARGEST)
        R = _noise(given["R"], len(z))
        if given.get("B") is not None:
            B = matrices.array(given["B"], "linear.B", None, len(z))
            constant = (
                np.zeros(len(B)) if given.get("w") is None else matrices.array(given["w"], "linear.w", len(B))
            )
            absent = np.array([value is None for value in z]) | (R.diagonal() >= 1e200)
            measured = np.array([value or 0.0 for value in z])
            values, R = _implicit(
                measured, np.where(absent | absent[:, None], np.eye(len(z)), R), B, constant
            )
            # An equation that needs a missing measurement is itself missing.
            z = [None if row[absent].any() else value for row, value in zip(B, values.tolist(), strict=True)]
        elif given.get("w") is not None:
            raise FilterError(
                "bad_value", "`w` belongs to an implicit model, H x + B z + w = 0: give B", "linear.w"
            )
        H = matrices.array(given["H"], "linear.H", len(z), None)
        X = None if given.get("X") is None else matrices.array(given["X"], "linear.X", len(z), None)
        design = _design_rows(out.context, H, X)
        rows = [{"design": row} for row in design]
        out.add_group([f"linear:{i}" for i in range(len(z))], z, _constrained(R, design), rows)

    def from_arrays(self, context: Context, item: Any, count: int) -> Block:
        if not isinstance(item, Mapping) or not {"z", "H", "R"} <= set(item) <= {"z", "H", "R", "X"}:
            raise FilterError("bad_value", "expected a mapping of z, H, R and optionally X", self.key)
        z = floats(item["z"], self.key, count, None)
        m = z.shape[1]

        def matrix(key: str) -> Array:
            shape = (count, m, None) if np.ndim(item[key]) == 3 else (m, None)
            return finite(floats(item[key], f"linear.{key}", *shape), f"linear.{key}")

        H, X = matrix("H"), None if item.get("X") is None else matrix("X")
        if X is not None and X.ndim > H.ndim:
            H = np.broadcast_to(H, (count, *H.shape))
        R, design = _noise(item["R"], m), _design_rows(context, H, X)
        return Block([f"linear:{i}" for i in range(m)], z, _constrained(R, design), design)

    def stand_in(self, context: Context, truth: Context, item: Any, position: list[float]) -> Any:
        """H and X are written for the truth. The filter sees the columns of the states that it has."""
        if not isinstance(item, Mapping):
            return item
        filled, rows = dict(item), item.get("B", item.get("H"))
        if "z" not in item and rows is not None:
            shape = matrices.array(rows, "linear.B" if "B" in item else "linear.H", None, None).shape
            filled["z"] = [0.0] * min(shape["B" in item], MAX_OBSERVATIONS)
        if context is not truth:  # the truth has been decoded first, so the shapes are sound
            H = np.array(item["H"], float)
            X = np.array([[]] * len(H) if item.get("X") is None else item["X"], float)
            columns = dict(zip(truth.states, H.T, strict=False))
            columns.update(zip(truth.states[len(truth.states) - truth.biases :], X.T, strict=False))
            filled.update(
                H=np.array([columns.get(name, np.zeros(len(H))) for name in context.states]).T, X=None
            )
        return filled


KIND = Linear()
