"""The console, the API reference and the report, as a user meets them."""

import csv
import json
import math
import re

import numpy as np
import pytest
from playwright.sync_api import expect
from pyproj import Geod, Transformer

from navfilter.app.cli import main
from navfilter.app.console import report
from navfilter.app.examples import EXAMPLES
from tests.app.console.looking import (
    MARKUP,
    card,
    expect_drawn,
    expect_state,
    fact,
    matrix,
    number,
    pixels,
    saved,
)
from tests.servers import wait_until

SHIP, UWB = EXAMPLES["ship"], EXAMPLES["uwb"]


def test_a_session_is_followed_live_and_its_tables_hold_the_estimate(server, page, show):
    path, _ = show(SHIP.model(), [])
    expect(page.get_by_text("No epochs yet.")).to_be_visible()
    first, *rest = SHIP.epochs()
    server.http.post(f"{path}/epochs", json=[first]).raise_for_status()
    expect(card(page, "Estimate")).to_contain_text("8289.594")  # Deakin (2015), Example 6
    expect(fact(page, "Speed")).to_have_text("7.779 m/s")

    last = server.http.post(f"{path}/epochs", json=rest).json()["estimates"][-1]
    expect_state(page, last)
    np.testing.assert_allclose(matrix(page, "Covariance"), last["covariance"], rtol=1e-3)
    np.testing.assert_allclose(matrix(page, "Gain matrix"), last["gain"], rtol=1e-3)
    ellipse = last["navigation"]["ellipse"]
    assert number(fact(page, "Ellipse axes")) == pytest.approx(ellipse["a"], abs=1e-3)
    assert number(fact(page, "Ellipse bearing")) == pytest.approx(ellipse["bearing"], abs=0.06)
    for title, colour in [("Plan", "accent"), ("States", "accent"), ("Gain", "series-2")]:
        expect_drawn(page, title, colour)
    assert pixels(page, "Plan", "bad") == 0
    expect(card(page, "Summary").get_by_role("row", name="range:C")).to_contain_text("19")

    page.get_by_label("Compare with smoothed").check()
    expect_drawn(page, "Plan", "smoothed")
    assert len(json.loads(saved(page, "JSON"))["estimates"]) == 19
    server.http.delete(path)
    expect(page.get_by_role("status")).to_have_text("deleted")
    server.http.put(path, json=EXAMPLES["edm"].model()).raise_for_status()
    expect(page.get_by_text("No epochs yet.")).to_be_visible()


def test_a_session_too_long_to_hold_shows_its_latest_epochs(server, page, show):
    script = server.http.get("/console/pages/session.js").text.replace("= 200_000;", "= 100;")
    page.route("**/session.js", lambda route: route.fulfill(body=script, content_type="text/javascript"))
    epochs = [{"seq": 1000 * k, "t": k, "distance": 5 + k % 2} for k in range(1, 301)]
    _, estimates = show(EXAMPLES["edm"].model(), epochs)
    expect(page.get_by_text("up to the latest 100 epochs")).to_be_visible()
    expect_state(page, estimates[-1])
    assert 80 <= int(page.get_by_role("slider").get_attribute("max")) < 100
    assert len(saved(page, "CSV").splitlines()) == 301


def test_switching_dynamics_show_their_modes_live_and_in_a_report(server, page, show, tmp_path):
    modes = [{"type": "constant_velocity", "q": 0.01}, {"type": "constant_velocity", "q": 30}]
    model = {
        "dynamics": {"type": "switching", "modes": modes, "axes": 2},
        "sensors": {"position": {"sigma": 1}},
    }
    epochs = [{"t": k, "position": [10 * min(k, 20), 10 * max(k - 20, 0)]} for k in range(22)]

    def expect_modes(modes):
        assert modes[1] > 0.9  # it has just turned a corner
        expect(card(page, "Modes")).to_contain_text(f"{modes[0]:.2f} · {modes[1]:.2f}")
        expect(fact(page, "Mode")).to_have_text(f"1: constant velocity ({modes[1]:.0%})")
        for colour in ("series-0", "series-1"):
            expect_drawn(page, "Modes", colour)

    expect_modes(show(model, epochs)[1][-1]["modes"])
    result = server.http.post("/v1/replay", json={"model": model, "epochs": epochs}).json()
    (tmp_path / "report.html").write_text(report.render(result, model), encoding="utf-8")
    page.goto((tmp_path / "report.html").as_uri())
    expect_modes(result["estimates"][-1]["modes"])


