"""What the console needs of the server, short of a browser."""

import re
import subprocess
import sys
from urllib.parse import urlencode

import pytest

from navfilter.app.console import STATIC
from navfilter.filters.motion import MOTIONS
from navfilter.filters.sensors import SENSORS


@pytest.mark.parametrize("path", ["/", "/docs", "/console/index.html"])
def test_a_page_may_load_only_from_its_own_server(server, path):
    response = server.http.get(path)
    assert response.headers["content-type"] == "text/html; charset=utf-8"
    policy = dict(rule.split(" ", 1) for rule in response.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert set(policy.values()) == {"'none'", "'self'", "'script'"}


def test_an_unchanged_file_is_not_sent_again(server):
    first = server.http.get("/console/pages/console.js")
    assert first.headers["content-type"].startswith("text/javascript")
    again = server.http.get("/console/pages/console.js", headers={"If-None-Match": first.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")


@pytest.mark.parametrize("name", ["missing.js", "pages", "..%2Freport.py"])
def test_only_the_static_files_are_served(server, name):
    response = server.http.get(f"/console/{name}")
    assert (response.status_code, response.json()["code"]) == (404, "not_found")


def test_a_model_is_checked_and_answered_as_json(server):
    toml = 'dynamics = {type = "constant_velocity", axes = 1}'
    answer = server.http.post("/v1/model", files={"model": ("model.toml", toml)}).json()
    assert answer == {"model": {"dynamics": {"type": "constant_velocity", "axes": 1}}, "states": ["e", "ve"]}
    refusal = server.http.post("/v1/model", json={**answer["model"], "filtre": "ud"})
    assert refusal.is_client_error
    assert "filtre" in refusal.json()["message"]


def test_writing_a_report_does_not_load_the_server():
    script = "import sys, app.console.report; print({'fastapi', 'starlette', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("url", "source"),
    [
        ("https://{s}.tiles.example:8443/{z}/{x}/{y}.png", " https://*.tiles.example:8443"),
        ("https://tiles.example; script-src */{z}/{x}/{y}", ""),
        ("data:image/png,{z}/{x}/{y}", ""),
    ],
)
def test_only_a_named_tile_server_joins_the_policy(server, url, source):
    plain = server.http.get("/").headers
    cookie = {"Cookie": f"navfilter_tiles={urlencode({'url': url})}"}
    named = server.http.get("/", headers=cookie).headers
    expected = plain["content-security-policy"].replace("img-src 'self'", f"img-src 'self'{source}")
    assert named["content-security-policy"] == expected
    assert (named["etag"] != plain["etag"]) == bool(source)


def test_a_description_has_the_units_and_readers_of_a_model_with_no_dynamics(server):
    about = server.http.post("/v1/model/description", json={"beacons": {"A": [0, 0], "B": [5, 0]}}).json()
    assert (about["plan"], about["still"], about["degrees"]) == (True, False, None)
    assert about["units"][:4] == ["m", "m", "m/s", "m/s"]
    assert (about["meanings"][3], about["readers"][3]) == ("north velocity", ["velocity:n"])
    assert about["fixes"] == ["position:e", "position:n"]
    assert (about["sighted"]["range"], about["sighted"]["bearing"]) == (True, False)
    assert server.http.post("/v1/model/description", json=[]).json()["code"] == "bad_model"


def test_the_scripts_name_no_kind_of_sensor_or_motion():
    # "range" is also a slider's type.
    kinds = {*SENSORS, *(name for kind in MOTIONS for name in kind.types())} - {"range"}
    named = re.compile(rf"[\"`/]({'|'.join(kinds)})[\":]")
    scripts = [path for path in STATIC.rglob("*.js") if "vendor" not in path.parts]
    found = {(path.name, name) for path in scripts for name in named.findall(path.read_text())}
    assert found <= {("run.js", "heading")}  # the key of the course in `navigation`
