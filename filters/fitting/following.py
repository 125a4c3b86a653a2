"""Whether a fitted model of a still point must follow its movements."""

from __future__ import annotations

from typing import Any

from navfilter.filters.fitting.choice import for_model
from navfilter.filters.model import Model
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.state.batch import Batch
from navfilter.filters.state.fold import advance, beginning
from navfilter.filters.tables.epochs import Epochs


def with_follow(document: dict[str, Any], epochs: Epochs) -> dict[str, Any]:
    """The model with `"movement": "follow"` if it leaves that open and the point moved in these epochs.

    A fit explains a movement by neither noise nor outliers, so without that its estimates would average across it.
    """
    model = Model.parse({**document, "compare": [], "lag": 0})
    if model.movement or model._movement == "off":
        return document
    memory = advance(
        beginning(plan_of(model)).memories[0], Batch(for_model(model, epochs), lag=False), raw=True
    )
    return {**document, "movement": "follow"} if memory.fields["movement"]["ledger"]["count"][0] else document
