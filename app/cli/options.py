"""Arguments and options that several commands share."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import typer

LOCAL = "http://127.0.0.1:8000"  # the default server
_READING = "Reading the data"

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="[MODEL] FILE...",
        help="The model (JSON, TOML or a table of beacons), which fixes do not need; and the data: tables, JSON, "
        "NMEA, GPX or a device's log. Several files are merged by time, and - is standard input.",
        show_default=False,
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        help="Which column is which: `t,-,distance(mm)` from the left, or `t=Zeit,distance=Strecke`. "
        "In JSON, a column is a dotted path: `x=pos.x`.",
        rich_help_panel=_READING,
    ),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    typer.Option(help="The decimal mark, where a table leaves it in doubt.", rich_help_panel=_READING),
]
Fields = Annotated[
    str | None,
    typer.Option(help="The parts of each estimate to write, such as `state,covariance,navigation`."),
]


def _reading(help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=_READING)


Height = Annotated[
    float | None, _reading("The target's known height, so that only its plan is estimated.", "METRES")
]
By = Annotated[str | None, _reading("The column that names the target; `-` for none.", "COLUMN")]
Only = Annotated[str | None, _reading("Read this target alone.", "TARGET")]
Rate = Annotated[float | None, _reading("Epochs a second, for data that has no times.", "HZ")]
Missing = Annotated[list[str] | None, _reading("A code that means no reading. It may be repeated.", "VALUE")]
SkipUnknown = Annotated[
    bool, _reading("Skip and count readings of unlisted beacons.", None, "--skip-unknown")
]
Reference = Annotated[
    str | None, _reading("Still prisms, whose apparent movement is taken out of all readings.", "TARGET,...")
]
TimeUnit = Annotated[str | None, _reading("The unit of times that state none, such as `ms`.", "UNIT")]
LengthUnit = Annotated[str | None, _reading("The unit of lengths that state none, such as `mm`.", "UNIT")]
