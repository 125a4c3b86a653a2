"""Units that a table may use, and their worth in metres, seconds, degrees, °C, hPa and percent."""

from __future__ import annotations

import math
import re
from fractions import Fraction

DAY = 86400
KNOT = 1852 / 3600

_WORTH: dict[str, dict[str, Fraction | int]] = {
    "length": {
        "m metre meter": 1,
        "km kilometre kilometer": 1000,
        "dm": Fraction(1, 10),
        "cm centimetre centimeter": Fraction(1, 100),
        "mm millimetre millimeter": Fraction(1, 1000),
        "um μm": Fraction(1, 10**6),
        "ft feet foot": Fraction(3048, 10000),
        "usft ftus us-ft sft": Fraction(1200, 3937),
        "in inch inches": Fraction(254, 10000),
        "yd yard": Fraction(9144, 10000),
        "mi mile": Fraction(1609344, 1000),
        "nmi nauticalmile": 1852,  # not nm, which is also a nanometre
    },
    "time": {
        "s sec second": 1,
        "ms msec millis millisecond": Fraction(1, 10**3),
        "us μs usec micros microsecond": Fraction(1, 10**6),
        "ns nsec nanosecond": Fraction(1, 10**9),
        "min mins minute": 60,
        "h hr hrs hour": 3600,
        "d day": DAY,
        "yr year": 31557600,
    },
    "angle": {
        "deg ° degree": 1,
        "rad radian": Fraction(math.degrees(1)),
        "mrad": Fraction(math.degrees(1)) / 1000,
        "gon grad": Fraction(9, 10),
        "mgon": Fraction(9, 10000),
        "arcmin ' ′": Fraction(1, 60),
        'arcsec " ′′': Fraction(1, 3600),
    },
    "speed": {
        "m/s mps": 1,
        "cm/s": Fraction(1, 100),
        "mm/s": Fraction(1, 1000),
        "km/h kmh kph": Fraction(10, 36),
        "kn kt kts knot": Fraction(1852, 3600),
        "mph": Fraction(1609344, 3600000),
        "ft/s": Fraction(3048, 10000),
    },
    "turn rate": {
        "deg/s °/s dps": 1,
        "deg/min °/min": Fraction(1, 60),
        "rad/s": Fraction(math.degrees(1)),
    },
    "temperature": {"°c degc celsius c": 1},
    "pressure": {
        "hpa mbar mb": 1,
        "pa": Fraction(1, 100),
        "kpa": 10,
        "mmhg torr": Fraction(101325, 76000),
        "inhg": Fraction(338639, 10000),
    },
    "humidity": {"% percent %rh": 1},
    "acceleration": {
        "m/s2 m/s^2": 1,
        "gal": Fraction(1, 100),
        "mgal": Fraction(1, 10**5),
        "ugal μgal": Fraction(1, 10**8),
    },
}
_UNITS = {
    kind: {name: Fraction(worth) for names, worth in units.items() for name in names.split()}
    for kind, units in _WORTH.items()
}


def worth(unit: str, kind: str) -> Fraction | None:
    """One `unit` in the base unit of `kind`, or None if it is no such unit."""
    name = "nmi" if unit == "NM" else re.sub(r"\s|\.$", "", unit).casefold()
    known = _UNITS[kind]
    return known.get(name) or (known.get(name.removesuffix("s")) if len(name) > 3 else None)


def is_date(t: float) -> bool:
    """Whether a time is POSIX seconds, from 1980 on. A smaller one counts from the start of a log or a day."""
    return 315532800 <= t < 6e10


def is_unit(text: str) -> bool:
    """Whether this is a unit of any kind."""
    return any(worth(text, kind) for kind in _UNITS)


def refusal(unit: str, kind: str) -> str:
    """Why `unit` cannot be used, and which can."""
    names = ", ".join(names.split()[0] for names in _WORTH[kind])
    return f"{unit[:40]!r} is not a unit of {kind} that can be converted; use one of {names}"
