"""Lengths and angles in the units that the reader of a report works in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from navfilter.app.formats.units import worth
from navfilter.filters.errors import FilterError, quote

_LENGTHS = {"m": 1.0, "ft": 0.3048, "usft": 1200 / 3937}
_ANGLES = {"deg": 1.0, "gon": 0.9}


def _named(unit: str, kind: str, names: Mapping[str, float]) -> str | None:
    size = worth(unit, kind)
    return next((name for name, own in names.items() if size and abs(size / own - 1) < 1e-9), None)


@dataclass(frozen=True)
class Units:
    """Each method takes metres or degrees, and gives "-" for None."""

    length: str = "m"
    angle: str = "dms"

    @classmethod
    def parse(cls, option: str) -> Units:
        """From --units, such as "gon" or "ft,dms"."""
        chosen = {}
        for word in option.replace(",", " ").split():
            if length := _named(word, "length", _LENGTHS):
                chosen["length"] = length
            elif angle := "dms" if word.lower() == "dms" else _named(word, "angle", _ANGLES):
                chosen["angle"] = angle
            else:
                raise FilterError(
                    "bad_option", f"--units takes m, ft, usft, dms, deg and gon; got {quote(word)}"
                )
        return cls(**chosen)

    @classmethod
    def like(cls, used: Mapping[str, str]) -> Units:
        """Those of a file, by kind, where a report can be written in them."""
        length, angle = (
            _named(used.get("length", ""), "length", _LENGTHS),
            _named(used.get("angle", ""), "angle", _ANGLES),
        )
        return cls(length or "m", angle or "dms")

    @property
    def small_length(self) -> str:
        """The unit of sigmas, shifts and residuals."""
        return "mm" if self.length == "m" else self.length

    @property
    def metres(self) -> float:
        """In one unit of length."""
        return _LENGTHS[self.length]

    def long(self, metres: float | None) -> str:
        """A coordinate or a distance."""
        return "-" if metres is None else f"{metres / self.metres:z.4f}"

    def short(self, metres: float | None) -> str:
        """A length in `small_length`."""
        return self.long(metres) if metres is None or self.length != "m" else f"{1000 * metres:z.1f}"

    def wide(self, degrees: float | None) -> str:
        """A direction or an angle."""
        if degrees is None:
            return "-"
        if self.angle != "dms":
            return f"{round(degrees, 6) % 360 / _ANGLES[self.angle]:z.5f}"
        minutes, tenths = divmod(round(degrees * 36000) % (360 * 36000), 600)
        return f"{minutes // 60}d{minutes % 60:02}'{tenths / 10:04.1f}\""

    def narrow(self, degrees: float | None) -> str:
        """A small angle, with its unit."""
        if degrees is None:
            return "-"
        return f"{degrees / 0.0009:z.2f} mgon" if self.angle == "gon" else f'{3600 * degrees:z.1f}"'

    def axis(self, degrees: float | None) -> str:
        """The bearing of an ellipse's axis."""
        return "-" if degrees is None else f"{degrees / _ANGLES.get(self.angle, 1):z.1f}"
