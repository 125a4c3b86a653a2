"""Many targets on one plan, its backgrounds, and what the plan and charts show of doubt and movement."""

import json
import math
import re
import struct
import threading
import uuid
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from playwright.sync_api import expect

from navfilter import Track, replay
from navfilter.app.console import report
from navfilter.app.examples import warehouse
from tests.app.console.looking import MARKUP, card, expect_drawn, expect_state, fact, pixels
from tests.servers import wait_until

MODEL = {
    "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.001},
    "sensors": {"position": {"sigma": 0.05}, "range": {"sigma": 0.05}},
    "beacons": {"A": [-5, -5], "B": [15, 15]},
    "zones": {MARKUP: [[4, -2], [12, -2], [12, 3], [4, 3]]},
}
NAMES = ["tag 10", "tag 2", MARKUP, "__proto__", "a/b?c=%20#+&", "\u202e" + "w" * 127]


def walk(name, north, times):
    """Eastwards at 1 m/s."""
    return [{"target": name, "t": t, "position": [t, north]} for t in times]


def answer(model, epochs, **options):
    out = replay(model, epochs, **options)
    return {
        "states": out.states,
        "estimates": out.to_dicts(),
        "summary": out.summary,
        "warnings": out.warnings,
    }


def row(page, name):
    return card(page, "Targets").get_by_role("row").filter(has=page.get_by_title(name, exact=True))


def png(rgb, size=256):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head, rows = struct.pack(">IIBBBBB", size, size, 8, 2, 0, 0, 0), (b"\0" + bytes(rgb) * size) * size
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", head)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


@pytest.fixture
def show_fleet(server, page):
    """Makes a fleet, opens it in the console, and returns its path."""
    path = f"/v1/fleets/site-{uuid.uuid4().hex[:8]}"

    def show(model, epochs):
        server.http.put(path, json=model).raise_for_status()
        server.http.post(f"{path}/epochs", json=epochs).raise_for_status()
        page.goto(f"{server.url}/#{path.removeprefix('/v1')}")
        expect(page.get_by_role("status")).to_have_text("live")
        return path

    yield show
    server.http.delete(path)


@pytest.fixture
def show_report(page, tmp_path):
    def show(result, model):
        (tmp_path / "report.html").write_text(report.render(result, model), encoding="utf-8")
        page.goto((tmp_path / "report.html").as_uri())

    return show


def test_a_fleet_is_followed_live_and_a_silent_target_says_so(server, page, show_fleet):
    path = show_fleet(MODEL, walk("tag 10", 0, range(3)) + walk("tag 2", 8, range(3)))
    expect(card(page, "Targets").locator("tbody th")).to_have_text(["tag 2", "tag 10"])
    page.get_by_label("Unit of speed").select_option("knots")
    expect(row(page, "tag 2").get_by_role("cell").nth(2)).to_have_text("1.9 kn")
    for colour in ("zone", "series-0", "series-1"):
        expect_drawn(page, "Plan", colour)

    boat = {"t": 7, "target": "tag 10", "ranges": {"boat": {"value": 5, "at": [7, 5]}}}
    server.http.post(f"{path}/epochs", json=[*walk("tag 10", 0, range(3, 7)), boat]).raise_for_status()
    expect(page.get_by_label("Latest events")).to_contain_text(f"tag 10 entered {MARKUP}")
    expect(card(page, "Plan")).to_contain_text("moving beacon")
    page.get_by_label("Find a target").fill("img src")
    expect(card(page, "Targets").locator("tbody th")).to_have_text(["tag 10"])
    page.get_by_label("Find a target").fill("")
    server.http.patch(path, json={"zones": None}).raise_for_status()
    wait_until(lambda: pixels(page, "Plan", "zone") == 0, "the zone to go")

    expect(row(page, "tag 2")).to_contain_text("silent")
    page.reload()  # the age is the server's, and not the time since the page was opened
    expect(row(page, "tag 2")).to_contain_text("silent")
    assert int(row(page, "tag 2").get_by_role("cell").nth(1).inner_text().split()[0]) >= 5
    server.http.post(f"{path}/epochs", json=[{"target": "tag 2", "t": 4}]).raise_for_status()
    expect(row(page, "tag 2")).to_contain_text("coasting")


