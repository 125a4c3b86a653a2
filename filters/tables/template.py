"""Putting printed numbers into a template of text."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import orjson
from numpy.typing import NDArray

from navfilter.filters.native import Indices, Items, Struct, routine

Text = Annotated[NDArray[np.uint8], Items(np.uint8, 1)]

HOLE, WHOLE = 0, 1  # a number, and one without its ".0"; JSON never holds these bytes bare
COMMA = ord(",")


class Filling(Struct):
    template: Text
    numbers: Text  # each followed by a comma
    text: Text  # must have room for `numbers` and every copy of the template
    ends: Indices  # of each copy, in `text`


@routine
def fill(job: Filling) -> None:
    """Write copies of the template, with the next number in each hole."""
    taken = written = 0
    for copy in range(len(job.ends)):
        for i in range(len(job.template)):
            byte = job.template[i]
            if byte > WHOLE:
                job.text[written] = byte
                written += 1
            else:
                while job.numbers[taken] != COMMA:
                    job.text[written] = job.numbers[taken]
                    taken += 1
                    written += 1
                taken += 1
                written -= 2 * (byte == WHOLE)
        job.ends[copy] = written


def filled(template: bytes, rows: NDArray[np.float64]) -> tuple[memoryview, NDArray[np.int64]]:
    """A copy of the template for each row of numbers, end to end, and where each ends. NaN is printed as null."""
    printed = orjson.dumps(rows.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    numbers = np.frombuffer(printed, np.uint8, offset=1).copy()
    numbers[-1] = COMMA
    text, ends = np.empty(len(numbers) + len(rows) * len(template), np.uint8), np.empty(len(rows), np.int64)
    fill(
        Filling(template=np.frombuffer(bytearray(template), np.uint8), numbers=numbers, text=text, ends=ends)
    )
    return text.data[: ends[-1]], ends
