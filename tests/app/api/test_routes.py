"""The HTTP routes, on a real server."""

import csv
import io
import json
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY

from navfilter import replay
from navfilter.app import service
from navfilter.app.examples import EXAMPLES
from tests.app.talk import LEVEL, ROBOT, circling, metric, unbroken


@pytest.fixture(scope="module")
def filled(server):
    """The path of a session with 1,300 epochs, which no test changes."""
    path = f"/v1/sessions/{server.http.post('/v1/sessions', json=ROBOT).json()['id']}"
    assert server.http.post(f"{path}/epochs?fields=", json=circling(1300)).status_code == 200
    return path


def table(response):
    return list(csv.DictReader(io.StringIO(response.text)))


def test_a_session_is_created_read_and_deleted(server):
    created = server.http.post("/v1/sessions", json=ROBOT)
    session, path = created.json(), created.headers["location"]
    assert created.status_code == 201
    assert (session["states"], session["seq"], session["latest"]) == (["e", "n", "ve", "vn"], 0, None)
    assert session["model"] == ROBOT
    assert server.http.get(path).json() == session
    assert server.http.delete(path).status_code == 204
    assert [server.http.request(method, path).status_code for method in ("GET", "DELETE")] == [404, 404]


def test_put_can_be_repeated_but_not_with_another_model(server, filled):
    again = server.http.put(filled, json={**ROBOT, "filter": "ud"})
    assert (again.status_code, again.json()["seq"]) == (200, 1300)
    other = server.http.put(filled, json=LEVEL)
    assert (other.status_code, other.json()["code"]) == (409, "model_conflict")


def test_sessions_are_listed_in_pages(server):
    for k in range(3):
        server.http.put(f"/v1/sessions/zzz-{k}", json={**LEVEL, "name": f"<b>{k}"})
    first = server.http.get("/v1/sessions?after=zzz&limit=2").json()
    last = server.http.get(f"/v1/sessions?after={first['next']}&limit=1").json()
    listed = [(each["id"], each["name"]) for each in first["sessions"] + last["sessions"]]
    assert (listed, last["next"]) == ([(f"zzz-{k}", f"<b>{k}") for k in range(3)], None)


def test_a_session_reports_its_latest_estimate_and_summary(server, filled):
    session = server.http.get(filled).json()
    assert session["latest"] == unbroken(ROBOT, circling(1300))[-1]
    assert session["summary"] == server.http.get(f"{filled}/summary").json()
    assert session["summary"]["variance_factor"] == pytest.approx(1, abs=0.15)


def test_posted_epochs_are_all_or_nothing(server, new_session):
    path, epochs = f"/v1/sessions/{new_session(ROBOT)}", circling(2500)
    refused = server.http.post(f"{path}/epochs", json=[*epochs[:-1], {**epochs[-1], "ranges": {"Z": 1}}])
    error = refused.json()
    assert (refused.status_code, error["path"], error["seq"], error["index"]) == (422, "ranges.Z", 2500, 2499)
    assert server.http.get(path).json()["seq"] == 0
    assert server.http.post(f"{path}/epochs", json=epochs).json() == {"estimates": unbroken(ROBOT, epochs)}


def test_estimates_come_in_pages(server, filled):
    expected = unbroken(ROBOT, circling(1300))
    for query, start, stop in (("", 0, 1000), ("after=1000", 1000, None), ("after=511&limit=3", 511, 514)):
        assert server.http.get(f"{filled}/estimates?{query}").json() == {
            "estimates": expected[start:stop],
            "next": stop,
        }
    assert server.http.get(f"{filled}/estimates?after=1299&limit=1").json()["next"] is None
    assert server.http.get(f"{filled}/estimates?after=5000").json() == {"estimates": [], "next": None}


def test_a_stored_session_is_smoothed_over_all_of_it(server, filled):
    page = server.http.get(f"{filled}/estimates?smooth=true&after=10&limit=5").json()
    assert page == {"estimates": replay(ROBOT, circling(1300), smooth=True)[10:15].to_dicts(), "next": 15}


