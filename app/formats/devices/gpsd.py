"""gpsd's JSON. Only reports of the class TPV hold fixes."""

from __future__ import annotations

from navfilter.app.formats.devices.report import Device, Report, number
from navfilter.app.formats.messages import Message
from navfilter.app.formats.plausibility import accuracy

_NOT_MEASURED = (5, 7)  # statuses: dead reckoning, and a surveyed place
_QUALITIES = {2: accuracy.DIFFERENTIAL, 3: accuracy.RTK_FIXED, 4: accuracy.RTK_FLOAT, 8: accuracy.SIMULATED}
_CLASSES = {"VERSION", "DEVICES", "DEVICE", "WATCH", "SKY", "GST", "ATT", "IMU", "TOFF", "PPS", "AIS", "RAW"}


class Reader:
    """gpsd may report one fix again as it learns more of it. The first report with a position is read."""

    def __init__(self) -> None:
        self._last: dict[str, str] = {}

    def __call__(self, message: Message) -> list[Report] | None:
        fix = message.data if isinstance(message.data, dict) else {}
        if fix.get("class") != "TPV":
            return [] if str(fix.get("class")) in _CLASSES else None
        device, t = str(fix.get("device", "")), str(fix.get("time", ""))
        if "lat" not in fix or fix.get("mode") in (0, 1) or fix.get("status") in _NOT_MEASURED or not t:
            return [Report()]
        if self._last.get(device) == t:
            return []
        self._last = {**self._last, device: t} if len(self._last) < 100 else {device: t}
        values = {name: number(fix.get(name)) for name in ("lat", "lon", "speed")}
        values |= {
            "course": number(fix.get("track")),
            "height": number(fix.get("altHAE")),
            "height_msl": number(fix.get("altMSL", fix.get("alt"))),
            "geoid_separation": number(fix.get("geoidSep")),
            "gga_quality": _QUALITIES.get(int(number(fix.get("status")) or 0)),
        }
        for name, key in (("sigma_e", "epx"), ("sigma_n", "epy"), ("sigma_u", "epv")):
            error = number(fix.get(key)) or 0  # about two sigmas
            values[name] = error / 2 if error > 0 else None
        return [Report(values=values, t=t)]


DEVICE = Device("gpsd", Reader)
