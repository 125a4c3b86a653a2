"""The XML input of GNU Gama's gama-local, as a network.

Its lengths are in metres with sigmas in millimetres. An angle is in gon with a sigma in ten-thousandths of a
gon, or is written D-M-S with a sigma in seconds.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np
from scipy.linalg import block_diag

from navfilter.app.formats.batches import Floats
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.source import Source
from navfilter.app.formats.survey.sheet import Problem, optional
from navfilter.app.formats.xml import local, parser_for
from navfilter.filters.adjustment.fields import MAX_CORRELATED
from navfilter.filters.errors import FilterError, quote

# Each element's kind, and the attribute that holds its default sigma.
_ELEMENTS = {
    "direction": ("direction", "direction-stdev"),
    "angle": ("angle", "angle-stdev"),
    "azimuth": ("bearing", "azimuth-stdev"),
    "z-angle": ("zenith", "zenith-angle-stdev"),
    "distance": ("horizontal_distance", "distance-stdev"),
    "s-distance": ("slope_distance", "distance-stdev"),
    "dh": ("height_difference", ""),
}
_COMPASS = {"e": (1, 0, 0), "w": (-1, 0, 0), "n": (0, 1, 0), "s": (0, -1, 0)}
_MM, _CC = 1e-3, 0.9e-4


@dataclass
class _Element:
    source: Source
    tag: str
    line: int
    attributes: dict[str, str]
    children: list[_Element] = field(default_factory=list)
    text: list[str] = field(default_factory=list)

    def fault(self, message: str) -> FilterError:
        return self.source.fault(f"<{self.tag}>: {message}", self.line)

    def required(self, key: str) -> str:
        if not self.attributes.get(key):
            raise self.fault(f"{key!r} is missing")
        return self.attributes[key]

    def numbers(self, text: str) -> list[float]:
        try:
            if all(map(math.isfinite, values := [float(word) for word in text.split()])):
                return values
        except ValueError:
            pass
        raise self.fault(f"{quote(text.strip())} is not a number")

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.attributes.get(key):
            return default
        value, *more = self.numbers(self.required(key))
        if more:
            raise self.fault(f"{quote(self.attributes[key])} is not a number")
        return value

    def all(self, *tags: str) -> list[_Element]:
        return [child for child in self.children if child.tag in tags]


def _parsed(source: Source) -> _Element:
    stack, parser = [_Element(source, "", 0, {})], parser_for(source)

    def opened(tag: str, attributes: dict[str, str]) -> None:
        trimmed = {key: value.strip() for key, value in attributes.items()}
        stack[-1].children.append(_Element(source, local(tag), parser.CurrentLineNumber, trimmed))
        stack.append(stack[-1].children[-1])
        if len(stack) > 20:
            raise stack[-1].fault("the XML is nested too deeply")

    parser.StartElementHandler, parser.EndElementHandler = opened, lambda _: stack.pop()
    parser.CharacterDataHandler = lambda text: stack[-1].text.append(text)
    try:
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", source.text()), True)
    except expat.ExpatError as error:
        raise source.fault(f"not valid XML: {expat.ErrorString(error.code)}", error.lineno) from None
    root = stack[0].children[0]
    if root.tag not in ("gama-local", "gama-xml") or len(root.all("network")) != 1:
        raise root.fault("the only XML that is read is a <gama-local> with one <network>")
    return root.all("network")[0]


def read_gama(source: Source, notes: Notes) -> tuple[Problem, list[int], dict[str, str]]:
    """The problem, the line of each observation, and the file's unit of angle."""
    network = _parsed(source)
    reader = _Reader(network, notes)
    for section in network.all("points-observations"):
        for element in section.children:
            if element.tag == "point":
                reader.point(element)
            elif element.tag == "coordinates":
                reader.control.append(element)
                for point in element.all("point"):
                    reader.point(point)
            elif element.tag in ("obs", "height-differences", "vectors"):
                reader.group(element, section)
            else:
                raise element.fault("this element is not known")
    if not reader.observations:
        raise source.fault("found no observations")
    return reader.problem(), reader.lines, reader.units


