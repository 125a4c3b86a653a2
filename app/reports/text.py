"""Reports of an adjustment or a collocation, as text and as a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from navfilter.app.reports.units import Units
from navfilter.filters.adjustment.results import Adjustment, Collocation, Estimated

Columns = dict[str, Sequence[Any]]

ANGULAR = ("direction ", "angle ", "bearing ", "bearing:", "zenith ")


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


def fixed(values: Sequence[float | None], places: int) -> list[str]:
    """Numbers with so many decimal places, and "-" for None."""
    return ["-" if value is None else f"{value:z.{places}f}" for value in values]


def _figures(values: Sequence[float | None], digits: int) -> list[str]:
    return ["-" if value is None else f"{value:z.{digits}g}" for value in values]


def _statistics(result: Estimated) -> dict[str, object]:
    found: dict[str, object] = {"Parameters": len(result["parameters"]), "Degrees of freedom": result["dof"]}
    if (factor := result["variance_factor"]) is not None and (test := result["test"]):
        verdict = "passed" if test["passed"] else f"FAILED, too {'large' if factor > 1 else 'small'}"
        found["Variance factor"] = f"{factor:.6g}  (standard error of unit weight {math.sqrt(factor):.4g})"
        found["Chi-square test"] = (
            f"{verdict}  ({test['lower']:.3f} to {test['upper']:.3f} at {test['confidence']:.0%})"
        )
    return found


def _summary(title: str, stated: dict[str, object]) -> str:
    return "\n".join([title, *(f"  {name:20}{value}" for name, value in stated.items())])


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


def facts(result: Adjustment, problem: Mapping[str, Any]) -> dict[str, object]:
    """How the problem was adjusted and how well it fits, by heading."""
    stated: dict[str, object] = {"Method": result["method"]}
    if "datum" in result:
        defect = f", by inner constraints on a defect of {result['datum_defect']}"
        stated["Datum"] = result["datum"] + (defect if result["datum_defect"] else "")
    for key in ("frame", "refraction"):
        if (value := problem.get(key, (problem.get("previous") or {}).get(key))) is not None:
            stated[key.capitalize()] = value
    stated["Sigmas"] = (
        "a priori" if problem.get("a_priori") or not result["dof"] else "scaled by the variance factor"
    )
    stated |= {"Iterations": result["iterations"], "Observations": len(result["labels"])}
    return stated | _statistics(result)


def is_angular(result: Adjustment) -> list[bool]:
    """For each observation."""
    return [result["type"] != "baseline" and label.startswith(ANGULAR) for label in result["labels"]]


def extras_table(result: Adjustment, units: Units) -> Columns:
    """A network's parameters that are not coordinates, less the zenith angles that only reduce distances."""
    rows = [
        (name, units.wide(value) if "." in name else units.narrow(value), units.narrow(sigma))
        for name, value, sigma in zip(result["names"], result["parameters"], result["sigmas"], strict=True)
        if not name.endswith((".e", ".n", ".u")) and ".zenith[" not in name
    ]
    return dict(zip(("name", "value", "sigma"), zip(*rows, strict=True), strict=False))


def derived_table(result: Adjustment, problem: Mapping[str, Any], units: Units) -> Columns:
    """The derived quantities. Only those of a line have a known unit."""
    if "derived" not in result:
        return {}
    derived, rows = result["derived"], []
    for entry, value, sigma in zip(problem["derived"], derived["values"], derived["sigmas"], strict=True):
        if entry.get("kind") in ("bearing", "angle"):
            rows.append((units.wide(value), units.narrow(sigma)))
        else:
            rows.append(
                (units.long(value), units.long(sigma))
                if entry.get("kind")
                else (f"{value:z.10g}", f"{sigma:.4g}")
            )
    return {"name": derived["names"], "value": [row[0] for row in rows], "sigma": [row[1] for row in rows]}


def adjustment(result: Adjustment, problem: Mapping[str, Any], units: Units | None = None) -> str:
    """The report that `navfilter adjust` prints."""
    units = units or Units()
    sections = [_summary(f"LEAST-SQUARES ADJUSTMENT: {result['type']}", facts(result, problem))]
    if "points" in result:
        table = main_table(result)
        for key in list(table)[1:-1]:
            table[key] = list(map(units.axis if key == "ellipse_bearing" else units.long, table[key]))
        length, angle = (
            "metres" if units.length == "m" else units.length,
            "gon" if units.angle == "gon" else "degrees",
        )
        sections.append(_table(f"Coordinates and standard ellipses ({length}, {angle})", table))
        if extras := extras_table(result, units):
            sections.append(_table("Orientations", extras))
        if len(kinds := result["variance_factors"]) > 1 and result["dof"]:
            factors = _figures([kind["variance_factor"] for kind in kinds.values()], 3)
            shares = fixed([kind["redundancy"] for kind in kinds.values()], 1)
            sections.append(
                _table("Variance factors", {"kind": list(kinds), "redundancy": shares, "factor": factors})
            )
    elif result["names"]:
        sections.append(_parameters("Parameters", result))
    if ellipse := result.get("ellipse"):
        size = f"{units.long(ellipse['a'])} {units.length} by {units.long(ellipse['b'])} {units.length}"
        sections.append(
            f"Standard ellipse\n  {size}, major axis on a bearing of {ellipse['bearing']:.1f} degrees"
        )
    if derived := derived_table(result, problem, units):
        sections.append(_table("Derived quantities", derived))
    return "\n\n".join([*sections, _observations(result, units)])


def _observations(result: Adjustment, units: Units) -> str:
    surveyed, angular = result["type"] in ("network", "fix", "baseline"), is_angular(result)

    def shown(values: Sequence[float | None], whole: bool) -> list[str]:
        plain = map(units.long, values) if surveyed else _figures(values, 10 if whole else 4)
        return [
            text if not angle else units.wide(value) if whole else units.narrow(value)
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
        "redundancy": fixed(result["redundancy"], 2),
        "w": fixed(result["w"], 2),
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
    stated: dict[str, object] = {"Signal": f"{problem['signal']['type']} {signal}".strip()}
    stated["Observations"] = len(problem["observations"])
    sections = [_summary("LEAST-SQUARES COLLOCATION", stated | _statistics(result))]
    if result["names"]:
        about = f" (about {', '.join(_figures(result['origin'], 12))})" if result["origin"] else ""
        sections.append(_parameters(f"Trend{about}", result))
    for title, new in (("Observed points", False), ("New points", True))[: 2 if result["new"] else 1]:
        digits = {"x": 12, "y": 12, "z": 12, "observed": 8, "trend": 8, "value": 8}
        table = _at_points(result, problem, new)
        sections.append(_table(title, {k: _figures(v, digits.get(k, 4)) for k, v in table.items()}, text=0))
    return "\n\n".join(sections)
