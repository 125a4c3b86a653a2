"""What the kinds of motion that are given as matrices share."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from navfilter.filters import matrices
from navfilter.filters.errors import FilterError
from navfilter.filters.frames import Frame
from navfilter.filters.limits import MAX_STATES
from navfilter.filters.motion.base import Motion
from navfilter.filters.schema import Axes, Covariance, Matrix, Name


class LinearSystem(Motion):
    """A square matrix, and noise of covariance or density Q that enters through G."""

    Q: Covariance
    G: Matrix | None = None
    names: Annotated[list[Name], Field(max_length=MAX_STATES)] | None = None
    axes: Axes | None = None

    def square(self) -> tuple[str, list[list[float]]]:
        """The square matrix, after its key."""
        raise NotImplementedError

    def states(self, letters: str) -> dict[str, str]:
        numbered = [f"x{i}" for i in range(len(self.square()[1]))]
        return dict.fromkeys(self.names or numbered, "")

    def check(self, frame: Frame) -> None:
        key, square = self.square()
        n = len(square)
        matrices.array(square, f"dynamics.{key}", n, n)
        if self.G:
            matrices.array(self.G, "dynamics.G", n, None)
        self.noise_vectors(self.Q, "dynamics.Q")
        if self.names is not None and len(self.names) != n:
            message = f"expected {n} names, one for each state; got {len(self.names)}"
            raise FilterError("bad_shape", message, "dynamics.names")
        for name in (name for i, name in enumerate(self.names or ()) if name in (self.names or [])[:i]):
            raise FilterError("bad_model", f"two states are named {name!r}", "dynamics.names")
        self.check_local(frame, n)

    def noise_vectors(self, Q: Any, path: str) -> matrices.Array:
        """Rows g with sum(g' g) = G Q G', for a Q in its JSON form."""
        G = np.array(self.G) if self.G else None
        size = len(self.square()[1]) if G is None else G.shape[1]
        return matrices.noise_vectors(matrices.covariance(Q, path, size), G)

    def noises(self) -> dict[str, Any]:
        return {"Q": self.Q}
