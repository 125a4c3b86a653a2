"""Telling a file's format from its content, and reading it as batches of epochs, not yet screened."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Protocol

from navfilter.app.formats import devices, json_epochs, json_files
from navfilter.app.formats.batches import Batch
from navfilter.app.formats.messages import Message, unwrap
from navfilter.app.formats.notes import Notes
from navfilter.app.formats.options import Options
from navfilter.app.formats.source import Held, Source

if TYPE_CHECKING:
    from navfilter.app.formats.tabular import TableDecoder
    from navfilter.filters import Model

_NMEA = re.compile(
    r"^(?!#).*\$[A-Z][A-Z0-9]{4},(?:.*\*[0-9A-Fa-f]{2}\s*$|.*,[NS],\d+\.?\d*,[EW])", re.MULTILINE
)
_JSON = re.compile(r"\s*+(?:(?:#|//).*\s*+)*+(?:\{|\[\s*+(?:\[\s*+)?[{\]])")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_BINARY = {b"\xb5\x62": "u-blox UBX", b"\xd3\x00": "RTCM 3", b"$@": "Septentrio SBF", b"#ROSBAG": "a ROS bag"}
_SAMPLE = 300  # lines by which a device is recognised


class Decoder(Protocol):
    """Reads one log or feed of messages."""

    def batches(self, messages: Sequence[Message]) -> Iterator[Batch]:
        """The epochs of the next messages."""


def has_nmea(opening: str) -> bool:
    """Whether a line is an NMEA sentence."""
    return bool(_NMEA.search("\n".join(line[:300] for line in opening.split("\n"))))


def format_of(source: Source) -> str:
    """frame, gpx, gsi, nmea, messages, json, binary or table, from the first bytes and not from the name."""
    from navfilter.app.formats.survey.gsi import is_gsi

    if isinstance(source, Held):
        return "json" if isinstance(source.content, list) else "frame"
    head, opening = source.head(8), source.opening()
    if head.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
        return "frame"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF", b"\x89PNG", b"\x1f\x8b")):
        return "table"  # a workbook, or what its reader knows how to refuse
    if opening.lstrip().startswith("<"):
        return "gpx"
    if is_gsi(opening):
        return "gsi"
    is_json = _JSON.match(opening)
    if has_nmea(opening) and (not is_json or '"class"' in opening[:100]):
        return "nmea"
    if is_json and not json_files.is_json_lines(source):
        return "json"
    if is_json:
        return "messages"
    sample = _sample(source)
    if any(m.data and (m.topic or m.stamp) for m in sample) or devices.recognise(sample):
        return "messages"
    return "binary" if len(_CONTROL.findall(opening)) > len(opening) / 50 else "table"


def _sample(source: Source) -> list[Message]:
    lines = source.opening().split("\n")
    whole = lines if source.size < 1 << 16 else lines[:-1]
    return [unwrap(line, text) for line, text in enumerate(whole[:_SAMPLE], 1)]


def decode(model: Model, source: Source, notes: Notes, options: Options) -> Iterator[Batch]:
    """A file's epochs, batch after batch, in the file's order."""
    kind = format_of(source)
    if kind == "binary":
        name = next((f" ({name})" for magic, name in _BINARY.items() if source.head(8).startswith(magic)), "")
        raise source.fault(
            f"the file is binary{name}, not text; have the device write NMEA, or convert it to CSV"
        )
    if kind == "table":
        return _tables(model, source, notes, options).of_file()
    if kind == "frame":
        from navfilter.app.formats.columnar import read_frame

        return _tables(model, source, notes, options).of_frame(*read_frame(source))
    if kind == "gsi":
        from navfilter.app.formats.survey import gsi

        return _tables(model, source, notes, options).of_frame(*gsi.as_frame(source, notes))
    if kind == "messages":
        return _messages(model, source, notes, options)
    if kind == "json":
        if isinstance(source, Held):
            return json_epochs.EpochDecoder(model, source, notes, options, strict=True).batches(
                json_files.listed(source.content)
            )
        items = json_files.read_items(source, notes)
        found = decoder_for(items[:_SAMPLE], model, source, notes, options)
        return (found or json_epochs.EpochDecoder(model, source, notes, options)).batches(items)
    from navfilter.app.formats import fixes, gpx, nmea

    if options.columns:
        notes.remark(f"--columns is for tables and JSON, and this is {kind.upper()}")
    fixed = gpx.read_gpx(source, notes) if kind == "gpx" else nmea.Decoder(notes).fixes(source.lines())
    return fixes.fix_batches(fixed, model, source, notes)


def decoder_for(
    sample: Sequence[Message],
    model: Model,
    source: Source,
    notes: Notes,
    options: Options,
    live: bool = False,
) -> Decoder | None:
    """The decoder for messages like these: a device's, the protocol's, or that of other JSON."""
    objects = [item for message in sample for item in message.objects if isinstance(item, dict)]
    mapped = bool(objects) and "=" in (options.columns or "")
    if not mapped and (device := devices.recognise(sample)):
        from navfilter.app.formats.devices.rows import DeviceDecoder

        return DeviceDecoder(device, _tables(model, source, notes, options, live))
    trial = json_epochs.EpochDecoder(model, source, Notes(source.name), options)
    if not mapped and any(map(trial.fits, objects)):
        if options.columns:
            notes.remark("--columns takes NAME=PATH pairs for JSON, so it was not used")
        return json_epochs.EpochDecoder(model, source, notes, options)
    if mapped or any(_is_record(item) for item in objects):
        from navfilter.app.formats.json_tables import JsonTable

        return JsonTable(_tables(model, source, notes, options, live))
    return None


def _is_record(item: dict[str, object]) -> bool:
    """Whether an object's keys are those of a table's row."""
    keys = {key.lower() for key in item}
    named = not keys.isdisjoint(("lat", "latitude", "beacon", "anchor", "anchor_id"))
    return named or {"x", "y"} <= keys or isinstance(item.get("position"), dict)


def _tables(model: Model, source: Source, notes: Notes, options: Options, live: bool = False) -> TableDecoder:
    from navfilter.app.formats.tabular import TableDecoder  # polars is loaded only for what needs it

    return TableDecoder(model, source, notes, options, live)


def _messages(model: Model, source: Source, notes: Notes, options: Options) -> Iterator[Batch]:
    sample = _sample(source)
    decoder = decoder_for(sample, model, source, notes, options)
    decoder = decoder or json_epochs.EpochDecoder(model, source, notes, options)
    strict = isinstance(decoder, json_epochs.EpochDecoder) and not any(m.topic or m.stamp for m in sample)
    first = 1
    for block in source.blocks():
        if strict:
            messages = json_files.strict_messages(block, source, first)
        else:
            messages = [unwrap(line, text) for line, text in enumerate(block.split("\n")[:-1], first)]
        first += len(messages)
        yield from decoder.batches(messages)
