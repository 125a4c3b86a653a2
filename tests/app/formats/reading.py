"""Small files, read as a command would read them."""

import functools
import io
import operator
import time

import openpyxl

from navfilter import Model, replay
from navfilter.app.examples import EXAMPLES
from navfilter.app.formats.live import Arrival, Feed, Listeners
from navfilter.app.formats.options import Options
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.source import Source

SHIP = {key: value for key, value in EXAMPLES["ship"].model().items() if key != "initial"}
EDM = EXAMPLES["edm"].model()
GNSS = EXAMPLES["gnss"].model()


def reader(content, model=SHIP, limits=None, **options):
    data = content.encode() if isinstance(content, str) else content
    return Reader(Model.parse(model), Source("in", data, limits), options=Options(**options))


def read(content, model=SHIP, **options):
    """The epochs, and the warnings as one text."""
    opened = reader(content, model, **options)
    opened.checked(batch := opened.lone_target(distinct=True))
    return [epoch for _, epoch in opened.numbered({"": batch})], "\n".join(opened.warnings())


def epochs(content, model=SHIP, **options):
    return read(content, model, **options)[0]


def replayed(opened):
    """The estimates of a reader's only target."""
    return replay(opened.model, opened.checked(opened.lone_target()))


def live(content, model=SHIP, step=0.1, **options):
    """The epochs of lines that arrive `step` seconds apart on a link, and every warning and refusal."""
    lines, told = content.encode().splitlines(keepends=True), []
    start = time.time() + 100  # so that no held epoch is overdue
    arrivals = [[Arrival(line, start + step * k)] for k, line in enumerate(lines)]
    listeners = Listeners(lambda error: told.append(str(error)), told.append)
    feed = Feed("in", lambda pause: iter(arrivals), Options(**options), listeners, endless=True)
    opened = feed.open(model and Model.parse(model), None)
    return [epoch for _, epoch in feed.numbered(opened, lambda target: None, stamps=True)], "\n".join(told)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def nmea(*bodies):
    return "".join(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n" for body in bodies)
