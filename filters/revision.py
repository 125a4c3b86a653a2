"""The revision of the estimator. It rises whenever the same model and epochs may give other estimates."""

from __future__ import annotations

REVISION = 2


def revision_of(snapshot: bytes) -> int:
    """The revision that wrote a snapshot, read without restoring it. 0 if the bytes are not a snapshot."""
    if not snapshot.startswith(b"NAVF") or len(snapshot) < 20:
        return 0
    return 1 if snapshot[4:8] == b"\x01\0\0\0" else int.from_bytes(snapshot[16:20], "little")
