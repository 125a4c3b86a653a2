"""Where sessions are kept: one protocol, and a module for each store."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

from navfilter.app.stores.protocol import (
    Checkpoint,
    Commit,
    Conflict,
    End,
    Gone,
    Header,
    Store,
    StoreError,
    Uncertain,
    branch,
)
from navfilter.app.stores.sqlite import SqliteStore

__all__ = [
    "Checkpoint",
    "Commit",
    "Conflict",
    "End",
    "Gone",
    "Header",
    "Store",
    "StoreError",
    "Uncertain",
    "branch",
    "open_store",
]


async def open_store(address: str | None, folder: Path) -> Store:
    """The store at `address`, or without one the embedded store in `folder`."""
    if not address:
        return await SqliteStore.open(folder)
    if find_spec("nats") is None:
        raise StoreError(
            "store_unavailable", "a cluster needs nats-py: install navfilter with its extra [cluster]"
        )
    from navfilter.app.stores.jetstream import JetStreamStore

    return await JetStreamStore.open(address)
