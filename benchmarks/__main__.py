"""Measure navfilter beside its peers, and print Markdown tables. docs/performance.md has the method."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import re
import sys
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import run_section

USUAL = {
    "library": "the library beside FilterPy, statsmodels and simdkalman; each form's cost",
    "states": "4 to 200 states beside statsmodels; 100 constant biases",
    "sockets": "one socket beside FastAPI with FilterPy, and beside a bare synced commit",
    "fleet": "thousands of sockets at 1 Hz, alone and during a large replay",
    "files": "`navfilter replay` of a million rows beside FilterPy's loop; its memory",
    "growth": "ten times the epochs; a step and a recovery at epoch 1,000,000",
    "start": "the very first start, and later ones",
    "network": "network adjustments of 200 to 2,000 points",
}
WHEN_NAMED = {
    "tracks": "accuracy on real tracks with ground truth (needs --data)",
    "odometry": "the same for the tracks that have odometry (needs --data)",
    "own_models": "expressions, Python functions, the unscented filter and switching modes beside FilterPy",
    "scenarios": "weak geometry, bad starts and faulty sources, beside FilterPy",
    "consistency": "errors against reported sigmas, by Monte Carlo",
    "conditioning": "each form on ill-conditioned problems",
    "console": "the console's frame rate with a long session (needs Chromium)",
    "endurance": "the server's memory over millions of epochs; a neighbour's wait beside heavy requests",
    "sizing": "what a session and a commit cost on a JetStream cluster",
}
PACKAGES = ("navfilter", "numba", "numpy", "fastapi", "uvicorn", "filterpy", "statsmodels", "simdkalman")


def _options() -> argparse.Namespace:
    def listed(sections: dict[str, str]) -> str:
        return "".join(f"  {name:14}{what}\n" for name, what in sections.items())

    parser = argparse.ArgumentParser(
        "scripts/bench",
        description=__doc__,
        epilog=f"sections that run by default:\n{listed(USUAL)}\nonly when named:\n{listed(WHEN_NAMED)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", default=list(USUAL))
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the default sections, as with 0.1")
    data = Path(__file__).parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=data, help="the real tracks (default: ../shared/data)")
    options = parser.parse_args()
    for name in set(options.sections) - {*USUAL, *WHEN_NAMED}:
        parser.error(f"there is no section {name!r}; choose from {', '.join([*USUAL, *WHEN_NAMED])}")
    if not 0.001 <= options.scale <= 1:
        parser.error("--scale should be from 0.001 to 1")
    return options


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, {platform.system()}, "
        f"load {os.getloadavg()[0]:.1f}.\nPython {platform.python_version()}, {packages}."
    )


def main() -> int:
    options, failed, began = _options(), [], time.monotonic()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # on small matrices, more threads only slow the peers
    # `tests`, which starts the servers, would otherwise turn the checks on.
    os.environ.setdefault("NUMBA_BOUNDSCHECK", "0")
    print(_machine())
    for name in options.sections:
        print(f"\n## {name}\n", flush=True)
        arguments = [options.data] if name in ("tracks", "odometry") else []
        arguments += [options.scale] if name in (*USUAL, "scenarios", "endurance") else []
        # A process for each, so that no section inherits another's heap or caches.
        section = multiprocessing.get_context("spawn").Process(target=run_section, args=(name, arguments))
        section.start()
        section.join()
        failed += [name] if section.exitcode else []
    print(f"Took {time.monotonic() - began:.0f} s." + (f" Failed: {', '.join(failed)}." if failed else ""))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
