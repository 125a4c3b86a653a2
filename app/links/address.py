"""The address of a source or a sink."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qs, unquote, urlsplit

from navfilter.filters.errors import FilterError, choices, quote

_PORTS = {"mqtt": 1883, "mqtts": 8883, "nmea+tcp": 10110, "nmea+udp": 10110}


def is_address(text: str) -> bool:
    """Whether this is the address of a link, and not a file's name."""
    return bool(re.match(r"[A-Za-z][\w+]+://", text))


@dataclass(frozen=True)
class Address:
    """`name` is the address as it is shown, without a password."""

    name: str
    scheme: str
    host: str
    port: int
    path: str
    user: str | None
    password: str | None
    settings: Mapping[str, list[str]]

    @classmethod
    def parse(cls, text: str, schemes: Mapping[str, tuple[str, ...]]) -> Address:
        """`schemes` has the settings that each allowed scheme takes after a `?`."""
        name = re.sub(r"(?<=://)[^/]*@", "", text) if text.count("@") < 2 else text.rpartition("@")[2]
        try:
            parts = urlsplit(text, allow_fragments=False)  # a # is MQTT's wildcard
            port = _PORTS.get(parts.scheme) if parts.port is None else parts.port
        except ValueError:
            raise FilterError(
                "bad_option", f"{name.rpartition('@')[2]}: the host or port is not valid"
            ) from None
        if parts.scheme not in schemes:
            known = ", ".join(f"{scheme}://" for scheme in schemes)
            raise FilterError("bad_option", f"{name}: expected an address that begins with one of {known}")
        settings = parse_qs(parts.query, keep_blank_values=True)
        for key in sorted(settings.keys() - schemes[parts.scheme]):
            message = f"{name}: there is no setting {quote(key)}; {choices(key, schemes[parts.scheme])}"
            raise FilterError("bad_option", message)
        if parts.scheme == "serial":
            return cls(name, "serial", "", 0, unquote(parts.netloc + parts.path), None, None, settings)
        if not parts.hostname or not port:
            message = f"{name}: give a host and a port, as in {parts.scheme}://127.0.0.1:10110"
            raise FilterError("bad_option", message)
        user, password = (text and unquote(text) for text in (parts.username, parts.password))
        password = password or os.environ.get("NAVFILTER_MQTT_PASSWORD")
        return cls(
            name, parts.scheme, parts.hostname, port, unquote(parts.path[1:]), user, password, settings
        )

    def number(self, key: str, default: float) -> float:
        """A setting that is a number, and not negative."""
        text = self.settings.get(key, [str(default)])[-1]
        if not re.fullmatch(r"\d{1,9}(\.\d*)?", text):
            raise self.fault(f"{key} should be a number; got {quote(text)}")
        return float(text)

    def fault(self, message: str, code: str = "bad_option") -> FilterError:
        """An error that names the link."""
        return FilterError(code, f"{self.name}: {message}")
