"""Setting printed numbers into a stencil of text."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from navfilter.filters.native import Block, Indices, routine

Text = Annotated[NDArray[np.uint8], np.uint8, 1]

HOLE, WHOLE = 0, 1  # a number, and one without its ".0"; JSON never holds these bytes bare
COMMA = ord(",")


class Press(Block):
    stencil: Text
    numbers: Text  # each followed by a comma
    text: Text  # must have room for `numbers` and every copy of the stencil
    ends: Indices  # of each copy, in `text`


@routine
def press(p: Press) -> None:
    taken = written = 0
    for copy in range(len(p.ends)):
        for i in range(len(p.stencil)):
            byte = p.stencil[i]
            if byte > WHOLE:
                p.text[written] = byte
                written += 1
            else:
                while p.numbers[taken] != COMMA:
                    p.text[written] = p.numbers[taken]
                    taken += 1
                    written += 1
                taken += 1
                written -= 2 * (byte == WHOLE)
        p.ends[copy] = written