def test_smoothed_pages_go_by_seq_when_epochs_came_late(server, new_session):
    path = f"/v1/sessions/{new_session({**ROBOT, 'late': 5})}"
    assert server.http.get(f"{path}/estimates?smooth=true").json() == {"estimates": [], "next": None}
    server.http.post(f"{path}/epochs", json=[{"t": t} for t in (1, 4, 2, 3)])
    pages = [server.http.get(f"{path}/estimates?smooth=true&limit=2&after={k}").json() for k in (0, 2)]
    assert [([e["t"] for e in page["estimates"]], page["next"]) for page in pages] == [
        ([1, 4], 2),
        ([2, 3], None),
    ]


def test_a_file_holds_the_whole_session_or_links_to_the_rest(server, filled):
    states = [estimate["state"][0] for estimate in unbroken(ROBOT, circling(1300))]
    whole = server.http.get(f"{filled}/estimates?format=csv")
    assert whole.headers["content-type"].startswith("text/csv")
    assert [float(row["e"]) for row in table(whole)] == states
    part = server.http.get(f"{filled}/estimates?format=csv&after=600&limit=400")
    rest = server.http.get(f"{filled}/estimates{part.links['next']['url']}")
    assert [float(row["e"]) for row in table(part) + table(rest)] == states[600:]
    assert not rest.links
    assert server.http.get(f"{filled}/estimates?format=csv&after=1300").text.startswith("t,status,e,n")


def test_a_prediction_extrapolates_and_changes_nothing(server, filled):
    before = server.http.get(filled).json()
    e, n, ve, vn = before["latest"]["state"]
    for t in ("140", "1970-01-01T00:02:20Z", "1970-01-01T01:02:20+01:00"):
        ahead = server.http.get(f"{filled}/prediction?t={t}").json()
        assert ahead["state"] == pytest.approx([e + 10 * ve, n + 10 * vn, ve, vn])
    assert server.http.get(filled).json() == before


def test_replay_sorts_by_time_and_smooths(server):
    epochs = circling(30)
    body = {"model": ROBOT, "epochs": epochs[::-1], "smooth": True}
    answer = server.http.post("/v1/replay?fields=state", json=body).json()
    assert list(answer) == ["states", "estimates", "summary", "warnings"]
    assert answer["estimates"] == replay(ROBOT, epochs, smooth=True).to_dicts(["state"])


def test_an_uploaded_file_gives_what_its_epochs_give(server, ship):
    model, epochs = ship
    lines = [";".join(map(str, [*e["ranges"].values(), e["t"]])).replace(".", ",") for e in epochs]
    form = {"model": json.dumps(model), "columns": "A,B,C,t", "decimal": "comma", "smooth": "true"}
    files = {"file": ("log.txt", "\r\n".join(lines).encode("utf-16"))}
    answer = server.http.post("/v1/replay", data=form, files=files).json()
    assert answer["estimates"] == replay(model, epochs, smooth=True).to_dicts()


def test_a_fault_in_an_uploaded_file_names_its_line(server, ship):
    files = {"model": ("ship.json", json.dumps(ship[0])), "file": ("log.csv", "t,A\n60,3876\n1.7e9,3518\n")}
    error = server.http.post("/v1/replay", files=files).json()
    assert (error["code"], error["message"][:15]) == ("step_too_long", "log.csv, line 3")


def test_an_example_can_be_fetched_and_replayed_onto_a_map(server):
    assert [each["name"] for each in server.http.get("/v1/examples").json()["examples"]] == list(EXAMPLES)
    example = server.http.get("/v1/examples/gnss").json()
    files = {"model": json.dumps(example["model"]), "file": server.http.get("/v1/examples/gnss/file").content}
    uploaded = server.http.post("/v1/replay?format=geojson", files=files)
    assert uploaded.json()["features"][-1]["geometry"]["coordinates"][:2] == pytest.approx(
        [-1.25, 50.78], abs=0.01
    )
    body = {"model": example["model"], "epochs": example["epochs"]}
    assert server.http.post("/v1/replay?format=geojson", json=body).content == uploaded.content


def test_tune_finds_the_noise_of_the_data(server):
    model = {**ROBOT, "sensors": {"range": {"sigma": 1.0}}}
    tuned = server.http.post("/v1/tune", json={"model": model, "epochs": circling(300)}).json()["model"]
    assert tuned["sensors"]["range"]["sigma"] == pytest.approx(0.1, rel=0.15)
    assert server.http.post("/v1/sessions", json=tuned).status_code == 201


MULTIPART = {"content-type": "multipart/form-data; boundary=b"}
PART = '--b\r\nContent-Disposition: form-data; name="model"\r\n\r\n{}'