def test_the_keyboard_steps_through_epochs_and_moves_the_plan(page, show):
    _, estimates = show(SHIP.model(), SHIP.epochs())
    expect_state(page, estimates[-1])
    page.get_by_role("slider").press("Home")
    page.keyboard.press("ArrowRight")
    expect_state(page, estimates[1])
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # Latest
    expect_state(page, estimates[-1])

    plan = page.get_by_role("application")
    plan.focus()
    for _ in range(20):
        page.keyboard.press("ArrowUp")
    wait_until(lambda: pixels(page, "Plan", "accent") == 0, "the track to leave the plan")
    page.keyboard.press("0")
    expect_drawn(page, "Plan", "accent")


def test_dragging_over_a_chart_zooms_and_a_click_chooses_the_epoch(page, show):
    _, estimates = show(SHIP.model(), SHIP.epochs())
    chart = card(page, "States").locator(".u-over").first
    chart.hover()
    box = chart.bounding_box()

    def move(t, start=60, end=1140):
        page.mouse.move(box["x"] + box["width"] * (t - start) / (end - start), box["y"] + 40, steps=2)

    move(300)
    page.mouse.down()
    move(600)
    page.mouse.up()
    expect(page.get_by_role("button", name="All time")).to_be_enabled()

    def chose_the_eighth():
        move(480, 300, 600)
        return "Epoch 8 " in page.locator(".clock").inner_text()

    wait_until(chose_the_eighth, "the chart to zoom")
    page.mouse.down()
    page.mouse.up()
    page.mouse.move(0, 0)
    expect_state(page, estimates[7])
    expect(page.get_by_role("button", name="Latest")).to_have_attribute("aria-pressed", "false")


def test_an_edm_session_shows_readings_estimate_and_sigma(page, show):
    epochs = EXAMPLES["edm"].epochs()
    show(EXAMPLES["edm"].model(), epochs)
    readings = [epoch["distance"] for epoch in epochs]
    expect(fact(page, "Sigma")).to_have_text(f"{0.01 / math.sqrt(250):.6f}")
    assert number(fact(page, "Reading")) == readings[-1]
    assert number(fact(page, "Estimate")) == pytest.approx(np.mean(readings), abs=1e-6)
    expect(card(page, "Plan")).to_have_count(0)
    expect(card(page, "States").locator("canvas")).to_have_count(2)
    expect(card(page, "States")).to_contain_text("readings")


def test_rejected_ranges_are_marked_and_a_starting_epoch_has_no_numbers(page, show):
    _, estimates = show(UWB.model(), UWB.epochs())
    expect_drawn(page, "Plan", "bad")
    expect_drawn(page, "Innovations", "bad")
    rejected = next(k for k, e in enumerate(estimates) if e["observations"][0]["status"] == "rejected")
    page.get_by_role("slider").fill(str(rejected))
    expect(card(page, "Observations")).to_contain_text("rejected")
    page.get_by_role("slider").fill("0")
    expect(card(page, "Estimate")).to_contain_text("starting")
    assert np.isnan(matrix(page, "Covariance")).all()


def test_epochs_without_observations_are_drawn(page, show):
    show(SHIP.model(), [{"t": 60}, {"t": 120}])
    expect(card(page, "Estimate")).to_contain_text("coasting")
    expect(card(page, "Gain matrix")).to_contain_text("No observation")
    wait_until(lambda: card(page, "Gain").locator(".marker").count(), "the chart of the gain")


def test_many_states_are_paged_and_undetermined_ones_are_dashes(page, show):
    n = 14
    model = {
        "filter": "srif",
        "dynamics": {"type": "linear", "F": np.eye(n).tolist(), "Q": [0.1] * n},
        "initial": {"state": list(range(n)), "covariance": list(range(1, n + 1))},
        "biases": [{"name": "unseen", "sigma": None}],
    }
    linear = {"z": [1.0], "H": [[1.0] + [0.0] * (n - 1)], "R": [1.0], "X": [[0.0]]}
    _, estimates = show(model, [{"t": t, "linear": linear} for t in range(3)])
    expect_state(page, estimates[-1])
    card(page, "Covariance").get_by_label("Rows").select_option("Rows 13–15")
    card(page, "Covariance").get_by_label("Columns").select_option("Columns 13–15")
    expect(card(page, "Covariance").locator("td")).to_have_count(9)
    expected = np.array(estimates[-1]["covariance"], float)[12:, 12:]
    assert np.isnan(expected[2, 2])
    np.testing.assert_allclose(matrix(page, "Covariance"), expected, 1e-3, 1e-12)
    card(page, "States").get_by_label("States").select_option("States 13–15")
    expect(card(page, "States").locator("figure").last).to_contain_text("undetermined")


