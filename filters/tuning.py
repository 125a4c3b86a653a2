"""Fitting a model's noise to data, whatever values it has now.

The errors are first fitted as `replay` fits those of a model that leaves them open. If that finds only white noise, or
the model has noise that cannot be learned so, the filter's own likelihood is maximised: see `fitting/white.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters.errors import FilterError
from navfilter.filters.fitting import choice, white
from navfilter.filters.fitting.fit import FEWEST, Fit, Progress, fit
from navfilter.filters.model import Model
from navfilter.filters.model.automatic import AUTO, Path, get, put
from navfilter.filters.sensors import sensor_of
from navfilter.filters.sensors.error_model import SensorSettings
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.track import EpochsLike, ModelLike, in_time_order, replay, whole_run

_REFITTED = ("factor", "lasting", "excess", "hidden")


def _opened(epochs: Epochs) -> tuple[dict[str, Any], bool]:
    """The epochs' model with "auto" for each noise that can be learned, and whether that is all of them."""
    model, whole = epochs.model, True
    document = model.to_dict()
    for key, value in model.dynamics.noises().items():
        if key in model.dynamics.learned and np.all(value) and "dynamics" in document:
            put(document, ("dynamics", key), AUTO)
        else:  # zero is the user's statement that there is no such noise
            whole &= (key in model.dynamics.learned and not np.any(value)) or "dynamics" not in document
    if get(document, ("dynamics", "tau")):
        put(document, ("dynamics", "tau"), AUTO)
    for i in np.unique(epochs.index).tolist():
        kind, source = sensor_of(epochs.ids[i]), model._layout.source(epochs.ids[i])
        path = ("sensors", kind.name, *kind.sigma_path(source))
        if not issubclass(kind.Settings or object, SensorSettings) and get(document, path) is None:
            whole = False
            continue
        put(document, path, AUTO)
        for key in _REFITTED:
            if get(document, path[:-1]).get(key) is not None:  # null says that there is no such error
                del get(document, path[:-1])[key]
    return document, whole


def _start(given: Model, path: Path) -> Any:
    """The number that the model stated, or None where it had none, or "auto"."""
    value = get(given.to_dict(), path)
    return None if isinstance(value, str) else value


def _answer(given: Model, found: Fit) -> dict[str, Any]:
    learned = found.model
    if any(get(block, ("excess",)) for block in learned["sensors"].values()):
        learned.get("outliers", {}).pop("reflections", None)  # the excess now accounts for them
    estimates = {
        ".".join(path): (_start(given, path), get(learned, path), each)
        for path, each in found.uncertainties.items()
    }
    return white.answer(learned, estimates, found.log_likelihood, found.readings, found.outliers)


def tune(model: ModelLike, epochs: EpochsLike, *, progress: Progress | None = None) -> dict[str, Any]:
    """Fit `q` (or a factor on `Q`), `q_turn`, the sensors' sigmas, a factor on `R`, and any errors that last.

    Returns `model`, ready to use; `parameters`, each with its `start`, `value` and relative `uncertainty`;
    `log_likelihood`; the counts `observations` and `outliers`; and `warnings`. It calls `progress` with the share
    that is done, from 0 to 1.
    """
    batch, report = whole_run(model, epochs), progress or (lambda _: None)
    given = batch.model
    if not given.learns:
        replay({**given.to_dict(), "outliers": {}}, batch)  # reports a fault by its place in the input
    with in_time_order(batch) as batch:
        result = None
        if not given.learns and (len(batch.value) < 2 * FEWEST or not _opened(batch)[1]):
            result = white.maximise(batch)
            batch = choice.for_model(Model.parse(result["model"]), batch)
        document, _ = _opened(batch)
        found = fit(choice.for_model(Model.parse(document), batch), lambda share: report(0.8 * share))
        if not found.white and found.readings:
            unlearned, result = result["parameters"] if result else {}, _answer(given, found)
            result["parameters"] = unlearned | result["parameters"]
        elif given.learns or given._groups:
            if not found.readings:
                raise FilterError(
                    "too_few", f"tuning needs at least {FEWEST} observations after a start", "epochs"
                )
            result = white.maximise(choice.for_model(Model.parse(found.model), batch), near=True)
            for path, parameter in result["parameters"].items():
                parameter["start"] = _start(given, tuple(path.split(".")))
        result = result or white.maximise(batch)
    report(1.0)
    return result