class _Reader:
    def __init__(self, network: _Element, notes: Notes) -> None:
        self.network, self.notes = network, notes
        axes, angles = (
            network.attributes.get("axes-xy", "ne"),
            network.attributes.get("angles", "left-handed"),
        )
        if axes not in ("ne", "sw", "es", "wn", "en", "nw", "se", "ws") or angles not in (
            "left-handed",
            "right-handed",
        ):
            raise network.fault(f"axes-xy={quote(axes)} with angles={quote(angles)} is not known")
        self.to_enu = np.column_stack([_COMPASS[axes[0]], _COMPASS[axes[1]], (0, 0, 1)])
        if axes != "en":
            e, n = ("-" * int(row.sum() < 0) + "xy"[int(abs(row).argmax())] for row in self.to_enu[:2])
            notes.remark(f"results are east and north: e is the file's {e}, and n its {n}")
        self.sense = 1 if angles == "left-handed" else -1
        attributes = {key: value for p in network.all("parameters") for key, value in p.attributes.items()}
        self.parameters = _Element(network.source, "parameters", network.line, attributes)
        self.points: dict[str, dict[str, Any]] = {}
        self.control: list[_Element] = []
        self.observations: list[dict[str, Any]] = []
        self.blocks: list[Floats] = []  # the observations' covariance, along its diagonal
        self.lines: list[int] = []
        self.units: dict[str, str] = {}
        self.sets: dict[str, int] = {}

    def point(self, element: _Element) -> None:
        """A point may be given more than once, each time with some of its attributes."""
        point = self.points.setdefault(element.required("id"), {"fix": "", "adj": ""})
        point |= {axis: element.number(axis) for axis in "xyz" if element.attributes.get(axis)}
        for key in ("fix", "adj"):
            point[key] += element.attributes.get(key, "")
            if set(point[key].lower()) - set("xyz"):
                raise element.fault(f"{key} should be xy, z or xyz; got {quote(element.attributes[key])}")

    def group(self, group: _Element, section: _Element) -> None:
        """One cluster of observations, which may share a covariance matrix."""
        elements = [element for element in group.children if element.tag != "cov-mat"]
        if any(element.tag == "direction" for element in elements):
            self.sets[group.required("from")] = self.sets.get(group.required("from"), 0) + 1
        entries, scales = [], []
        for element in elements:
            entry, scale = self._observation(element, group, section)
            entries.append(entry)
            scales.append(scale)
            self.lines.append(element.line)
        self.observations += entries
        sizes = [len(scale) for scale in scales]
        Q = _covariance(group, sum(sizes))
        if Q is None:
            for element, entry in zip(elements, entries, strict=True):
                if entry.get("sigma") is None:
                    raise element.fault("it has no stdev, no default for one, and no <cov-mat>")
                self.blocks.append(np.array([[entry["sigma"] ** 2]]))
            return
        first = np.cumsum([0, *sizes])
        own = [T @ Q[a:b, a:b] @ T.T for T, a, b in zip(scales, first, first[1:], strict=False)]
        if np.count_nonzero(Q) > sum(map(np.count_nonzero, own)):
            T = block_diag(*scales)
            self.blocks.append(T @ Q @ T.T)
            entries[0]["correlated"] = True
            return
        self.blocks += own
        for entry, block in zip(entries, own, strict=True):
            entry |= (
                {"covariance": block.tolist()}
                if len(block) > 1
                else {"sigma": math.sqrt(max(block[0, 0], 0))}
            )

    def _observation(self, element: _Element, group: _Element, section: _Element) -> tuple[Problem, Floats]:
        """An observation, and the matrix that turns its errors, in the file's units and axes, into ours."""
        start = element.attributes.get("from") or group.attributes.get("from") or element.required("from")
        heights = {
            "hi": element.number("from_dh", group.number("from_dh", 0)),
            "ht": element.number("to_dh", 0),
        }
        heights = {key: value for key, value in heights.items() if value}
        if element.tag == "vec":
            value = self.to_enu @ [element.number(key) for key in ("dx", "dy", "dz")]
            entry = {"kind": "vector", "from": start, "to": element.required("to"), "value": value.tolist()}
            return entry | heights, _MM * self.to_enu
        if element.tag not in _ELEMENTS:
            raise element.fault("this element is not known")
        kind, default = _ELEMENTS[element.tag]
        entry = {"kind": kind}
        if kind == "angle":
            ends = [
                element.attributes.get(old) or element.required(new)
                for old, new in (("to", "bs"), ("rs", "fs"))
            ]
            entry |= {"at": start, "from": ends[0], "to": ends[1]}
        else:
            entry |= {"from": start, "to": element.required("to")}
        if kind == "direction" and self.sets[group.required("from")] > 1:
            entry["set"] = str(self.sets[group.required("from")])
        if kind in ("zenith", "slope_distance"):
            entry |= heights
        stated = section.numbers(section.attributes.get(default, ""))
        if kind in ("direction", "angle", "bearing", "zenith"):
            sign = 1 if kind == "zenith" else self.sense
            reading, scale = self._angle(element)
            reading, scale, usual = sign * reading % 360, sign * scale, stated[0] if stated else math.nan
        elif kind == "height_difference":  # sigma-apr is that of 1 km
            reading, scale = element.number("val"), _MM
            usual = self.parameters.number("sigma-apr", 10) * math.sqrt(abs(element.number("dist", math.nan)))
        else:  # a + b D^c, for D in km
            reading, scale = element.number("val"), _MM
            a, b, c = [*stated, *(math.nan, 0, 1)[len(stated) :]][:3]
            usual = a + b * min(abs(reading) / 1000, 1e5) ** min(abs(c), 10)
        entry |= {"value": reading, "sigma": optional(abs(scale) * element.number("stdev", usual))}
        return entry, np.array([[scale]])

    def _angle(self, element: _Element) -> tuple[float, float]:
        """Degrees, and the degrees in one unit of its sigma."""
        parts = re.fullmatch(r"([-+]?)(\d{1,4})-([0-5]?\d)-([0-5]?\d(?:\.\d*)?)", element.required("val"))
        self.units.setdefault("angle", "dms" if parts else "gon")
        if not parts:
            return 0.9 * element.number("val"), _CC
        return float(f"{parts[1]}1") * (int(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600), 1 / 3600

    def problem(self) -> Problem:
        """The network, with the axes that its observations involve."""
        kinds = {o["kind"] for o in self.observations}
        spatial = kinds & {"height_difference", "zenith", "slope_distance", "vector"}
        axes = [2] if kinds == {"height_difference"} else [0, 1, 2] if spatial else [0, 1]
        problem: Problem = {"type": "network", "axes": len(axes), "observations": self.observations}
        observed = {o[end] for o in self.observations for end in ("at", "from", "to") if end in o}
        groups = [self._weighted(element, axes) for element in self.control]
        problem["control"] = [group for group in groups if group["points"]] or None
        observed.update(name for group in groups for name in group["points"])
        if unseen := len(self.points.keys() - observed):
            self.notes.remark(f"{unseen} of the points are in no observation, and were left out")
        problem["points"] = {
            name: self._entry(p, axes) for name, p in self.points.items() if name in observed
        }
        if any(point["adj"] != point["adj"].lower() for point in self.points.values()):
            problem["datum"] = "inner"
        if any([o.pop("correlated", False) for o in self.observations]):  # noqa: C419
            if sum(map(len, self.blocks)) > MAX_CORRELATED:
                raise self.network.fault(f"with correlated observations, at most {MAX_CORRELATED:,} are read")
            problem["covariance"] = block_diag(*self.blocks).tolist()
            for o in self.observations:
                o |= {"sigma": None, "covariance": None}
        return problem | {"a_priori": self.parameters.attributes.get("sigma-act") == "apriori"}

    def _enu(self, point: dict[str, Any]) -> Floats:
        order = abs(self.to_enu).argmax(axis=1)
        return np.asarray(
            np.array([point.get(axis, np.nan) for axis in "xyz"])[order] * self.to_enu.sum(axis=1)
        )

    def _entry(self, point: dict[str, Any], axes: list[int]) -> Problem:
        at, letters = self._enu(point), dict(zip("enu", "xxz", strict=True))
        if np.isnan(at[axes]).all():
            return {}
        held = [
            a
            for k, a in enumerate("enu")
            if k in axes and letters[a] in point["fix"].lower() and at[k] == at[k]
        ]
        constrained = any(letters["enu"[k]].upper() in point["adj"] for k in axes)
        return {"at": list(map(optional, at[axes])), "fixed": held or False, "datum": constrained}

    def _weighted(self, element: _Element, axes: list[int]) -> Problem:
        """Observed coordinates as a group of `control`. Their other coordinates are left to be found."""
        rows = [
            (p.required("id"), k)
            for p in element.all("point")
            for k in range(3)
            if p.attributes.get("xyz"[k])
        ]
        if (Q := _covariance(element, len(rows))) is None:
            raise element.fault("it has no <cov-mat>")
        place, picks, names = {row: k for k, row in enumerate(rows)}, [], []
        for name in dict.fromkeys(name for name, _ in rows):
            point = self.points[name]
            for axis in axes:
                own = int(abs(self.to_enu[axis]).argmax())
                if "xyz"[own] in point["fix"].lower():
                    continue
                if (name, own) in place:
                    picks.append((place[name, own], self.to_enu[axis, own]))
                    names.append(name)
                else:
                    point.pop("xyz"[own], None)
        chosen, signs = [k for k, _ in picks], _MM * np.array([sign for _, sign in picks])
        covariance = Q[np.ix_(chosen, chosen)] * np.outer(signs, signs)
        return {"points": list(dict.fromkeys(names)), "covariance": covariance.tolist()}


def _covariance(group: _Element, size: int) -> Floats | None:
    """A <cov-mat> holds the band on and above the diagonal, row by row."""
    if not (found := group.all("cov-mat")):
        return None
    element = found[0]
    band, values = int(min(max(element.number("band"), 0), size)), element.numbers("".join(element.text))
    if size > 3 * MAX_CORRELATED:
        raise element.fault(f"at most {3 * MAX_CORRELATED:,} rows are read; split the group")
    needed = sum(min(band + 1, size - row) for row in range(size))
    if element.number("dim") != size or len(values) != needed:
        raise element.fault(
            f"{size} observations with this band need dim={size} and {needed} numbers; got {len(values)}"
        )
    Q = np.zeros((size, size))
    Q[np.triu(np.tri(size, k=band, dtype=bool))] = values
    return Q + np.triu(Q, 1).T
