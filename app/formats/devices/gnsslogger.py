"""Android's GnssLogger: rows of several kinds, each with its header in a comment. Only `Fix` is read."""

from __future__ import annotations

from navfilter.app.formats.devices.report import LONGEST, Device, Report, number
from navfilter.app.formats.messages import Message, with_commas

# Each column by its name today, and in the layout of 2016.
_COLUMNS = {
    "lat": ("latitudedegrees", "latitude"),
    "lon": ("longitudedegrees", "longitude"),
    "height": ("altitudemeters", "altitude"),  # Android's is above the ellipsoid
    "speed": ("speedmps", "speed"),
    "course": ("bearingdegrees", "bearing"),
    "accuracy": ("accuracymeters", "accuracy"),
    "vertical_accuracy": ("verticalaccuracymeters",),
    "t": ("unixtimemillis", "(utc)timeinms"),
}
_PROVIDERS = {"gps": 0, "gnss": 0, "flp": 1, "fused": 1}  # best first; any other is last


class Reader:
    """A phone logs the same fix from several providers. Only the best that has been heard lately is read."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._heard: dict[int, float] = {}

    def __call__(self, message: Message) -> list[Report] | None:
        cells = [cell.strip() for cell in with_commas(message.whole[:LONGEST]).lstrip("# ").split(",")]
        if cells[:2] == ["Fix", "Provider"]:
            self._names = [cell.lower() for cell in cells]
            return []
        if not self._names or not cells[0].isalpha():
            return None
        if cells[0] != "Fix" or message.whole.startswith("#"):
            return []
        row = dict(zip(self._names, cells, strict=False))
        values = {
            key: number(next((row[n] for n in names if n in row), None)) for key, names in _COLUMNS.items()
        }
        if (millis := values.pop("t")) is None or millis < 1e11:
            raise ValueError("the row is cut short")
        rank = _PROVIDERS.get(cells[1].lower(), 2)
        self._heard[rank] = millis
        if any(other < rank and millis - last < 5000 for other, last in self._heard.items()):
            return []
        return [Report(values=values, t=repr(millis / 1000))]


DEVICE = Device("GnssLogger", Reader)
