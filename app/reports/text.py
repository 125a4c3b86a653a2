"""Reports of an adjustment or a collocation, as text and as a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from navfilter.filters.adjustment.results import Adjustment, Collocation, Estimated

Columns = dict[str, Sequence[Any]]

ANGULAR = ("direction ", "angle ", "bearing ", "bearing:")


def _table(title: str, columns: Columns, text: int = 1) -> str:
    """The first `text` columns are set to the left, and the rest to the right."""
    cells = [[name, *column] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    lines = [title]
    for row in zip(*cells, strict=True):
        padded = (
            c.ljust(w) if k < text else c.rjust(w) for k, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        lines.append(("  " + "  ".join(padded)).rstrip())
    return "\n".join(lines)


def _fixed(values: Sequence[float | None], places: int) -> list[str]:
    return ["-" if value is None else f"{value:z.{places}f}" for value in values]


def _figures(values: Sequence[float | None], digits: int) -> list[str]:
    return ["-" if value is None else f"{value:z.{digits}g}" for value in values]


def _dms(degrees: float) -> str:
    minutes, tenths = divmod(round(degrees * 36000) % (360 * 36000), 600)
    return f"{minutes // 60}d{minutes % 60:02}'{tenths / 10:04.1f}\""


def _summary(title: str, result: Estimated, facts: dict[str, object]) -> str:
    facts = facts | {"Parameters": len(result["parameters"]), "Degrees of freedom": result["dof"]}
    if (factor := result["variance_factor"]) is not None and (test := result["test"]):
        verdict = "passed" if test["passed"] else f"FAILED, too {'large' if factor > 1 else 'small'}"
        facts["Variance factor"] = f"{factor:.6g}  (standard error of unit weight {math.sqrt(factor):.4g})"
        facts["Chi-square test"] = (
            f"{verdict}  ({test['lower']:.3f} to {test['upper']:.3f} at {test['confidence']:.0%})"
        )
    return "\n".join([title, *(f"  {name:20}{value}" for name, value in facts.items())])


def _parameters(title: str, result: Estimated) -> str:
    values, sigmas = _figures(result["parameters"], 10), _figures(result["sigmas"], 4)
    return _table(title, {"name": result["names"], "value": values, "sigma": sigmas})


def main_table(result: Adjustment) -> Columns:
    """A network's points, or else the parameters, or else the adjusted observations."""
    if "points" not in result:
        if result["names"]:
            return {"name": result["names"], "value": result["parameters"], "sigma": result["sigmas"]}
        return {"name": result["labels"], "value": result["adjusted"], "sigma": result["adjusted_sigmas"]}
    points = list(result["points"].values())
    axes = "u" if len(points[0]["at"]) == 1 else "enu"[: len(points[0]["at"])]
    table: Columns = {"name": list(result["points"])}
    table |= {axis: [point["at"][k] for point in points] for k, axis in enumerate(axes)}
    table |= {f"sigma_{axis}": [point["sigmas"][k] for point in points] for k, axis in enumerate(axes)}
    for key in ("a", "b", "bearing") if len(axes) > 1 else ():
        table[f"ellipse_{key}"] = [dict(point["ellipse"] or {}).get(key) for point in points]
    return table | {"fixed": ["yes" if point["fixed"] else "no" for point in points]}


def adjustment(result: Adjustment, problem: Mapping[str, Any]) -> str:
    """The report that `navfilter adjust` prints."""
    facts: dict[str, object] = {"Method": result["method"]}
    if "datum" in result:
        defect = f", by inner constraints on a defect of {result['datum_defect']}"
        facts["Datum"] = result["datum"] + (defect if result["datum_defect"] else "")
    facts["Sigmas"] = (
        "a priori" if problem.get("a_priori") or not result["dof"] else "scaled by the variance factor"
    )
    facts |= {"Iterations": result["iterations"], "Observations": len(result["labels"])}
    sections = [_summary(f"LEAST-SQUARES ADJUSTMENT: {result['type']}", result, facts)]
    if "points" in result:
        table = main_table(result)
        for key in list(table)[1:-1]:
            table[key] = _fixed(table[key], 1 if key == "ellipse_bearing" else 4)
        sections.append(_table("Coordinates and standard ellipses (metres, degrees)", table))
        first = sum(name.rpartition(".")[2] in ("e", "n", "u") for name in result["names"])
        if sets := result["names"][first:]:
            seconds = [f'{3600 * sigma:.1f}"' for sigma in result["sigmas"][first:]]
            values = list(map(_dms, result["parameters"][first:]))
            sections.append(
                _table("Orientations", {"set": sets, "bearing of zero": values, "sigma": seconds})
            )
    elif result["names"]:
        sections.append(_parameters("Parameters", result))
    if ellipse := result.get("ellipse"):
        size = f"{ellipse['a']:.4f} m by {ellipse['b']:.4f} m"
        sections.append(
            f"Standard ellipse\n  {size}, major axis on a bearing of {ellipse['bearing']:.1f} degrees"
        )
    return "\n\n".join([*sections, _observations(result)])


