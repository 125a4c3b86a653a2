"""What /metrics reports, beside the process's own memory and CPU. No label holds an owner or an id."""

import os

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"  # the variable that makes several processes count together

EPOCHS = Counter("navfilter_epochs", "Epochs committed")
DUPLICATES = Counter("navfilter_duplicates", "Epochs that were sent again")
ERRORS = Counter("navfilter_errors", "Errors answered", ["code"])
REQUESTS = Counter("navfilter_requests", "HTTP requests and socket handshakes", ["route", "status"])
CONFLICTS = Counter("navfilter_write_conflicts", "Commits that lost to another writer and were made again")
BAD_CHECKPOINTS = Counter("navfilter_bad_checkpoints", "Checkpoints that were passed over as unusable")
SLOW_WATCHERS = Counter("navfilter_slow_watchers", "Watchers closed because they stopped reading")
CONNECTIONS = Gauge(
    "navfilter_connections",
    "Sockets, and requests that are arriving or in progress",
    multiprocess_mode="livesum",
)
SESSIONS = Gauge("navfilter_loaded_sessions", "Sessions in memory", multiprocess_mode="livesum")
FLEETS = Gauge("navfilter_loaded_fleets", "Fleets in memory", multiprocess_mode="livesum")
JOBS = Gauge("navfilter_jobs", "Heavy jobs running or waiting", multiprocess_mode="livesum")
TARGETS = Gauge("navfilter_loaded_targets", "Targets whose filter is in memory", multiprocess_mode="livesum")
PENDING_BYTES = Gauge("navfilter_pending_bytes", "Bytes set aside for replies", multiprocess_mode="livesum")
STORE_BYTES = Gauge("navfilter_store_bytes", "Disk space that the store takes", multiprocess_mode="livemax")
WRITABLE = Gauge(
    "navfilter_store_writable", "1 if the store takes epochs, else 0", multiprocess_mode="livemin"
)
LOOP_LAG = Histogram(
    "navfilter_loop_lag_seconds",
    "How late the event loop ran a timer, sampled 20 times a second",
    buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 10),
)
COMMIT_SECONDS = Histogram(
    "navfilter_commit_seconds",
    "Time for a commit to become durable",
    buckets=(0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 10),
)
JOB_SECONDS = Histogram("navfilter_job_seconds", "Time a heavy job ran", buckets=(0.1, 1, 10, 60, 600))


def exposition() -> bytes:
    """This process's figures or, with `--workers`, the sum of all the workers'."""
    if SHARED_FOLDER not in os.environ:
        return generate_latest()
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)
