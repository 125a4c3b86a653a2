"""How smooth the console is with a long session, and with a large fleet.

It starts a server on loopback, and drives the Chromium on PATH without a GPU.
"""

import shutil
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from playwright.sync_api import expect, sync_playwright

from tests.servers import Server

BEACONS = {"A": [0, 0], "B": [400, 20], "C": [180, 350]}
MODEL = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.05},
    "beacons": BEACONS,
    "sensors": {"range": {"sigma": 0.5}},
    "outliers": {"policy": "reject"},
}
LIVE = 500  # epochs, at 100 a second
HEADING = " seconds  CPU ms/frame  median ms     99% ms"

COUNT_FRAMES = """
window.gaps = [];
let last = performance.now();
requestAnimationFrame(function frame(now) {
  gaps.push(now - last);
  last = now;
  requestAnimationFrame(frame);
});
"""
EACH_FRAME = """async (frames) => {
  const find = (selector) => document.querySelector(selector);
  for (let i = 0; i < frames; i++) {
    %s
    await new Promise(requestAnimationFrame);
  }
}"""
GESTURES = {
    "drag the slider": """const slider = find("[type=range]");
        slider.value = (slider.max * i) / frames;
        slider.dispatchEvent(new Event("input"));""",
    "pan the plan": """const key = i % 10 < 5 ? "ArrowLeft" : "ArrowRight";
        find(".plan canvas").dispatchEvent(new KeyboardEvent("keydown", { key }));""",
    "zoom time, twice a second": """
        if (i % 30 === 0) find(`[aria-label="Show ${i % 60 ? "more" : "less"} time"]`).click();""",
}


def epochs(count):
    """A track that keeps crossing itself, with 1% of its ranges far too long."""
    rng, t = np.random.default_rng(1), 0.1 * np.arange(count)
    track = np.column_stack([200 + 150 * np.sin(t / 47), 130 + 90 * np.sin(t / 31)])
    ranges = np.linalg.norm(track[:, None] - np.array(list(BEACONS.values())), axis=2)
    ranges += rng.normal(0, 0.5, ranges.shape) + 20 * (rng.random(ranges.shape) < 0.01)
    rows = zip(t.tolist(), ranges.tolist(), strict=True)
    return [{"t": when, "ranges": dict(zip(BEACONS, row, strict=True))} for when, row in rows]


def meter(page):
    """A context manager that prints a row on the frames drawn within it."""
    devtools = page.context.new_cdp_session(page)
    devtools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy():
        metrics = devtools.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    @contextmanager
    def row(name):
        page.evaluate("gaps.length = 0")
        start, before = time.perf_counter(), busy()
        yield
        seconds, cpu, gaps = time.perf_counter() - start, busy() - before, page.evaluate("gaps")
        median, slow = np.percentile(gaps, [50, 99])
        print(f"{name:28}{seconds:8.1f}{1000 * cpu / len(gaps):12.1f}{median:12.0f}{slow:12.0f}")

    return row


def measure_fleet(page, row, server, targets, seconds=10):
    """Targets on circles, each heard once a second, with trails of 30 estimates."""
    rng, path = np.random.default_rng(1), "/v1/fleets/large"
    centres, phases = rng.uniform(0, [400, 350], (targets, 2)), rng.uniform(0, 7, (targets, 1))

    def post(t):
        places = centres + 15 * np.sin(phases + t / 10 + [0, np.pi / 2])
        batch = [{"target": f"tag {i}", "t": t, "position": at} for i, at in enumerate(places.tolist())]
        server.http.post(f"{path}/epochs?fields=seq", json=batch).raise_for_status()

    server.http.put(path, json={**MODEL, "sensors": {"position": {"sigma": 0.5}}}).raise_for_status()
    post(0)
    page.evaluate("location.hash = '#/fleets/large'")
    expect(page.locator(".site")).to_contain_text(f"{targets:,} targets", timeout=300_000)
    for t in range(1, 30):
        post(t)
        time.sleep(0.5)
    print(f"{targets:,} targets".ljust(28) + HEADING)
    with row("follow each once a second"):
        start = time.perf_counter()
        for t in range(seconds):
            post(30 + t)
            time.sleep(max(start + t + 1 - time.perf_counter(), 0))
    with row("pan the plan"):
        page.evaluate(EACH_FRAME % GESTURES["pan the plan"], 120)


def measure(page, row, post, count, live):
    print(f"{count:,} epochs".ljust(28) + HEADING)
    with row("load"):
        page.evaluate("location.hash = '#/sessions/long'")
        expect(page.locator(".badge", has_text="live")).to_be_visible(timeout=300_000)
    with row("follow 100 epochs a second"):
        start = time.perf_counter()
        for k, epoch in enumerate(live):
            time.sleep(max(start + k / 100 - time.perf_counter(), 0))
            post([epoch])
        expect(page.locator(".clock")).to_contain_text(f"{count + len(live):,}", timeout=60_000)
    for name, step in GESTURES.items():
        with row(name):
            page.evaluate(EACH_FRAME % step, 300)


def run(count=100_000, targets=1000):
    data = epochs(count + LIVE)
    with tempfile.TemporaryDirectory() as folder, closing(Server(Path(folder))) as server:
        server.start().http.put("/v1/sessions/long", json=MODEL).raise_for_status()

        def post(batch):
            server.http.post("/v1/sessions/long/epochs?fields=seq", json=batch).raise_for_status()

        for start in range(0, count, 5000):
            post(data[start : min(start + 5000, count)])
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1400, "height": 1000})
            page.goto(f"{server.url}/#/replay")
            page.evaluate(f"() => {{ {COUNT_FRAMES} }}")
            row = meter(page)
            measure(page, row, post, count, data[count:])
            measure_fleet(page, row, server, targets)