def test_on_a_phone_the_plan_comes_first_and_names_stay_text(server, page, show_fleet):
    page.set_viewport_size({"width": 360, "height": 700})
    path = show_fleet(MODEL, [epoch for i, name in enumerate(NAMES) for epoch in walk(name, i, range(3))])
    for name in NAMES:
        expect(row(page, name).locator("th")).to_have_text(name)
    box = page.get_by_role("application").bounding_box()
    assert box["y"] + box["height"] < 700
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    expect(page.locator("main img")).to_have_count(0)

    name = NAMES[4]
    row(page, name).get_by_role("button").click()
    expect(card(page, "Chosen target")).to_contain_text("Course over ground90.0°")
    page.get_by_text("History and tests").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.get_by_role("status")).to_have_text("live")
    last = server.http.post(f"{path}/epochs", json=walk(name, 4, [3, 4])).json()["estimates"][-1]
    expect_state(page, last)
    page.get_by_label("Compare with smoothed").check()
    expect_drawn(page, "Plan", "smoothed")


def test_a_floor_image_lies_where_it_is_put_and_is_remembered(page, show_fleet):
    def extent():
        """Left, right, bottom and top of the image, as fractions of the way from beacon A to B."""
        return page.locator("canvas.floor").evaluate(
            """(canvas) => {
              const { width, height } = canvas;
              const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
              const side = Math.min(width, height) - 2 * Math.min(44, width / 14);
              const box = [Infinity, -Infinity, Infinity, -Infinity];
              for (let i = 0; i < width * height; i++) {
                if (data[4 * i + 3] < 128) continue;
                const [x, y] = [((i % width) - width / 2) / side + 0.5, 0.5 - (i / width - height / 2) / side];
                box.splice(0, 4, Math.min(box[0], x), Math.max(box[1], x), Math.min(box[2], y), Math.max(box[3], y));
              }
              return box;
            }"""
        )

    show_fleet(MODEL, walk("tag", 0, range(3)))
    page.get_by_role("button", name="Background").click()
    chooser = page.locator("input[type=file]")
    chooser.set_input_files({"name": "floor.png", "mimeType": "image/png", "buffer": b"not an image"})
    expect(page.get_by_role("alert")).to_contain_text("floor.png is not a PNG")
    chooser.set_input_files({"name": "floor.png", "mimeType": "image/png", "buffer": png([200, 0, 0])})
    for label, value in {"Left edge": "-5", "Lower edge": "0", "Width": "10"}.items():
        page.get_by_label(label).fill(value)
    wait_until(lambda: np.allclose(extent(), [0, 0.5, 0.25, 0.75], atol=0.01), "the image")
    page.get_by_label("Drag and zoom the image").check()
    page.get_by_role("application").press("+")
    expect(page.get_by_label("Width")).to_have_value("20")
    page.wait_for_timeout(500)  # it is saved once it has been left alone
    page.reload()
    expect(page.get_by_label("Width")).to_have_value("20")
    expect(page.locator("canvas.floor")).to_be_visible()


@pytest.fixture
def tiles():
    """A tile server on loopback. It notes the paths that it is asked for."""

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(png([190, 215, 235 - 20 * (sum(map(int, re.findall(r"\d+", self.path))) % 2)]))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.shutdown()


