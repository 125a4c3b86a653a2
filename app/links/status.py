"""Reports of a link's state."""

from __future__ import annotations

from collections.abc import Callable


class Status:
    """Tells the user when a link comes up, and once for each time that it is down."""

    def __init__(self, name: str, tell: Callable[[str], None], warn: Callable[[str], None]) -> None:
        self._name, self._tell, self._warn = name, tell, warn
        self._up: bool | None = None

    def up(self, doing: str) -> None:
        """The link is open."""
        if not self._up:
            self._tell(f"{doing} {self._name}")
        self._up = True

    def down(self, cause: object) -> None:
        """The link could not be opened, or broke."""
        if self._up is not False:
            self._warn(f"{self._name}: {getattr(cause, 'strerror', None) or cause}; trying again")
        self._up = False

    def warn(self, sentence: str) -> None:
        """Any other warning about the link."""
        self._warn(f"{self._name}: {sentence}")
