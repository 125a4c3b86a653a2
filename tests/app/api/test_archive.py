"""Export and import."""

import json

import pytest

from navfilter.app.cli import main
from tests.app.talk import LEVEL, ROBOT, circling, socket_to, unbroken

OPENING = {"format": "navfilter.session", "version": 1, "id": "refused", "model": LEVEL}
EPOCH = {"seq": 1, "t": 0, "distance": 1}
END = {"end": {"epochs": 1}}


def test_a_run_goes_on_bit_for_bit_after_export_and_import(server, new_session, tmp_path):
    model = {**ROBOT, "late": 1, "lag": 3, "sensors": {"range": {"sigma": 0.1, "offset": {"sigma": 1}}}}
    epochs = [{**epoch, "seq": 3 * epoch["seq"]} for epoch in circling(1200)]
    epochs[1100]["t"] -= 0.35  # reaches back across the export
    id, file = new_session(model), str(tmp_path / "run.jsonl")
    server.http.post(f"/v1/sessions/{id}/epochs?fields=", json=epochs[:1100])
    assert main(["export", id, "--url", server.url, "-o", file]) == 0
    assert main(["import", file, "--url", server.url, "--session", f"{id}-copy"]) == 0
    with socket_to(server, f"{id}-copy", "stream?after=0") as socket:
        assert socket.take(1100) + socket.ask(epochs[1100:]) == unbroken(model, epochs)


def test_an_import_never_replaces_a_session(server, new_session):
    export = server.http.get(f"/v1/sessions/{new_session(LEVEL)}/export").content
    response = server.http.post("/v1/sessions/import", content=export)
    assert (response.status_code, response.json()["code"]) == (409, "session_exists")


def test_an_export_saved_on_windows_imports(server):
    text = "\r\n".join(map(json.dumps, [{**OPENING, "id": "windows"}, EPOCH, END])) + "\r\n\r\n"
    session = server.http.post("/v1/sessions/import", content=text.encode("utf-8-sig")).json()
    assert (session["id"], session["latest"]["state"]) == ("windows", [1])


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        ([], "bad_export", "not an export"),
        ([EPOCH], "bad_export", "not an export"),
        ([{**OPENING, "version": 3}, EPOCH, END], "newer_format", "upgrade"),
        ([OPENING, EPOCH], "bad_export", "incomplete"),
        ([OPENING, END], "bad_export", "incomplete"),
        ([OPENING, EPOCH, EPOCH, END], "bad_export", "line 3"),
        ([OPENING, EPOCH, END, {**EPOCH, "seq": 2}], "bad_export", "line 4"),
        ([OPENING, EPOCH, {"seq": 2, "t": -1}, END], "out_of_order", "line 3"),
        ([{**OPENING, "id": "../x"}, EPOCH, END], "bad_id", "letters"),
    ],
)
def test_a_faulty_export_is_refused_whole(server, lines, code, words):
    error = server.http.post("/v1/sessions/import", content="\n".join(map(json.dumps, lines))).json()
    assert error["code"] == code
    assert words in error["message"]
    assert server.http.get("/v1/sessions/refused").status_code == 404