def test_compared_forms_and_the_lagged_estimate_can_be_chosen(page, show):
    _, estimates = show({**SHIP.model(), "compare": ["kalman"], "lag": 2}, SHIP.epochs())
    expect(card(page, "Estimate").get_by_role("row", name="kalman")).to_be_visible()
    page.get_by_label("Which estimate").select_option("lag 2")
    page.get_by_role("slider").fill("16")
    expect_state(page, estimates[18]["lagged"])


def test_beacons_on_the_earth_lie_where_their_ranges_say(page, show):
    lat, lon = -16.8, 179.999  # astride the date line
    beacons = {"A": (lat + 0.01, lon), "B": (lat - 0.004, lon - 359.99), "C": (lat - 0.005, lon - 0.01)}
    to_ecef = Transformer.from_crs("EPSG:4979", "EPSG:4978").transform
    to_grid = Transformer.from_crs("EPSG:4326", "EPSG:32760").transform
    frames = {"geodetic": lambda *at: at, "ecef": lambda *at: to_ecef(*at, 0), "EPSG:32760": to_grid}
    for frame, convert in frames.items():
        model = {
            "frame": frame,
            "dynamics": {"type": "constant_velocity", "q": 0.01},
            "beacons": {name: convert(*at) for name, at in beacons.items()},
            "sensors": {"position": {"sigma": 1}},
        }
        path, _ = show(model, [{"t": t, "position": convert(lat, lon)} for t in range(2)])
        expect(fact(page, "Latitude")).to_have_text("-16.8000000°")
        expect_drawn(page, "Plan", "accent")
        offsets = page.evaluate(
            """async (path) => {
              const { planeOf } = await import("/console/view/model.js");
              const { description } = await import("/console/pages/live.js");
              const { model, summary, latest } = await (await fetch(path)).json();
              const plane = planeOf(await description(model), summary.origin);
              const [east, north] = plane.place(latest);
              return [...plane.beacons.values()].map(([e, n]) => [e - east, n - north]);
            }""",
            path,
        )
        for (east, north), at in zip(offsets, beacons.values(), strict=True):
            bearing, _, distance = Geod(ellps="WGS84").inv(lon, lat, at[1], at[0])
            grid = frame.startswith("EPSG")  # which has its own scale and north
            assert math.hypot(east, north) == pytest.approx(distance, rel=1e-3 if grid else 1e-6)
            assert math.degrees(math.atan2(east, north)) == pytest.approx(bearing, abs=1 if grid else 1e-3)
    assert saved(page, "GPX").count("<trkpt") == 2


@pytest.mark.parametrize(("compass", "place"), [("ws", [-1, -2, 2, 1, 90]), ("sw", [-2, -1, 2, 1, 0])])
def test_north_is_up_on_a_grid_that_points_west_and_south(server, page, compass, place):
    page.goto(f"{server.url}/#/replay")
    found = page.evaluate(
        """async (compass) => {
          const { planeOf } = await import("/console/view/model.js");
          const plane = planeOf({ plan: true, compass, model: { frame: "EPSG:2048" } });
          return plane.place({ state: [1, 2], covariance: [[4, 0], [0, 1]] });
        }""",
        compass,
    )
    assert [*found[:4], found[4] % 180] == pytest.approx(place)