def test_a_base_map_loads_only_once_named_and_lies_under_the_right_place(page, show_fleet, tiles):
    places = {"south": [59.0, 10.0], "north": [60.5, 12.0]}
    model = {"frame": "geodetic", "dynamics": MODEL["dynamics"], "sensors": {"position": {"sigma": 5}}}
    show_fleet(model, [{"target": name, "t": 0, "position": place} for name, place in places.items()])
    page.get_by_role("button", name="Background").click()
    page.get_by_label("Tile server").fill("tiles.example.org")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("{z}")
    assert not any("leaflet" in address for address in page.addresses)
    page.get_by_label("Tile server").fill(f"http://127.0.0.1:{tiles.server_port}/{{z}}/{{x}}/{{y}}.png")
    page.get_by_label("Credit").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.locator(".credit")).to_have_text(MARKUP)
    expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
    page.get_by_role("application").press("ArrowLeft")
    page.wait_for_timeout(300)

    # A click where the tiles' own numbering puts a target chooses that target.
    for name, (lat, lon) in places.items():
        zoom = int(page.locator(".leaflet-tile-loaded").last.get_attribute("src").split("/")[3])
        x = (lon + 180) / 360 * 2**zoom
        y = (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2 * 2**zoom
        box = page.locator(f"img[src$='/{zoom}/{int(x)}/{int(y)}.png']").bounding_box()
        page.mouse.click(box["x"] + x % 1 * box["width"], box["y"] + y % 1 * box["height"])
        expect(card(page, "Chosen target").get_by_role("heading")).to_have_text(name)
        assert f"/{zoom}/{int(x)}/{int(y)}.png" in tiles.asked


def test_a_report_of_several_targets_has_one_plan_and_says_that_it_is_smoothed(page, show_report):
    runs = {name: [{"t": t, "position": [t, i]} for t in range(9)] for i, name in enumerate(NAMES[:4])}
    targets = {name: answer(MODEL, epochs, smooth=True) for name, epochs in runs.items()}
    show_report({"targets": targets, "smoothed": True}, MODEL)
    expect(page.locator("header.title").first).to_contain_text("smoothed")
    assert "smoothed" in page.title()
    expect(row(page, "tag 10")).to_contain_text(MARKUP)  # its zone
    page.get_by_label("Time of the plan").press("Home")
    expect(row(page, "tag 10")).not_to_contain_text(MARKUP)
    row(page, "__proto__").get_by_role("button").click()
    expect_state(page, targets["__proto__"]["estimates"][-1])


def test_a_file_of_several_targets_is_split(server, page):
    rows = [f"{t},{name},{t},{i}" for t in range(9) for i, name in enumerate(["10", "estimates", "9"])]
    page.goto(f"{server.url}/#/replay")
    page.get_by_label("Model", exact=True).fill(json.dumps(MODEL))
    data = {"name": "tags.csv", "mimeType": "text/csv", "buffer": "\n".join(["t,tag,e,n", *rows]).encode()}
    page.locator("input[aria-label='Choose a data file']").set_input_files(data)
    expect(card(page, "Targets").locator("tbody th")).to_have_text(["9", "10", "estimates"])
    row(page, "estimates").get_by_role("button").click()
    expect_state(page, answer(MODEL, [{"t": t, "position": [t, 1]} for t in range(9)])["estimates"][-1])
    page.get_by_label("Compare with smoothed").check()
    page.get_by_label("Which estimate").select_option("smoothed")
    expect_state(page, {"state": [8, 1, 1, 0]})


def test_the_slope_example_uses_its_reference_points(server, page):
    page.goto(f"{server.url}/#/replay")
    page.get_by_role("group", name="Examples").get_by_role("button", name="slope").click()
    expect(row(page, "P1").get_by_role("cell").last).to_have_text(re.compile(r"^[6-9]\.\d mm"))  # truly 7.9
    expect(row(page, "P3").get_by_role("cell").last).to_have_text("no")
    expect(card(page, "Displacement").locator("canvas")).to_have_count(3)


def test_alternatives_are_drawn(page, show_report):
    model = {**MODEL, "beacons": {"A": [0, 0], "B": [10, 0]}, "zones": {}}
    result = answer(model, [{"t": t, "ranges": {"A": 5, "B": 65**0.5}} for t in range(3)])
    first = next(k for k, each in enumerate(result["estimates"]) if "events" in each)
    show_report(result, model)
    page.get_by_role("slider").fill(str(first))
    expect(card(page, "Estimate")).to_contain_text("ambiguous")
    expect_drawn(page, "Plan", "doubt")
    expect(page.get_by_label("Events").get_by_role("listitem")).to_have_count(1)


def test_a_slip_is_shown_in_millimetres(page, show_report):
    model = {
        "dynamics": {"type": "constant"},
        "sensors": {"distance": {"sigma": 0.001}},
        "movement": "report",
    }
    readings = 500 + np.random.default_rng(1).normal(0, 0.001, 200) + 0.008 * (np.arange(200) >= 120)
    readings[0] = 500
    show_report(answer(model, [{"t": t, "distance": value} for t, value in enumerate(readings)]), model)
    expect(fact(page, "Estimate")).to_contain_text("500.00")
    mean = 1000 * (readings.mean() - 500)
    expect(card(page, "Displacement").locator(".readout")).to_have_text(f"{mean:.2f} ± 0.07 mm")
    expect_drawn(page, "Displacement", "bad")
    expect(page.get_by_label("Events")).to_contain_text(re.compile(r"moved: slip \+\d\.\d mm, since t = 120"))


def test_the_demos_warehouse_gives_no_warning():
    epochs, crossings = [epoch for each in warehouse.rounds(1200) for epoch in each], 0
    for name in {epoch["target"] for epoch in epochs}:
        track = Track(warehouse.MODEL)
        out = track.run(
            [{"t": each["t"], "ranges": each["ranges"]} for each in epochs if each["target"] == name]
        )
        assert (track.summary()["messages"], set(out.status)) == ([], {"tracking"})
        crossings += sum(np.count_nonzero(np.diff(inside)) for inside in out.zones.values())
    assert crossings > 20
