"""Which row of a table is its header, and what the columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from navfilter.app.formats import units
from navfilter.app.formats.numbers import MISSING, looks_like_value, plain
from navfilter.filters.errors import FilterError, choices, quote

COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|DIV/0|VALUE|REF|NAME|NUM)|%|//)[#%\s]*")
_BRACKETS = re.compile(r"(.*?)\s*[(\[{]\s*([^()\[\]{}]*?)\s*[)\]}]")


def key_of(name: str) -> str:
    """A name without its letter case, and with _ for spaces and dashes."""
    return re.sub(r"[\s_-]+", "_", plain(name).casefold())


@dataclass(frozen=True)
class Column:
    """A column's place from the left, its name as written less the unit, and the unit.

    `missing` are its codes for no reading. If it is not `signed`, a negative value is none too.
    """

    place: int
    name: str
    unit: str | None = None
    missing: tuple[float, ...] = ()
    signed: bool = True

    @cached_property
    def key(self) -> str:
        """The name as `key_of` spells it."""
        return key_of(self.name)

    @classmethod
    def parse(cls, place: int, text: str, known: Collection[str] = ()) -> Column:
        """Split "A (mm)", "A [mm]", "A_mm", "A/mm" or "A in mm", unless the whole is a `known` key."""
        text = " ".join(plain(text[:200]).split())
        if key_of(text) in known:
            return cls(place, text)
        if match := _BRACKETS.fullmatch(text):
            unit = match[2].removeprefix("in ")
            return cls(place, match[1], None if unit in ("", "-") else unit)
        for gap in re.finditer(r",? in |, | ?/ ?|[ _]", text):
            name, unit = text[: gap.start()], text[gap.end() :]
            # In sigma_h, pos_d and range_c, the letter is an axis or a name.
            if (
                name
                and units.is_unit(unit)
                and (unit.lower() not in ("h", "d", "c", "pa", "mb") or key_of(name) in ("t", "time"))
            ):
                return cls(place, name, unit)
        return cls(place, text)


@dataclass(frozen=True)
class Header:
    """A table's columns, and where its header and its data begin."""

    columns: list[Column]
    at: int | None  # its row, if the table has one
    body: int  # the first row after the header and its units
    hits: int  # how many expected names it holds


def trimmed(row: Sequence[str]) -> list[str]:
    """A row without its last empty cells."""
    cells = list(row)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def is_data(row: Sequence[str]) -> bool:
    """Whether a row holds a value and is no comment."""
    return any(map(looks_like_value, row)) and not COMMENT.match(row[0])


def find_header(rows: Sequence[Sequence[str]], expect: Collection[str], keep: Collection[str]) -> Header:
    """The header among a table's first rows: the one with most of the keys in `expect`, or else the row
    of words that stands over the numbers. Names in `keep` are never split into a name and a unit.
    """
    rows = [trimmed(row) for row in rows]
    known = {*expect, *keep}
    data = [row for row in rows if is_data(row)]
    width = max(Counter(map(len, data)).items(), key=lambda item: item[::-1], default=(1, 0))[0]
    values = Counter(place for row in data for place, cell in enumerate(row) if looks_like_value(cell))
    numeric = sorted(place for place, count in values.items() if 2 * count >= max(values.values()))

    best: tuple[tuple[bool, int, int], int, list[Column]] | None = None
    full_rows = 0
    for at, row in enumerate(rows):
        commented = bool(row and COMMENT.match(row[0]))
        names = [COMMENT.sub("", row[0], count=1), *row[1:]] if commented else row
        columns = [Column.parse(place, name, known) for place, name in enumerate(names)]
        hits = sum(column.key in expect for column in columns)
        words = [
            p < len(row) and not looks_like_value(row[p]) and row[p].lower() not in MISSING for p in numeric
        ]
        over_numbers = any(words[:1]) or 2 * sum(words) > len(words) or not data
        if commented:
            fits = hits > 0 and width - 1 <= len(row) <= width and (hits > 1 or key_of(names[0]) in expect)
        else:
            fits = over_numbers and bool(row) and (hits > 0 or (len(row) >= width and not full_rows))
        filled = sum(bool(column.name) for column in columns)
        score = (2 * filled > width, hits, filled - sum(map(looks_like_value, names)) - commented)
        if fits and (best is None or score > best[0]):
            best = (score, at, columns)
        full_rows += not fits and len(row) >= width and is_data(row) and not any(words)
        if full_rows > (20 if best is None else 2):
            break

    if best is None:
        body = next((at for at, row in enumerate(rows) if is_data(row)), len(rows))
        return Header([Column(place, "") for place in range(max(map(len, data), default=0))], None, body, 0)
    (_, hits, _), at, columns = best
    below = next((place for place in range(at + 1, len(rows)) if rows[place]), None)
    if below is not None and (stated := _units_row(rows[below], rows[at], numeric)):
        stated += [None] * len(columns)
        return Header([replace(c, unit=stated[c.place] or c.unit) for c in columns], at, below + 1, hits)
    return Header(columns, at, at + 1, hits)


def _units_row(row: Sequence[str], header: Sequence[str], numeric: Sequence[int]) -> list[str | None]:
    """Words between the header and the numbers are units, even those that cannot be converted."""
    cells = [plain(COMMENT.sub("", cell, count=1) if COMMENT.match(cell) else cell) for cell in row]
    bare = [cell.strip("()[]{} ") for cell in cells]
    filled = {place for place, unit in enumerate(bare) if unit.lower() not in MISSING}
    only_over_numbers = filled <= set(numeric) and filled != {0}
    if any(map(looks_like_value, bare)) or row == header:
        return []
    if not (only_over_numbers or any(map(units.is_unit, bare))):
        return []
    if COMMENT.match(row[0]) and not all(units.is_unit(unit) for unit in bare if unit not in MISSING):
        return []
    return [None if unit in MISSING else unit for unit in bare]


def rename(columns: Sequence[Column], option: str, known: Collection[str]) -> list[Column]:
    """Apply --columns: names from the left ("t,-,distance[mm]"), or pairs ("t=Zeit,distance=Strecke")."""
    entries = [entry.strip() for entry in option.split(",")]
    pairs = ["=" in entry for entry in entries]
    if any(pairs) and not all(pairs):
        raise FilterError(
            "bad_columns", "--columns takes names from the left, or NAME=COLUMN pairs, not both"
        )
    if not any(pairs) and len(entries) > len(columns):
        raise FilterError(
            "bad_columns", f"--columns names {len(entries)} columns, and the table has {len(columns)}"
        )
    renamed = list(columns) if all(pairs) else [Column(column.place, "") for column in columns]
    for place, entry in enumerate(entries):
        name, _, old = entry.partition("=")
        if all(pairs):
            place = _place_of(old.strip(), columns)
        new = Column.parse(place, "" if name.strip() in ("-", "_") else name, known)
        renamed = [replace(c, name="") if all(pairs) and c.key == new.key else c for c in renamed]
        renamed[place] = replace(new, unit=new.unit or columns[place].unit)
    return renamed


def _place_of(name: str, columns: Sequence[Column]) -> int:
    for key in (key_of(name), Column.parse(0, name).key):
        for column in columns:
            if key and column.key == key:
                return column.place
    if re.fullmatch(r"[0-9]{1,6}", name) and 1 <= int(name) <= len(columns):
        return int(name) - 1
    names = [column.name for column in columns if column.name]
    raise FilterError("bad_columns", f"--columns: there is no column {quote(name)}; {choices(name, names)}")
