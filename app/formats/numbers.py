"""Numbers as people spell them: decimal commas, grouped digits, a unit or a hemisphere beside them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—", "*"})
THOUSANDS_MARKS = ",.'’ \xa0\u202f"

_NUMBER = re.compile(r"([-+]?)\s?([.,]?\d[\d.,]*(?:[ '’]\d{3}(?:[.,]\d*)?)*)([eE][-+]?\d+)?\s*(\D\S*)?")
_SEXAGESIMAL = re.compile(
    r"""([-+NSEW]?)\s*(\d+(?:[.,]\d+)?)\s*(?:[°d:\s-]\s*
        (?:(\d\d?(?:[.,]\d+)?)\s*(?:['′’m:\s-]\s*(?:(\d\d?(?:[.,]\d+)?)\s*(?:"|′′|''|”|s)?)?)?)?)?
        \s*([NSEW]?)""",
    re.VERBOSE,
)
_DATE = re.compile(r"\d\d?\.\d\d?\.\d+\.?")
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in THOUSANDS_MARKS}
_FRACTION = re.compile(r"(?:[.,]\d+)?")


class Unreadable(ValueError):
    """A cell cannot be read. The text says why, and what to do. `row` is its place in the column."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def plain(text: str) -> str:
    """Full-width digits, no-break spaces and typeset minus signs as their ASCII kin."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").strip()


def looks_like_value(cell: str) -> bool:
    """Whether a cell starts as a number or a time does."""
    return (
        re.match(r"[-+]?[.,]?\d[\d\s.,:/+-]*(?:$|[eET][-+]?\d|[^\d;|]{1,9}(?:$|\d))", plain(cell[:60]))
        is not None
    )


def ungrouped(cell: str, mark: str) -> str:
    """A number without this thousands mark. Any other cell is not changed."""
    whole = _GROUPED[mark].match(cell, cell.startswith("-"))
    return cell.replace(mark, "") if whole and _FRACTION.fullmatch(cell, whole.end()) else cell


def _decimal_mark(digits: str) -> str | None:
    """The mark that this spelling shows to be the decimal one, if it does."""
    marks = [mark for mark in ".," if mark in digits]
    if len(marks) == 2:
        return max(marks, key=digits.rfind)
    if marks and digits.count(marks[0]) == 1 and not _GROUPED[marks[0]].fullmatch(digits):
        return marks[0]
    return None


@dataclass(frozen=True)
class Spelling:
    """Whether the mark in 1,234 and in 1.234 is decimal in this file. None is "cannot tell"."""

    comma: bool | None
    point: bool | None

    @classmethod
    def of(cls, cells: Iterable[str], separator: str | None, decimal: str | None) -> Spelling:
        """From the user's word, or else from those cells that leave no doubt."""
        if decimal:
            return cls(comma=decimal == "comma", point=decimal == "point")
        digits = [match[2] for cell in cells if (match := _NUMBER.fullmatch(plain(cell[:60])))]
        digits = [spelled for spelled in digits if not _DATE.fullmatch(spelled)]
        marks = {_decimal_mark(spelled) for spelled in digits}
        grouped = {_decimal_mark(spelled) for spelled in digits if "." in spelled and "," in spelled}
        if len(grouped) == 1:
            return cls(comma="," in grouped, point="." in grouped)
        if separator is None:  # the text cells of a workbook
            return cls(comma="," in marks or None, point="." in marks or "," not in marks or None)
        if "," in marks:
            return cls(comma=None if "." in marks else True, point="." in marks or None)
        if "." in marks:
            return cls(comma=False if separator == "," else None, point=True)
        # Spreadsheets separate with semicolons exactly where the comma is decimal.
        commas_only = separator == ";" and not any("." in spelled for spelled in digits)
        return cls(comma=commas_only or None, point=True)

    def read(self, text: str) -> tuple[float, str | None]:
        """A cell's number, and the unit typed beside it."""
        match = _NUMBER.fullmatch(text) if len(text) < 400 else None
        if match is None:
            raise Unreadable("is not a number; correct it, or leave the cell empty")
        sign, digits, exponent, unit = match.groups()
        value = float(sign + self._digits(digits) + (exponent or ""))
        if not math.isfinite(value):
            raise Unreadable("is too large; correct it, or leave the cell empty")
        return value, unit

    def _digits(self, spelled: str) -> str:
        digits = re.sub("[ '’]", "", spelled)
        mark = _decimal_mark(digits)
        if mark is None and len(marks := re.findall("[.,]", digits)) == 1:
            is_decimal = self.comma if marks == [","] else self.point
            if is_decimal is None:
                raise Unreadable("may have a decimal mark or a thousands mark; give --decimal point or comma")
            mark = marks[0] if is_decimal else None
        whole, _, fraction = digits.rpartition(mark) if mark else (digits, "", "")
        if whole and not whole.isdigit() and not any(g.fullmatch(whole) for g in _GROUPED.values()):
            raise Unreadable("is not a number; correct it, or leave the cell empty")
        return f"{re.sub('[.,]', '', whole)}.{fraction}"


def sexagesimal(text: str) -> float | None:
    """Degrees from such as 47°29'16.7"N, 47 29.28 S or 33.5W. None if the text is not of that kind."""
    match = _SEXAGESIMAL.fullmatch(text) if len(text) < 60 else None
    if match is None or not (match[3] or match[5] or match[1].isalpha()) or (match[1] and match[5]):
        return None
    parts = [float(part.replace(",", ".")) for part in match.group(2, 3, 4) if part]
    if any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    value = sum(part / 60**place for place, part in enumerate(parts))
    return -value if match[1] + match[5] in ("-", "S", "W") else value
