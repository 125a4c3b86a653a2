"""What a store must do. It keeps bytes, and knows nothing of filters.

A session is a `Header` and a log of `Commit`s. A position in the log is the `seq` of an epoch, and an empty
log is at 0. The log is the truth; `Checkpoint`s only shorten the way back to a position.

A log may have branches: further logs, named by `branch`, that exist from their first commit and are deleted
with it. They hold a session's changed models, and the epochs of each target of a fleet.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol


class Header(NamedTuple):
    """What is fixed when a session is created."""

    owner: str  # any text, possibly empty
    id: str  # unique for its owner
    log: str  # 32 hex digits, never used again: a session deleted and made anew has another log
    model: bytes
    created: int  # nanoseconds since 1970


class Commit(NamedTuple):
    """Epochs that are stored together or not at all. It must read back equal, field for field."""

    after: int  # the position that the writer expects the log to be at
    seq: int  # the position of its last epoch
    time: int  # nanoseconds since 1970; it also lets a writer recognise its own commit
    epochs: bytes  # JSON Lines
    edition: int = (
        0  # of the model that the epochs were filtered with; it rises with each change of the model
    )


class End(NamedTuple):
    """Where a log stands, and the edition of the model for its next epoch."""

    seq: int
    edition: int


def branch(log: str, name: str) -> str:
    """A branch of a log. `name` is letters and digits."""
    return f"{log}.{name}"


def root_of(log: str) -> str:
    """The log of which this is a branch, or else itself."""
    return log[:32]


class Checkpoint(NamedTuple):
    """The filter just after epoch `seq`, which may lie inside a commit. `state` carries its own checksum."""

    seq: int
    state: bytes


class StoreError(Exception):
    """The store did not do what was asked, and nothing has changed.

    `code` is one of docs/protocol.md, such as `store_unavailable`, `storage_full` or `damaged_log`.
    Clients read `message`, so it holds no secret.
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class Conflict(StoreError):
    """The log is not at the position that the commit expects."""

    def __init__(self) -> None:
        super().__init__("write_conflict", "other writers kept reaching this session first; send it again")


class Uncertain(StoreError):
    """The commit may have been stored, or may yet be. Appending the same commit again is safe."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "commit_unknown",
            f"the store did not confirm the commit ({cause}), so it may or may not be stored; "
            "send it again under the same seq",
        )
        self.cause = cause


class Gone(StoreError):
    """The log belongs to no session."""

    def __init__(self) -> None:
        super().__init__("not_found", "the session or fleet was deleted")


class Store(Protocol):
    """Any method may raise `StoreError`. A read sees every write that has returned; see `confirm`."""

    @property
    def shared(self) -> bool:
        """Whether other processes may write too. If not, what a session holds in memory is current."""

    async def create(self, header: Header, fill: Callable[[], Awaitable[None]] | None = None) -> Header:
        """Add a session, which appears with all that `fill` writes to its log, or not at all.

        Returns the header now held under that owner and id: the earlier one, untouched, if there was one.
        """

    async def get(self, owner: str, id: str) -> Header | None:
        """The header held under that owner and id."""

    async def page(self, owner: str, after: str, limit: int) -> list[Header]:
        """The owner's first sessions with an id greater than `after`, in order of id."""

    async def count(self, owner: str) -> int:
        """How many sessions the owner has."""

    async def untouched(self, since: int) -> list[Header]:
        """The sessions, of all owners, that were neither created nor appended to at or after `since`."""

    async def delete(self, header: Header) -> None:
        """Remove the session, its log and its checkpoints. Does nothing if that log is already gone."""

    async def append(self, log: str, commit: Commit) -> None:
        """Return once the commit is durable. Raises `Conflict`, `Uncertain` or `Gone`.

        A commit of an earlier edition than the log's is a conflict, and a later one raises the log's.
        """

    async def switch(self, log: str, end: End, edition: int) -> None:
        """Raise the edition of a log that is exactly at `end`, durably. It raises as `append` does."""

    async def end(self, log: str) -> End:
        """Raises `Gone`."""

    async def head(self, log: str) -> int:
        """The position of the log's end. Raises `Gone`."""

    async def read(self, log: str, after: int, size: int) -> list[Commit]:
        """The first commits whose `seq` is greater than `after`, in order: about `size` bytes of them.

        The list is empty only if there is none, or if the log is gone.
        """

    async def keep(self, log: str, checkpoints: Sequence[Checkpoint]) -> None:
        """Keep checkpoints of epochs that are already committed. One at a known `seq` replaces the old."""

    async def checkpoint(self, log: str, at_most: int) -> Checkpoint | None:
        """The checkpoint with the greatest `seq` that is not above `at_most`."""

    async def forget(self, log: str) -> None:
        """Remove the checkpoints, but not the base."""

    async def trim(self, log: str, base: Checkpoint) -> None:
        """Store `base` durably, then remove the commits and checkpoints that end before it.

        `base.seq` is the end of a commit. Does nothing if the log has a later base.
        """

    async def base(self, log: str) -> Checkpoint | None:
        """What stands for the part of the log that has been trimmed."""

    async def used(self, owner: str | None = None) -> int:
        """About how many bytes the whole store takes, or an owner's logs, which is slow to find out."""

    async def confirm(self, log: str) -> None:
        """Raise unless the log could be written now. A store that is cut off may give old reads for a while."""

    def follow(self, log: str, notify: Callable[[], None]) -> AbstractAsyncContextManager[None]:
        """Within the block, call `notify` whenever another process may have appended or deleted.

        Needless calls do no harm. After an outage, in which news may have been missed, call it too.
        """

    async def check(self) -> None:
        """Raise `StoreError` if the store cannot be reached now, or is full."""

    async def close(self) -> None:
        """Finish the writes that are waiting, and release the store."""
