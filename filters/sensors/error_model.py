"""The keys that describe a sensor's errors beyond white noise. docs/noise.md gives the equations."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from navfilter.filters.schema import LEARNABLE, NonNegative, Part, Positive, Sigma

MAX_SOURCES = 64
JITTER = 0.25  # no lasting error is trusted to change more smoothly than this share of it


class Lasting(Part):
    """A Gauss-Markov error of each source, with this standard deviation and time constant."""

    sigma: Positive
    tau: Positive


class Excess(Part):
    """An error of each source that only lengthens: median (length / at)^growth exp(spread u), u being Gauss-Markov."""

    median: Positive
    tau: Positive
    spread: Annotated[Positive, Field(le=3)] = 1.0
    growth: Annotated[NonNegative, Field(le=4)] = 0.0
    at: Positive = 1.0
    jitter: Annotated[NonNegative, Field(le=1)] = JITTER


class Hidden(Part):
    """Errors that the data cannot show. They widen the covariance, and leave the state as it is."""

    sigma: Annotated[NonNegative, Field(le=1e50)] = 0.0
    scale: Annotated[NonNegative, Field(le=1)] = 0.0


class SensorSettings(Part):
    """`sigma` serves each observation that brings none, and `factor` multiplies the sigma of one that does."""

    sigma: Annotated[Sigma, LEARNABLE] | None = None
    factor: Positive = 1.0
    lasting: Lasting | None = None
    excess: Excess | None = None
    hidden: Hidden | None = None
    sources: Annotated[int, Field(strict=True, ge=1, le=MAX_SOURCES)] | None = None

    @model_validator(mode="after")
    def _one_lasting_error(self) -> Self:
        if self.lasting and self.excess:
            raise ValueError("give `lasting` or `excess`, not both")
        return self
