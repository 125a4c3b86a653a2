"""How a run went: counts, the variance factor, and plain sentences about what does not fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

from navfilter.filters import frames, records
from navfilter.filters.model import Model
from navfilter.filters.runtime.memory import Memory
from navfilter.filters.summary.correlation import correlation_test, errors_last, errors_may_last
from navfilter.filters.summary.diagnose import diagnose
from navfilter.filters.summary.movement import movement_messages

# With enough epochs the test fails for any real sensor. Within this factor there is nothing worth saying.
TOLERABLE = 1.3


def summarise(memories: Sequence[Memory]) -> dict[str, Any]:
    """The summary of a track, from the memories of its own form and of those that it is compared with."""
    memory, own = memories[0], memories[0].fields["head"]
    head = dict(zip(own.dtype.names, own[0].item(), strict=True))
    statuses = {status: head[status] for status in records.STATUSES}
    sources = {id: _source(memory.tally[slot]) for id, slot in sorted(memory.ids.slots.items())}
    observations = {
        verdict: sum(source[verdict] for source in sources.values()) for verdict in records.VERDICTS
    }
    factor, test = _variance_factor(head["nis"], head["dof"], memory.plan.model.outliers.alpha)
    suspects = diagnose(memory, sources)
    summary = {
        "epochs": sum(statuses.values()),
        "statuses": statuses,
        "observations": observations,
        "restarts": head["restarts"],
        "dof": head["dof"],
        "variance_factor": factor,
        "variance_test": test,
        "correlation_test": correlation_test(memory.tally, memory.plan.model.outliers.alpha),
        "sources": sources,
        "suspects": [name for suspect in suspects for name in suspect.names],
    }
    if memory.origin is not None and memory.plan.model.frame == "geodetic":
        summary["origin"] = [float(angle) for angle in frames.angles(memory.origin[2])]
    messages = [suspect.message for suspect in suspects]
    model = memory.plan.model
    messages += movement_messages(memory.fields["movement"], model.states, model._movement == "follow")
    explained = bool(suspects)
    messages += _fit_messages(
        summary,
        model,
        explained=explained,
        typical=_is_typical(head["high"], head["tested"], model.outliers.alpha),
    )
    if head["guesses"] and memory.fields["rival"]["contest"]["alive"][0]:
        messages.append(
            "The track may be the mirror image of the true one: two positions fit equally well. "
            "Say which is right with `start.side` or `start.near` in the model."
        )
    elif head["guesses"] > 0.02 * summary["epochs"]:
        messages.append(
            f"For {head['guesses']} of {summary['epochs']} epochs a mirror image fitted as well as the track. "
            "A beacon off the line or the plane of the others would prevent that."
        )
    for each in memories:
        if count := int(each.fields["head"]["inaccurate"][0]):
            messages.append(
                f"The {each.form} form lost most digits of its covariance in {count} of the epochs. "
                "Use a factored form, such as ud."
            )
    return {**summary, "messages": messages}


def _source(tally: Any) -> dict[str, Any]:
    counts = {verdict: int(tally[verdict]) for verdict in records.VERDICTS}
    weighed = counts["used"] + counts["suspect"] + counts["downweighted"]
    bias, square = (
        float(tally[name]) / weighed if weighed else math.nan for name in ("residuals", "squares")
    )
    return {**counts, "bias": _defined(bias), "rms": _defined(math.sqrt(square))}


def _defined(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _variance_factor(nis: float, dof: int, alpha: float) -> tuple[float | None, dict[str, Any] | None]:
    """The mean NIS for each degree of freedom, and its two-sided chi-square test."""
    if not dof or not math.isfinite(nis):
        return None, None
    if dof > 10_000:  # Wilson and Hilferty's cube is good to seven digits here, and spares importing scipy
        shift = NormalDist().inv_cdf(alpha / 2) * math.sqrt(2 / (9 * dof))
        lower, upper = ((1 - 2 / (9 * dof) + sign * shift) ** 3 for sign in (1, -1))
    else:
        from scipy.special import gammainccinv, gammaincinv

        lower, upper = (
            2 * float(inverse(dof / 2, alpha / 2)) / dof for inverse in (gammaincinv, gammainccinv)
        )
    return nis / dof, {"passed": lower <= nis / dof <= upper, "lower": lower, "upper": upper}


def _is_typical(high: int, tested: int, alpha: float) -> bool:
    """The sign test: whether no more epochs have a NIS above its median than chance allows.

    Noise settings that are too small raise most epochs' NIS. Blunders and jumps raise only a few, but by much.
    """
    return tested >= 30 and high - tested / 2 < -NormalDist().inv_cdf(alpha) * math.sqrt(tested) / 2


def _noise_message(summary: dict[str, Any], model: Model, typical: bool) -> str | None:
    """What the two tests say about the noise settings. A small variance factor proves nothing if errors last."""
    factor, correlated = summary["variance_factor"], summary["correlation_test"]
    off = not summary["variance_test"]["passed"] and not model.outliers.reflections
    # Noise that is learned starts large, and lasting errors are given room on purpose.
    modelled = model.learns or any(group.sources for group in model._groups)
    if off and factor > TOLERABLE and typical:
        return (
            f"The variance factor is {factor:.3g}, not 1, although most epochs fit. The cause is a few large "
            "errors, such as blunders or jumps: see the epochs whose overall test failed, or use the reject policy."
        )
    if off and factor > TOLERABLE:
        cure = "" if model.learns else " Raise q or the sigmas, or let tune fit them."
        return (
            f"The noise settings are too small for this data: the variance factor is {factor:.3g}, not 1, "
            f"so the reported accuracy is optimistic.{cure}"
        )
    if errors_last(correlated) and not modelled:
        return (
            f"Successive innovations are correlated ({correlated['correlation']:.2f}): errors last from one reading "
            "to the next, or q is too small. The filter averages them as if they did not, so the reported accuracy "
            'may be optimistic whatever the variance factor. Let tune fit them, or set the sigmas to "auto".'
        )
    if off and factor < 1 / TOLERABLE and not modelled and not errors_may_last(correlated):
        return (
            f"The noise settings are larger than this data needs: the variance factor is {factor:.3g}, not 1, "
            "and the innovations show no correlation. So the reported accuracy is pessimistic, but for errors "
            "that never change. Lower q or the sigmas, or let tune fit them."
        )
    return None


def _fit_messages(summary: dict[str, Any], model: Model, *, explained: bool, typical: bool) -> list[str]:
    statuses, counts, factor = summary["statuses"], summary["observations"], summary["variance_factor"]
    messages = []
    if summary["epochs"] and statuses["starting"] == summary["epochs"]:
        messages.append("The filter has not started: the observations so far do not determine the state.")
    # A faulty source explains a poor fit. Once it is rejected, it does not explain the others' lasting errors.
    lasting = model.outliers.policy == "reject" and errors_last(summary["correlation_test"])
    if (
        factor is not None
        and (lasting or not explained)
        and (message := _noise_message(summary, model, typical))
    ):
        messages.append(message)
    failed = counts["rejected"] + counts["downweighted"]
    if failed > max(10, 0.1 * (failed + counts["used"])) and not (explained or model.outliers.reflections):
        share = failed / (failed + counts["used"] + counts["suspect"])
        messages.append(
            f"{share:.0%} of the observations failed their test. "
            + (
                "Most epochs fit, so they are likely to be blunders."
                if typical
                else "The noise settings may be too small."
            )
        )
    if statuses["lost"] > 0.02 * summary["epochs"]:
        messages.append(f"The track was lost for {statuses['lost']} of {summary['epochs']} epochs.")
    return messages
