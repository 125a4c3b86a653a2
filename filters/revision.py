"""The revision of the estimator. It rises whenever the same model and epochs may give other estimates."""

from __future__ import annotations

REVISION = 1


def revision_of(snapshot: bytes) -> int:
    """The revision that wrote a snapshot, read without restoring it. 0 if the bytes are not a snapshot."""
    return 1 if snapshot.startswith(b"NAVF\x01\0\0\0") else 0