def _observations(result: Adjustment) -> str:
    surveyed = result["type"] in ("network", "fix", "baseline")
    angular = [result["type"] != "baseline" and label.startswith(ANGULAR) for label in result["labels"]]

    def shown(values: Sequence[float | None], whole: bool) -> list[str]:
        plain = _fixed(values, 4) if surveyed else _figures(values, 10 if whole else 4)
        return [
            text if value is None or not angle else _dms(value) if whole else f'{3600 * value:z.1f}"'
            for text, value, angle in zip(plain, values, angular, strict=True)
        ]

    suspects = set(result["suspects"])
    observed = [a + v for a, v in zip(result["adjusted"], result["residuals"], strict=True)]
    columns: Columns = {
        "observation": result["labels"],
        "observed": shown(observed, True),
        "adjusted": shown(result["adjusted"], True),
        "sigma": shown(result["adjusted_sigmas"], False),
        "residual": shown(result["residuals"], False),
        "redundancy": _fixed(result["redundancy"], 2),
        "w": _fixed(result["w"], 2),
        "MDB": shown(result["mdb"], False),
        "": ["*" if k in suspects else "" for k in range(len(observed))],
    }
    key = f"residual = observed - adjusted; * marks |w| above {result['w_critical']:.2f}"
    return _table(f"Observations ({key})", columns)


def _at_points(result: Collocation, problem: Mapping[str, Any], new: bool) -> Columns:
    part = result["new"] if new and result["new"] else result["observed"]
    places = [p if isinstance(p, list) else [p] for p in problem.get("new_points" if new else "points") or []]
    table: Columns = dict(zip("xyz", zip(*places, strict=True), strict=False))
    table = table or {"point": range(len(part["value"]))}
    if not new:
        table |= {"observed": problem["observations"], "noise": part["noise"]}
    table |= {"trend": part["trend"], "signal": part["signal"], "sigma_signal": part["signal_sigmas"]}
    return table | {"value": part["value"], "sigma_value": part["value_sigmas"]}


def field_table(result: Collocation, problem: Mapping[str, Any]) -> Columns:
    """The observed points, then the new ones."""
    table = _at_points(result, problem, False)
    if not result["new"]:
        return table
    new, blank = _at_points(result, problem, True), [None] * len(result["new"]["value"])
    return {key: [*column, *new.get(key, blank)] for key, column in table.items()}


def collocation(result: Collocation, problem: Mapping[str, Any]) -> str:
    """The report that `navfilter collocate` prints."""
    signal = ", ".join(f"{k} {v}" for k, v in problem["signal"].items() if k in ("variance", "length"))
    facts: dict[str, object] = {"Signal": f"{problem['signal']['type']} {signal}".strip()}
    facts["Observations"] = len(problem["observations"])
    sections = [_summary("LEAST-SQUARES COLLOCATION", result, facts)]
    if result["names"]:
        about = f" (about {', '.join(_figures(result['origin'], 12))})" if result["origin"] else ""
        sections.append(_parameters(f"Trend{about}", result))
    for title, new in (("Observed points", False), ("New points", True))[: 2 if result["new"] else 1]:
        digits = {"x": 12, "y": 12, "z": 12, "observed": 8, "trend": 8, "value": 8}
        table = _at_points(result, problem, new)
        sections.append(_table(title, {k: _figures(v, digits.get(k, 4)) for k, v in table.items()}, text=0))
    return "\n\n".join(sections)
