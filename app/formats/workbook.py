"""Excel workbooks (xlsx) into rows of text, within limits on how far they may grow."""

from __future__ import annotations

import datetime as dt
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from xml.parsers.expat import ExpatError

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from navfilter.app.formats.source import Source
from navfilter.app.formats.xml import local, parser_for
from navfilter.filters.errors import FilterError

_DAMAGED = "the workbook is damaged or protected; save it again as xlsx or CSV"
_REFERENCE = re.compile(r"([A-Za-z]{1,3})([0-9]{1,7})")
_GROUPED = re.compile(r"\W*\d{1,3}\.\d{3}(?!\d)")
_ERROR_CELL = re.compile(rb'(<c [^<>]{0,200}?\bt=)"e"([^<>]*+>(?:<f[^<>]*+>(?:[^<]*+</f>)?)?<v>)#[^<]*+')


class Numeric(str):
    """The text of a cell that holds a number. Its point is decimal, whatever that of the text cells is."""

    __slots__ = ()


def sheets(source: Source) -> Iterator[tuple[str, int, list[list[str]]]]:
    """Each visible sheet's name, the number of its first row, and its rows."""
    checked = _within_limits(source)
    try:
        book = CalamineWorkbook.from_filelike(checked)
        for entry in book.sheets_metadata:
            if entry.typ == SheetTypeEnum.WorkSheet and entry.visible == SheetVisibleEnum.Visible:
                sheet = book.get_sheet_by_name(entry.name)
                rows = [[_text(cell) for cell in row] for row in sheet.to_python()]
                yield entry.name, (sheet.start or (0, 0))[0] + 1, rows
    except BaseException as error:
        # A fault in the Rust reader arrives as a PanicException, which is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise source.fault(_DAMAGED) from None


def has_grouping_points(rows: Iterable[Iterable[str]]) -> bool:
    """Whether a text cell starts as 1.234 does, so that it could be taken for a `Numeric` one."""
    return any(not isinstance(cell, Numeric) and _GROUPED.match(cell) for row in rows for cell in row)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return Numeric(repr(cell).removesuffix(".0"))
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _within_limits(source: Source) -> io.BytesIO:
    """The workbook packed again from the parts that were measured, so that no stated size can mislead."""
    packed = io.BytesIO()
    sizes = _SizeCheck(source)
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive, zipfile.ZipFile(packed, "w") as copy:
            parts = {p.filename: p for p in archive.infolist() if p.filename.endswith((".xml", ".rels"))}
            if not any(name.lower() == "xl/workbook.xml" for name in parts):
                raise source.fault(
                    "this is an archive, but not an xlsx workbook; save the table as xlsx or CSV"
                )
            sizes.grow(sum(part.file_size for part in parts.values()))
            for name in sorted(parts, key=lambda name: "sharedstrings" not in name.lower()):
                if parts[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise source.fault(_DAMAGED)
                with archive.open(parts[name]) as part:
                    content = part.read(parts[name].file_size)
                sizes.measure(content)
                copy.writestr(name, _with_errors_marked(content))
    except FilterError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ExpatError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        ValueError,
    ):
        raise source.fault(_DAMAGED) from None
    packed.seek(0)
    return packed


def _with_errors_marked(xml: bytes) -> bytes:
    """A cell such as #DIV/0! would be read as empty. As the text #N/A it is missing too, and is counted."""
    return _ERROR_CELL.sub(rb'\1"str"\2#N/A', xml) if b't="e"' in xml else xml


class _SizeCheck:
    """Adds up what a reader would hold: each sheet's whole rectangle, and shared text once for each use."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._bytes = self._cells = 0
        self._shared: list[int] = []
        self._row = self._column = self._rows = self._columns = 0
        self._tag = ""
        self._in_shared = self._refers = False

    def grow(self, size: int) -> None:
        self._bytes += size
        if self._bytes > (limit := self._source.limits.expanded_bytes):
            raise self._too_large(f"expands to more than the limit of {limit:,} bytes")

    def measure(self, content: bytes) -> None:
        self._row = self._column = self._rows = self._columns = 0
        self._in_shared = False
        parser = parser_for(self._source)
        parser.StartElementHandler, parser.CharacterDataHandler = self._start, self._characters
        parser.Parse(content, True)
        self._cells += self._rows * self._columns

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._tag = tag = local(name)
        if tag == "c":
            self._column += 1
            if "r" in attributes:
                letters, row = _REFERENCE.findall(attributes["r"])[0]
                if letters + row != attributes["r"]:
                    raise ValueError("not a cell reference")
                self._row = int(row)
                self._column = sum((ord(c) - 64) * 26**p for p, c in enumerate(letters.upper()[::-1]))
            self._refers = attributes.get("t") == "s"
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif tag in ("v", "is", "f"):  # a cell with nothing but a style takes no room
            self._rows, self._columns = max(self._rows, self._row), max(self._columns, self._column)
            self._count(self._rows * self._columns)
        elif tag == "si":
            self._shared.append(0)
        elif tag == "sst":
            self._in_shared = True
            self._count(int(attributes.get("uniqueCount", 0)))

    def _characters(self, text: str) -> None:
        if self._in_shared and self._shared:
            self._shared[-1] += len(text)
        elif self._refers and self._tag == "v" and text.strip():
            self.grow(self._shared[int(text)])

    def _count(self, cells: int) -> None:
        if self._cells + cells > (limit := self._source.limits.cells):
            raise self._too_large(f"spans more than the limit of {limit:,} cells")

    def _too_large(self, what: str) -> FilterError:
        return self._source.fault(f"the workbook {what}; save the table as CSV", code="too_large")