def test_on_a_phone_names_stay_text_and_the_plan_can_be_pinched(page, show):
    page.set_viewport_size({"width": 340, "height": 700})
    page.emulate_media(color_scheme="dark")
    names = dict(zip("ABC", [MARKUP, "__proto__", "w" * 100], strict=True))

    def renamed(mapping):
        return {names[name]: value for name, value in mapping.items()}

    model = {**SHIP.model(), "name": MARKUP, "beacons": renamed(SHIP.model()["beacons"])}
    show(model, [{**epoch, "ranges": renamed(epoch["ranges"])} for epoch in SHIP.epochs()])
    expect_drawn(page, "Gain", "series-0")
    for title in ("Gain", "Gain matrix", "Observations", "Summary"):
        expect(card(page, title)).to_contain_text(f"range:{MARKUP}")
    expect(page.locator("main img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") == 340

    plan = page.get_by_role("application")
    plan.scroll_into_view_if_needed()
    plan.focus()
    expect(card(page, "Plan")).to_contain_text("enlarged")
    before, box = card(page, "Plan").locator(".legend").inner_text(), plan.bounding_box()
    devtools = page.context.new_cdp_session(page)
    for kind, apart in [("touchStart", 10), ("touchMove", 50), ("touchMove", 100), ("touchEnd", 100)]:
        fingers = [{"id": i, "x": 170 + side * apart, "y": box["y"] + 170} for i, side in enumerate((-1, 1))]
        devtools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    # Once pinched open, the ellipse needs less enlarging.
    wait_until(lambda: card(page, "Plan").locator(".legend").inner_text() != before, "the plan to zoom")


def test_an_example_is_replayed_smoothed_and_downloaded(server, page):
    page.goto(f"{server.url}/#/replay")
    page.get_by_role("group", name="Examples").get_by_role("button", name="ship").click()
    expect(page.get_by_role("heading", name="ship", level=2)).to_be_focused()
    request = {"model": SHIP.model(), "epochs": SHIP.epochs(), "smooth": True}
    smoothed = server.http.post("/v1/replay", json=request).json()["estimates"]
    page.get_by_label("Compare with smoothed").check()
    page.get_by_label("Which estimate").select_option("smoothed")
    page.get_by_role("slider").fill("0")
    expect_state(page, smoothed[0])
    rows = list(csv.DictReader(saved(page, "CSV").splitlines()))
    assert [float(row["ve"]) for row in rows] == [estimate["state"][2] for estimate in smoothed]


def test_tuning_puts_the_fitted_noise_in_the_model(server, page):
    model = {"dynamics": {"type": "constant"}, "sensors": {"distance": {"sigma": 0.5}}}
    readings = 100 + 0.01 * np.random.default_rng(1).standard_normal(400)
    log = "t,distance\n" + "".join(f"{t},{value:.5f}\n" for t, value in enumerate(readings))
    page.goto(f"{server.url}/#/replay")
    page.get_by_label("Model", exact=True).fill(json.dumps(model))
    with page.expect_file_chooser() as chooser:
        page.get_by_text("Choose a data file").click()
    chooser.value.set_files({"name": "edm.csv", "mimeType": "text/csv", "buffer": log.encode()})
    expect(page.get_by_role("heading", name="edm.csv", level=2)).to_be_focused()
    page.get_by_role("button", name="Tune the noise").click()
    expect(page.get_by_text("now holds the fitted noise")).to_be_visible()
    tuned = json.loads(page.get_by_label("Model", exact=True).input_value())
    assert tuned["sensors"]["distance"]["sigma"] == pytest.approx(readings.std(ddof=1), rel=0.1)


def test_dropped_files_are_told_apart_and_a_fault_is_explained(server, page):
    toml = '[dynamics]\ntype = "constant"\n[sensors.distance]\nsigma = 0.01\n'
    files = {"log.txt": b"1;10,0\n2;10,2\n3;10,4\n", "model.txt": toml.encode("utf-16")}
    page.goto(f"{server.url}/#/replay")
    page.get_by_role("button", name="Replay").click()
    expect(page.get_by_role("alert")).to_contain_text("Give a model")
    dropped = page.evaluate_handle(
        """(files) => {
          const transfer = new DataTransfer();
          for (const [name, bytes] of files) transfer.items.add(new File([new Uint8Array(bytes)], name));
          return transfer;
        }""",
        [[name, list(content)] for name, content in files.items()],
    )
    page.dispatch_event("main", "drop", {"dataTransfer": dropped})
    expect(page.get_by_role("alert")).to_contain_text("log.txt")
    page.get_by_label("Columns").fill("t,distance")
    page.keyboard.press("Enter")
    expect(fact(page, "Estimate")).to_have_text("10.20000")
    expect(page.get_by_role("alert")).to_have_count(0)


def test_a_key_stays_out_of_addresses_and_a_restart_loses_no_epoch(start_server, page):
    secret = "s3cret+/?>>>"
    server = start_server(api_keys=f"ann:writer,ann:{secret}:read")
    server.http.headers["Authorization"] = "Bearer writer"
    server.http.put("/v1/sessions/ship", json=SHIP.model()).raise_for_status()
    server.http.post("/v1/sessions/ship/epochs", json=SHIP.epochs()[:5]).raise_for_status()
    page.goto(server.url)
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("does not know this key")
    page.get_by_label("API key").fill(secret)
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text("live")
    page.reload()
    expect(page.get_by_role("status")).to_have_text("live")

    server.kill()
    expect(page.get_by_role("status")).to_have_text("reconnecting")
    server.start().http.post("/v1/sessions/ship/epochs", json=SHIP.epochs()[5:]).raise_for_status()
    expect(page.locator(".clock")).to_contain_text("Epoch 19 ")
    expect(page.get_by_role("slider")).to_have_attribute("max", "18")
    assert len(saved(page, "CSV").splitlines()) == 20
    assert any(address.startswith("ws:") for address in page.addresses)
    assert not any(re.search("s3cret|bearer", address) for address in [*page.addresses, page.url])

    page.get_by_role("button", name="Forget key").click()
    expect(page.get_by_role("dialog")).to_be_visible()
    expect(card(page, "Plan")).to_have_count(0)


def test_long_runs_are_read_in_pieces_trimmed_and_thinned_without_loss(server, page):
    page.goto(f"{server.url}/#/replay")
    found = page.evaluate(
        """async () => {
          const { readEstimates } = await import("/console/lib/estimates.js");
          const { Run } = await import("/console/view/run.js");
          const { Envelope } = await import("/console/view/chart.js");
          const id = 'é,{"type":"estimate"';
          const estimates = Array.from({ length: 5000 }, (_, k) => ({
            type: "estimate", seq: k + 1, t: k, status: "tracking", state: [k], covariance: [[4]],
            observations: Array.from({ length: k % 3 }, () => ({ id, status: "used", innovation: k })),
          }));
          const answer = { states: ['"estimates":['], estimates, next: 7 };
          const bytes = new TextEncoder().encode(JSON.stringify(answer));
          let at = 0;
          const pull = (out) => (at < bytes.length ? out.enqueue(bytes.slice(at, (at += 997))) : out.close());
          const run = new Run(["x"], null);
          const rest = await readEstimates(new ReadableStream({ pull }), (some) => {
            some.forEach((estimate) => run.push(estimate));
            run.trim(1000);
          });
          const intact = Array.from({ length: run.length }).every((_, i) => {
            const [k, seen] = [run.dropped + i, run.observationsOf(i)];
            const own = seen.every((each) => each.innovation === k && each.id === id);
            return run.epochs.state.at(i) === k && seen.length === k % 3 && own;
          });
          const envelope = new Envelope({ from: 0, to: 1e5, buckets: 100, dense: true });
          for (let t = 0; t <= 1e5; t++) envelope.add(t, t === 54321 ? 9 : t === 1e5 ? -9 : 0);
          return [rest, run.length, run.dropped, intact, envelope.table()[1]];
        }"""
    )
    rest, held, dropped, intact, thinned = found
    assert rest == {"states": ['"estimates":['], "next": 7}
    assert 900 <= held <= 1000
    assert (held + dropped, intact) == (5000, True)
    assert (len(thinned), max(thinned), min(thinned)) == (200, 9, -9)


def test_the_reference_lists_every_route_and_can_try_one(server, page):
    page.goto(f"{server.url}/docs")
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [f"{method.upper()}{path}" for path, methods in paths.items() for method in methods]
    expect(page.locator("h3:has(.method)")).to_have_count(len(routes))
    assert sorted(page.locator("h3:has(.method)").all_text_contents()) == sorted(routes)
    dangling = "links => links.filter((link) => !document.getElementById(link.hash.slice(1))).length"
    assert page.locator("a[href^='#']").evaluate_all(dangling) == 0
    route = card(page, "POST /v1/model")
    route.get_by_text("Try it").click()
    route.get_by_label("Body").fill(json.dumps(SHIP.model()))
    route.get_by_role("button", name="Send").click()
    expect(route.locator("pre")).to_contain_text('"states": ["e", "n", "ve", "vn"]')


def test_a_report_is_one_file_that_draws_by_itself(page, tmp_path):
    model, html, result = (tmp_path / name for name in ("model.json", "report.html", "result.json"))
    model.write_text(json.dumps({**UWB.model(), "name": MARKUP}))
    assert main(["replay", str(model), str(UWB.data_file), "--report", str(html), "-o", str(result)]) == 0
    page.goto(html.as_uri())
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    assert page.title().startswith(MARKUP)
    expect_state(page, json.loads(result.read_text())["estimates"][-1])
    expect_drawn(page, "Plan", "bad")
    expect_drawn(page, "States", "accent")
    expect(card(page, "Summary")).to_contain_text("840")
    assert page.addresses == [html.as_uri()]


def test_a_report_too_long_to_open_is_thinned_and_says_so(server, page, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_MOST_BYTES", 100_000)
    result = server.http.post("/v1/replay", json={"model": UWB.model(), "epochs": UWB.epochs()}).json()
    html = tmp_path / "report.html"
    html.write_text(report.render(result, UWB.model()), encoding="utf-8")
    page.goto(html.as_uri())
    expect(page.get_by_label("Warnings")).to_contain_text("plots one epoch in")
    expect_state(page, result["estimates"][-1])
    assert int(page.get_by_role("slider").get_attribute("max")) < 200
