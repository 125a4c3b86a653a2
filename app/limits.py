"""The operator's limits on models, epochs and replies, which may be lower than the library's own."""

from __future__ import annotations

from typing import Any

from navfilter.app.settings import Settings
from navfilter.filters import Epochs, FilterError, Model
from navfilter.filters.limits import MAX_OBSERVATIONS


def parse_model(document: Any, settings: Settings) -> Model:
    """The model, unless it has more than `max_states`."""
    model = Model.parse(document)
    if len(model.states) > settings.max_states:
        raise settings.refusal("max_states", f"the model has {len(model.states)} states")
    return model


def check_epochs(epochs: Epochs, settings: Settings) -> Epochs:
    """The epochs, unless one has more than `max_observations`."""
    if settings.max_observations < MAX_OBSERVATIONS:
        counts = epochs.counts
        for index in (counts > settings.max_observations).nonzero()[0][:1]:
            error = settings.refusal("max_observations", f"an epoch has {counts[index]} observations")
            raise FilterError(error.code, error.message, index=int(index))
    return epochs


def covariances(model: Model) -> int:
    """How many numbers the covariance matrices of one estimate hold."""
    return len(model.states) ** 2 * (1 + len(model.compare) + bool(model.lag))


def estimate_bytes(model: Model, observations: float) -> int:
    """About how long one whole estimate is as JSON."""
    gains = len(model.states) * (1 + len(model.compare))
    return int(400 + 20 * covariances(model) + observations * (160 + 20 * gains))