@pytest.mark.parametrize(
    ("method", "path", "options", "status", "word"),
    [
        ("POST", "/v1/sessions", {"content": "{"}, 400, "JSON"),
        ("POST", "/v1/sessions", {"content": b'{"name": "\xff"}'}, 400, "UTF-8"),
        ("POST", "/v1/sessions", {"content": '{"dynamics": {"q": NaN}}'}, 400, "NaN"),
        ("POST", "/v1/sessions", {"content": "[" * 5000 + "]" * 5000}, 422, "NAVFILTER_MAX_DEPTH"),
        ("POST", "/v1/sessions", {"json": {**LEVEL, "filtre": "ud"}}, 422, "filtre"),
        ("POST", "/v1/sessions", {"json": []}, 422, "object"),
        ("PUT", "/v1/sessions/a%22b%0D%0A", {"json": LEVEL}, 422, "letters"),
        ("GET", "/v1/sessions/%00%ff", {}, 404, "no session"),
        ("GET", "/v1/sessions?limit=0", {}, 422, "limit"),
        ("GET", "/v1/nothing", {}, 404, "/docs"),
        ("POST", "{}", {}, 405, "GET, PUT, PATCH, DELETE"),
        ("POST", "{}/epochs", {"json": {"t": 1}}, 422, "array"),
        ("POST", "{}/epochs", {"json": [{"seq": 1, "t": 1}]}, 409, "seq 1"),
        ("GET", "{}/estimates?smoth=true", {}, 422, "smoth"),
        ("GET", "{}/estimates?after=99999999999999999999", {}, 422, "after"),
        ("GET", "{}/estimates?fields=sate", {}, 422, "did you mean 'state'"),
        ("GET", "{}/estimates?format=gpx", {}, 422, "frame"),
        ("GET", "{}/prediction", {}, 422, "required"),
        ("GET", "{}/prediction?t=nan", {}, 422, "nan"),
        ("GET", "{}/prediction?t=1", {}, 422, "before"),
        ("POST", "/v1/replay", {"json": {"model": LEVEL}}, 422, "epochs"),
        ("POST", "/v1/replay", {"json": {"model": LEVEL, "epochs": [], "smoth": 1}}, 422, "smoth"),
        ("POST", "/v1/replay", {"json": {"model": LEVEL, "epochs": [], "smooth": "no"}}, 422, "smooth"),
        ("POST", "/v1/replay", {"files": {"model": "{}"}}, 422, "file"),
        ("POST", "/v1/replay", {"files": {"model": "{}", "fiel": ""}}, 422, "did you mean 'file'"),
        ("POST", "/v1/replay", {"content": "--b\r\n(:\r\n", "headers": MULTIPART}, 400, "malformed"),
        ("POST", "/v1/replay", {"content": PART, "headers": MULTIPART}, 400, "last boundary"),
    ],
)
def test_a_bad_request_names_its_cause(server, filled, method, path, options, status, word):
    response = server.http.request(method, path.format(filled), **options)
    assert (response.status_code, response.json()["type"]) == (status, "error")
    assert word in response.json()["message"]


def test_probes_and_metrics_answer(server, new_session):
    assert [server.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    names = ["epochs_total", "duplicates_total", 'errors_total{code="out_of_order"}']
    before, path = [metric(server, name) for name in names], f"/v1/sessions/{new_session(ROBOT)}/epochs"
    for epochs in (circling(3), circling(5), [{"t": 0}]):
        server.http.post(path, json=epochs)
    assert [metric(server, name) - was for name, was in zip(names, before, strict=True)] == [5, 3, 1]


@pytest.mark.anyio
async def test_a_held_event_loop_shows_in_the_lag_metric(monkeypatch):
    def count(most):
        return REGISTRY.get_sample_value("navfilter_loop_lag_seconds_bucket", {"le": most})

    clock = [0, 0.5]  # a wait of 0.05 s seems to take 0.5 s, and the clock's end stops the task
    monkeypatch.setattr(service, "time", SimpleNamespace(perf_counter=lambda: clock.pop(0)))
    before = count("0.25"), count("1.0")
    with pytest.raises(IndexError):
        await service._measure_lag()
    assert (count("0.25"), count("1.0")) == (before[0], before[1] + 1)
