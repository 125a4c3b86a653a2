"""What the image and the compose files promise, as far as it shows without a Docker engine."""

import re
import tomllib
from pathlib import Path

import pytest
import typer
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from navfilter.app.cli import build
from navfilter.app.settings import Settings

ROOT = Path(__file__).parents[1]
DOCKER = ROOT / "docker"


@pytest.fixture(params=["compose.yaml", "compose.cluster.yaml"])
def services(request):
    return list(yaml.safe_load((DOCKER / request.param).read_text())["services"].values())


def test_every_node_asks_for_a_key(services):
    nodes = [service for service in services if "build" in service]
    assert nodes
    for node in nodes:
        assert node["environment"]["NAVFILTER_API_KEYS"].startswith("${NAVFILTER_API_KEYS:?")


def test_one_port_is_published_and_only_on_loopback(services):
    assert [port for service in services for port in service.get("ports", [])] == ["127.0.0.1:8000:8000"]


def test_every_variable_is_a_setting():
    text = "".join(path.read_text() for path in (DOCKER / "Dockerfile", *DOCKER.glob("*.yaml")))
    assert {name.lower() for name in re.findall(r"NAVFILTER_(\w+)", text)} <= {
        *Settings.model_fields,
        "cache_dir",
        "api_key",
        "mqtt_password",
    }


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (DOCKER / "constraints.txt").read_text().splitlines()
    pins = {canonicalize_name(name): version for name, _, version in (line.partition("==") for line in lines)}
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["cluster"]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier


def test_a_sites_broker_asks_for_a_login_and_its_feed_is_a_valid_command():
    broker, feed = map(
        yaml.safe_load((DOCKER / "compose.site.yaml").read_text())["services"].get, ("broker", "feed")
    )
    assert "allow_anonymous false" in (DOCKER / "mosquitto.conf").read_text()
    assert broker["ports"] == ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    name, *arguments = feed["command"]
    given = typer.main.get_command(build()).commands[name].make_context(name, arguments).params
    assert (given["fleet"], len(given["inputs"]), len(given["to"])) == ("site", 2, 1)
