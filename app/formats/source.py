"""A user's file as text, whatever its encoding and line ends, and errors that name a place in it."""

from __future__ import annotations

import codecs
import io
import locale
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from navfilter.filters.errors import FilterError

if TYPE_CHECKING:
    import numpy as np

BLOCK = 1 << 20  # bytes read at a time; this bounds the memory of a streamed replay
LONGEST_LINE = 1 << 26

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5"]
_FENCE = re.compile(r"^```[\w ]*$", re.MULTILINE)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("navfilter.cp1252", _as_windows_text)


@dataclass(frozen=True)
class Limits:
    """How far a workbook may grow when it is unpacked: in bytes, and in cells."""

    expanded_bytes: int = 1 << 29
    cells: int = 20_000_000


class Source:
    """A named file, on disk or in memory, that can be read more than once."""

    def __init__(self, name: str, content: bytes | Path, limits: Limits | None = None) -> None:
        self.name = name
        self.limits = limits or Limits()
        if isinstance(content, Path) and not content.is_file():
            content = content.read_bytes()  # a pipe can be read only once
        self._content = content
        self.size = content.stat().st_size if isinstance(content, Path) else len(content)
        self.fraction_read = 0.0
        self.known_words: tuple[str, ...] = ()  # words expected in the file, which settle its code page

    @classmethod
    def of(cls, file: Source | Path) -> Source:
        """A path as a source."""
        return file if isinstance(file, Source) else cls(str(file), file)

    @classmethod
    def from_argument(cls, name: str | Path) -> Source:
        """The file that a command was given, where - is standard input."""
        return cls("standard input", sys.stdin.buffer.read()) if str(name) == "-" else cls.of(Path(name))

    def open(self) -> IO[bytes]:
        """The bytes, from the start."""
        return self._content.open("rb") if isinstance(self._content, Path) else io.BytesIO(self._content)

    def head(self, size: int = 1 << 16) -> bytes:
        """The first bytes."""
        with self.open() as file:
            return file.read(size)

    def blocks(self) -> Iterator[str]:
        """The text, in blocks of whole lines that each end with a line feed."""
        decoder = codecs.getincrementaldecoder(self._encoding())("navfilter.cp1252")
        rest = ""
        with self.open() as file:
            while True:
                data = file.read(BLOCK)
                self.fraction_read = file.tell() / max(self.size, 1)
                last = len(data) < BLOCK
                text = rest + decoder.decode(data, final=last)
                if last:
                    if text:
                        yield tidy(text).removesuffix("\n") + "\n"
                    return
                # A carriage return at the very end may be half of a pair.
                end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
                text, rest = text[:end], text[end:]
                if len(rest) > LONGEST_LINE:
                    raise self.fault(f"a line is longer than {LONGEST_LINE >> 20} MiB", code="too_large")
                if text:
                    yield tidy(text)

    def lines(self) -> Iterator[str]:
        """The lines, without their ends."""
        for block in self.blocks():
            yield from block.split("\n")[:-1]

    def text(self) -> str:
        """The whole text, however long its lines."""
        with self.open() as file:
            return tidy(file.read().decode(self._encoding(), "navfilter.cp1252"))

    def opening(self) -> str:
        """The start of the text, to tell the format by."""
        return tidy(self.head().decode(self._encoding(), "replace"))

    def fault(self, message: str, line: int | None = None, code: str = "bad_file") -> FilterError:
        """An error that names the file and the line."""
        return FilterError(code, f"{self.name}{f', {spot(line)}' if line else ''}: {message}")

    def blame(self, error: FilterError, line: int) -> FilterError:
        """The library's complaint about the epoch on a line, as one that names the file and the line."""
        cure = "; or give --skip-unknown" * (error.code == "unknown_beacon")
        return self.fault(f"{error}{cure}", line, error.code)

    def _encoding(self) -> str:
        head = self.head()
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if head[start::2].count(0) > len(head) / 4 > 4 * head[1 - start :: 2].count(0):
                return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) == self.size)
        except UnicodeDecodeError:
            return self._code_page(head)
        return "utf-8"

    def _code_page(self, head: bytes) -> str:
        """Numbers read the same in every code page, so only names can tell them apart."""
        from charset_normalizer import from_bytes

        if declared := re.match(rb"<\?xml[^>]*encoding=.(ISO-8859-[1-9]|windows-125[0-8])\b", head, re.I):
            return declared[1].decode()
        words = [word.casefold() for word in self.known_words if not word.isascii()]
        for encoding in ("utf-8", *_CODE_PAGES) if words else ():
            text = head.decode(encoding, "replace").casefold()
            if any(word in text for word in words):
                return encoding
        # Accents and signs such as ° stand alone among ASCII; other scripts come in runs.
        if not re.search(rb"[\x80-\xff]{3}", head):
            return "utf-8"  # the error handler reads those bytes as Windows-1252
        lines = b"\n".join(line for line in head.splitlines() if not line.isascii())
        if len(lines.decode("utf-8", "ignore").encode()) > len(lines) - 3:
            return "utf-8"
        if (own := locale.getencoding()).startswith("cp"):  # on Windows, the file was most likely saved here
            return own
        guess = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
        return guess.encoding if guess else "utf-8"


class Held(Source):
    """Data that a program passed: a data frame, or a list of epochs. An error has the `index` of its row."""

    def __init__(self, name: str, content: Any) -> None:
        super().__init__(name, b"")
        self.content = content

    def blame(self, error: FilterError, line: int) -> FilterError:
        """The same error, with the `index` of its row."""
        return FilterError(error.code, error.message, error.path, abs(line) - 1)


def spot(line: int | np.integer[Any]) -> str:
    """A place in a file, in words. A JSON list has no line for each epoch, and numbers them from -1 downwards."""
    return f"line {line}" if line >= 0 else f"epoch {-line}"


def tidy(text: str) -> str:
    """One kind of line end, and none of the marks that editors, loggers and chat windows leave."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for mark in "\ufeff\x00\x1a":
        text = text.replace(mark, "")
    return _FENCE.sub("", text) if "`" in text else text
