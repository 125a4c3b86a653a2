"""A device's reports as epochs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from navfilter.app.formats.batches import Rows
from navfilter.app.formats.devices.report import Device, Report
from navfilter.app.formats.messages import Message
from navfilter.app.formats.options import NO_COLUMN
from navfilter.app.formats.tabular import TableDecoder

if TYPE_CHECKING:
    from navfilter.filters import Model


class DeviceDecoder:
    """Reads one log or feed of one device, through the decoder of tables.

    Where a device gives both ranges and its own position, the ranges are read if their beacons can be placed.
    """

    def __init__(self, device: Device, tables: TableDecoder) -> None:
        self._device, self._read, self._tables = device, device.reader(), tables
        self._notes = tables.notes
        self._use_ranges: bool | None = None

    def batches(self, messages: Sequence[Message]) -> Iterator[Rows]:
        """The epochs of these messages."""
        rows, lines = [], []
        named = self._tables.options.by != NO_COLUMN
        reports = list(self._reports(messages))
        if self._use_ranges is None:
            self._choose([report for _, report in reports])
        for message, report in reports:
            found = self._rows(report)
            if not found:
                self._notes.skip("report", "with no reading", message.line)
            target = (report.target or message.sender or None) if named else None
            rows += [row | {"t": report.t or message.stamp, "target": target} for row in found]
            lines += [message.line] * len(found)
        if not rows:
            return
        frame = pl.DataFrame({name: _series(name, rows) for name in rows[0]})
        frame = frame.drop(name for name in ("t", "target") if frame[name].is_null().all()).rename(
            self._header
        )
        for batch in self._tables.of_frame(frame, np.array(lines), from_device=True):
            yield self._as_epochs(batch, self._tables.model) if self._use_ranges else batch

    def _reports(self, messages: Sequence[Message]) -> Iterator[tuple[Message, Report]]:
        for message in messages:
            try:
                reports = self._read(message)
            except (ValueError, OverflowError):
                self._notes.skip("line", "cut short or damaged", message.line)
                continue
            if reports is None and message.payload and not message.whole.startswith("#"):
                self._notes.skip("line", f"with no {self._device.name} report", message.line)
            yield from ((message, report) for report in reports or ())

    def _choose(self, reports: Sequence[Report]) -> None:
        """Ranges or positions, by the first report with ranges. A log may begin in the middle of a line."""
        model = self._tables.model
        if report := next((report for report in reports if report.ranges), None):
            placed = model.sensors.position is None and any(r.at[0] is not None for r in report.ranges)
            self._use_ranges = bool(model.beacons or placed or not report.values)
        elif any(report.values for report in reports):
            self._use_ranges = False

    def _rows(self, report: Report) -> list[dict[str, Any]]:
        model = self._tables.model
        if not self._use_ranges:
            return [report.values] if any(value is not None for value in report.values.values()) else []
        return [
            {"beacon": r.beacon, "range": r.value, **dict(zip("xyz", r.at, strict=True))}
            if r.at[0] is not None and model.frame == "local"
            else {"beacon": r.beacon, "range": r.value}
            for r in report.ranges
        ]

    def _header(self, name: str) -> str:
        device = self._device
        unit = device.time_unit if name == "t" else device.unit if name in ("range", "x", "y", "z") else None
        return f"{name} ({unit})" if unit else name

    def _as_epochs(self, rows: Rows, model: Model) -> Rows:
        """One epoch for each line. The model's coordinates for a beacon come before the device's."""
        if rows.at is not None:
            listed = np.array([id.partition(":")[2] in model.beacons for id in rows.ids], bool)[rows.index]
            rows = replace(rows, at=None if listed.all() else np.where(listed[:, None], np.nan, rows.at))
        if self._device.one_range:
            return rows
        return replace(rows.grouped(np.diff(rows.lines, prepend=0) != 0), joins=False)


def _series(name: str, rows: Sequence[dict[str, Any]]) -> pl.Series:
    text = name in ("t", "target", "beacon")
    return pl.Series([row.get(name) for row in rows], dtype=pl.String if text else pl.Float64, strict=False)
