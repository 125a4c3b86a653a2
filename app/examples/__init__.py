"""Models and data that ship with the package."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_DEAKIN = "Deakin (2015), Least Squares and Kalman Filtering, Example"


@dataclass(frozen=True)
class Example:
    """A model and its data. `source` says where the data comes from."""

    name: str
    title: str
    source: str
    suffix: str = ".csv"
    reference: str = ""  # the points that correct the others, as --reference names them

    @property
    def model_file(self) -> Path:
        """The model, as JSON."""
        return Path(__file__).with_name(f"{self.name}.json")

    @property
    def data_file(self) -> Path:
        """The observations, as a user would have them."""
        return self.model_file.with_suffix(self.suffix)

    def model(self) -> dict[str, Any]:
        """The model's JSON form."""
        return dict(json.loads(self.model_file.read_bytes()))

    def epochs(self) -> list[dict[str, Any]]:
        """The data, as a client would send it."""
        from navfilter.app.formats.reader import Reader
        from navfilter.filters import Model

        reader = Reader(Model.parse(self.model()), self.data_file)
        found = reader.targets(distinct=True)
        return [epoch for _, epoch in reader.numbered(found, named=len(found) > 1)]


EXAMPLES = {
    example.name: example
    for example in (
        Example("ship", "A ship in a channel, ranged from three beacons each minute", f"From {_DEAKIN} 6."),
        Example(
            "edm",
            "One distance, read 250 times by an EDM",
            f"The first five readings are from {_DEAKIN} 5; the rest are simulated as his were, "
            "about 355.420 m with a sigma of 10 mm.",
        ),
        Example(
            "slope",
            "Five simulated prisms, watched by a total station for ten days",
            "P1 slips by (-2, -7, -3) mm on 7 May, and P2 creeps by (-0.4, -0.9, -0.2) mm a day from 4 May. The "
            "others are still. The weather changes, the pillar turns, and the sigmas are 0.4 mm and 0.00015°.",
            reference="REF1,REF2",
        ),
        Example(
            "temperature",
            "The trend in US air temperature anomalies, 1880 to 2014",
            f"NASA GISTEMP data, as printed in {_DEAKIN} 7. t is the year, and the position is in °C.",
        ),
        Example(
            "uwb",
            "A simulated indoor UWB tag, ranged from five anchors in turn",
            "The tag is at (6 + 4 sin(0.15 t), 4 + 2.5 sin(0.3 t)), 1 m up. Ranges read 0.15 m long with a "
            "sigma of 0.05 m, and 3% are reflections, 0.8 to 3 m too long.",
        ),
        Example(
            "robot",
            "A simulated robot with odometry, ranged from four anchors in turn",
            "It is at (6 + 4 sin(0.15 t), 4 + 2.5 sin(0.3 t)). Ranges have a sigma of 0.1 m. The odometer reads 2% "
            "long, the gyro drifts by 0.3°/s, and both are silent from 60 to 65 s.",
        ),
        Example(
            "tdoa",
            "A simulated tag in a hall, whose blinks six anchors time",
            "It is at (20 + 14 sin(0.1 t), 12 + 8 sin(0.2 t)), 1 m up. Arrivals have a sigma of 0.1 m; 10% are "
            "lost, and 2% are 1 to 4 m too long.",
        ),
        Example(
            "gnss",
            "A simulated GNSS log of a boat, in NMEA 0183",
            "The boat runs at 4 m/s round a circle of 150 m radius about 50.78° N, 1.25° W, with a sigma of "
            "1.5 m. The log crosses midnight, loses its fix for 10 s and has one damaged sentence.",
            ".nmea",
        ),
    )
}
