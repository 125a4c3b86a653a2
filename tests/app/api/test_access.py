"""Keys, hosts and origins."""

import base64
import json

import pytest
from websockets.exceptions import InvalidStatus

from navfilter.app.cli import main
from navfilter.app.client import Client, ServiceError
from tests.app.talk import LEVEL, bearer, socket_to
from tests.servers import Server

ANN, READER, BOB = "ann/Secret+1=", "ann-Secret-2", "bob-Secret"
FRIEND = "https://friend.example"


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    keys = f"ann:{ANN}, ann:{READER}:read, bob:{BOB}"
    server = Server(
        tmp_path_factory.mktemp("keyed"), api_keys=keys, allowed_origins=FRIEND, log_level="debug"
    )
    try:
        server.start().http.put("/v1/sessions/boat", json=LEVEL, headers=bearer(ANN))
        yield server
    finally:
        server.close()


def operations(server, prefix):
    """Every documented route under the prefix, so that a new one is tested without being listed here."""
    paths = server.http.get("/openapi.json").json()["paths"]
    return [
        (method.upper(), path.format(id="boat", name="ship") + "?t=1" * path.endswith("prediction"))
        for path, methods in paths.items()
        for method in methods
        if path.startswith(prefix)
    ]


def handshake(server, route, id="boat", **options):
    try:
        with socket_to(server, id, route, **options):
            return 101
    except InvalidStatus as refused:
        return refused.response.status_code


@pytest.mark.parametrize(
    "headers", [{}, bearer("wrong"), bearer(ANN[:-1]), {"Authorization": f"Basic {ANN}"}]
)
def test_no_route_or_socket_answers_without_a_key(keyed, headers):
    routes = operations(keyed, ("/v1/", "/metrics"))
    assert len(routes) > 15
    assert {keyed.http.request(*route, headers=headers).status_code for route in routes} == {401}
    assert [handshake(keyed, route, additional_headers=headers) for route in ("stream", "watch")] == [
        401,
        401,
    ]


def test_the_probes_stay_open(keyed):
    assert [keyed.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


def test_another_owners_session_does_not_exist(keyed):
    routes = [route for route in operations(keyed, "/v1/sessions/{id}") if route[0] != "PUT"]
    assert {keyed.http.request(*route, headers=bearer(BOB)).status_code for route in routes} == {404}
    assert [handshake(keyed, route, additional_headers=bearer(BOB)) for route in ("stream", "watch")] == [
        404,
        404,
    ]
    bob = Client(keyed.url, BOB)
    assert bob.sessions() == []
    bob.create({**LEVEL, "name": "Bob's"}, "boat")
    bob.delete("boat")
    assert Client(keyed.url, ANN).get("boat")["model"] == LEVEL


def test_a_read_key_reads_and_watches_but_cannot_write(keyed):
    for method, path in operations(keyed, "/v1/sessions"):
        assert (keyed.http.request(method, path, headers=bearer(READER)).status_code == 403) == (
            method != "GET"
        )
    assert [handshake(keyed, route, additional_headers=bearer(READER)) for route in ("stream", "watch")] == [
        403,
        101,
    ]
    assert keyed.http.get("/v1/access", headers=bearer(READER)).json() == {"owner": "ann", "write": False}


def test_a_browser_gives_its_key_as_a_subprotocol_which_is_not_echoed(keyed):
    offer = ["navfilter", "bearer." + base64.urlsafe_b64encode(ANN.encode()).decode().rstrip("=")]
    with socket_to(keyed, "boat", subprotocols=offer) as socket:
        assert socket.connection.subprotocol == "navfilter"
    assert handshake(keyed, "watch", subprotocols=["navfilter", "bearer.a"]) == 401


def test_a_key_in_the_url_does_not_work_and_no_key_is_logged(keyed):
    assert keyed.http.get(f"/v1/sessions?key={BOB}").status_code == 401
    assert handshake(keyed, f"watch?access_token={BOB}") == 401
    keyed.http.get("/v1/sessions/boat", headers=bearer(ANN))
    entries = [json.loads(line) for line in keyed.log().splitlines()]
    assert ("ann", "boat", 200) in {(e.get("owner"), e.get("session"), e.get("status")) for e in entries}
    assert "Secret" not in keyed.log()


def test_the_client_and_the_commands_take_the_key_from_the_environment(keyed, monkeypatch, capsys):
    monkeypatch.delenv("NAVFILTER_API_KEY", raising=False)
    with pytest.raises(ServiceError) as refused, Client(keyed.url).stream("boat"):
        pass
    assert (refused.value.status, refused.value.code) == (401, "unauthorized")
    monkeypatch.setenv("NAVFILTER_API_KEY", ANN)
    with Client(keyed.url).stream("boat") as stream:
        assert stream.states == ["e"]
    assert main(["export", "boat", "--url", keyed.url]) == 0
    assert "navfilter.session" in capsys.readouterr().out


def test_a_listed_origin_may_use_the_server_from_a_browser(keyed):
    asking = {
        "Origin": FRIEND,
        "Access-Control-Request-Method": "PUT",
        "Access-Control-Request-Headers": "authorization",
    }
    assert (
        keyed.http.options("/v1/sessions/boat", headers=asking).headers["access-control-allow-origin"]
        == FRIEND
    )
    assert handshake(keyed, "watch", origin=FRIEND, additional_headers=bearer(ANN)) == 101


@pytest.mark.parametrize("origin", ["https://other.example", "null", "http://127.0.0.1:1"])
def test_pages_from_elsewhere_can_neither_write_nor_open_sockets(server, new_session, origin):
    id = new_session(LEVEL)
    response = server.http.post(f"/v1/sessions/{id}/epochs", json=[], headers={"Origin": origin})
    assert (response.status_code, response.json()["code"]) == (403, "bad_origin")
    assert [handshake(server, route, id, origin=origin) for route in ("stream", "watch")] == [403, 403]
    assert handshake(server, "stream", id, origin=server.url) == 101


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("other.example", 403), ("127.0.0.1.example", 403), ("[", 403)],
)
def test_without_keys_only_loopback_names_are_answered(server, host, status):
    assert server.http.get("/v1/sessions", headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "NAVFILTER_API_KEYS=owner:secret"),
        (" , ", "no key"),
        ("Secret", "entry 1"),
        ("a:Secret,b:Secret", "same secret"),
        ("a:Secret:raed", "owner:secret:read"),
    ],
)
def test_without_usable_keys_it_will_not_listen_beyond_loopback(monkeypatch, capsys, tmp_path, keys, words):
    monkeypatch.setenv("NAVFILTER_API_KEYS", keys)
    assert main(["serve", "--host", "0.0.0.0", "--port", "0", "--data", str(tmp_path)]) == 1
    message = capsys.readouterr().err
    assert words in message
    assert "Secret" not in message
