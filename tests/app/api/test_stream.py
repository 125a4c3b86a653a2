"""The two sockets, on a real server."""

import json
import statistics
from datetime import UTC, datetime

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from navfilter.app.api import transport
from tests.app.talk import LEVEL, ROBOT, circling, socket_to, unbroken
from tests.servers import wait_until


@pytest.mark.parametrize("form", ["ud", "kalman", "joseph"])
def test_the_ship_gives_deakins_figures_and_equals_replay(server, new_session, ship, form):
    model, epochs = {**ship[0], "filter": form}, ship[1]
    with socket_to(server, new_session(model)) as socket:
        assert socket.hello == {"type": "hello", "seq": 0, "states": ["e", "n", "ve", "vn"]}
        streamed = [socket.ask(epoch) for epoch in epochs]
    # Deakin (2015), Least Squares and Kalman Filtering, Example 6: his epochs 2 and 20.
    assert streamed[0]["state"] == pytest.approx([8289.594, 6521.882, 6.823, 3.738], abs=5e-4)
    assert streamed[0]["covariance"][0] == pytest.approx([1.009225, -0.797965, 0.033097, -0.026169], abs=5e-7)
    assert streamed[-1]["state"] == pytest.approx([15781.273, 10175.278, 7.077, 3.446], abs=5e-4)
    # He does not print the gain: this is our own computation.
    assert streamed[0]["gain"][0] == pytest.approx([0.275476, -0.251727, -0.932707], abs=5e-7)
    assert (
        streamed
        == server.http.post("/v1/replay", json={"model": model, "epochs": epochs}).json()["estimates"]
    )


def test_real_edm_readings_give_their_running_mean(server, new_session, data):
    rows = [line.split() for line in (data / "logs/edm-monitoring.txt").read_text().splitlines()]
    epochs = [{"t": f"{date}T{time}Z", "distance": float(distance)} for date, time, _, _, distance in rows]
    with socket_to(server, new_session(LEVEL)) as socket:
        socket.send(*epochs)
        estimates = socket.take(len(epochs))
    assert [estimate["seq"] for estimate in estimates] == list(range(1, 2923))
    assert estimates[0]["t"] == datetime(2011, 3, 6, 0, 2, 34, 187000, UTC).timestamp()
    assert estimates[-1]["state"] == pytest.approx(
        [statistics.fmean(e["distance"] for e in epochs)], abs=1e-10
    )
    assert estimates[-1]["covariance"][0] == pytest.approx([0.01**2 / 2922])
    assert estimates[-1]["gain"][0] == pytest.approx([1 / 2922])


def test_an_equal_time_adds_observations_with_no_prediction(server, new_session):
    model = {**LEVEL, "dynamics": {"type": "constant", "axes": 1, "q": 100}}
    with socket_to(server, new_session(model)) as socket:
        socket.ask({"t": 5, "distance": 10.0})
        second = socket.ask({"t": 5, "distance": 10.02})
    assert (second["state"][0], second["covariance"][0][0]) == pytest.approx((10.01, 0.01**2 / 2))


def test_an_epoch_sent_again_gets_its_first_answer_and_counts_once(server, new_session):
    epochs = circling(1300)
    expected = unbroken(ROBOT, epochs)
    again = [1200, 3, 700, 4, 3]
    with socket_to(server, new_session(ROBOT)) as socket:
        socket.ask(epochs[:1299])
        assert socket.ask([epochs[k] for k in again]) == [{**expected[k], "duplicate": True} for k in again]
        assert socket.ask([epochs[-1]] * 2) == [expected[-1], {**expected[-1], "duplicate": True}]


def test_other_content_or_a_gap_under_an_old_seq_is_a_conflict(server, new_session):
    with socket_to(server, new_session(LEVEL)) as socket:
        socket.ask([{"seq": 5, "t": 1, "distance": 7}, {"seq": 9, "t": 2, "distance": 7}])
        assert socket.ask({"distance": 7.0, "t": 1.0, "seq": 5})["duplicate"]
        for seq in (1, 5, 7):
            error = socket.ask({"seq": seq, "t": 3, "distance": 7})
            assert (error["code"], error["seq"], error["path"]) == ("seq_conflict", seq, "seq")
        assert socket.ask({"t": 3})["seq"] == 10


def test_a_late_epoch_is_merged_within_late(server, new_session):
    first, second, third = ({"t": e["t"], "ranges": e["ranges"]} for e in circling(3))
    id = new_session({**ROBOT, "late": 1})
    with socket_to(server, id) as socket:
        replies = [socket.ask(epoch) for epoch in (first, third, second)]
    in_order = unbroken(ROBOT, [first, second, third])[-1]
    assert replies[-1]["revised"]
    assert [replies[-1][key] for key in ("t", "state", "covariance")] == [
        in_order[key] for key in ("t", "state", "covariance")
    ]
    assert server.http.get(f"/v1/sessions/{id}/estimates").json()["estimates"] == replies


EPOCH = {"t": 0.15, "ranges": {"A": 94.3}}
BAD = [
    ("{nope", "bad_json", "column 2"),
    ("", "bad_json", "nothing"),
    ('{"t": 0.15, "ranges": {"A": NaN}}', "bad_json", "NaN"),
    ('{"t": -Infinity}', "bad_json", "finite"),
    ('{"t": 1e999}', "bad_json", "1e999"),
    ('{"t": "\\ud800"}', "bad_json", "surrogate"),
    ("[" * 100_000, "too_deep", "NAVFILTER_MAX_DEPTH"),
    ('{"t":' + "[" * 40 + "]" * 40 + "}", "too_deep", "NAVFILTER_MAX_DEPTH"),
    (json.dumps(EPOCH).encode(), "binary_frame", "text"),
    ("7", "bad_epoch", "object"),
    ("null", "bad_epoch", "object"),
    ({"ranges": {"A": 1}}, None, "t"),
    ({**EPOCH, "rnages": {}}, "unknown_key", "ranges"),
    ({**EPOCH, "ranges": {"Z": 1}}, "unknown_beacon", "Z"),
    ({**EPOCH, "ranges": {"A": {"value": 94, "sigma": 0}}}, "bad_value", "sigma"),
    ({"t": 0.15, "position": [1, 2, 3, 4]}, "bad_shape", "2"),
    (
        {"t": 0.15, "position": {"value": [1, 2], "covariance": [[1, 2], [2, 1]]}},
        "bad_covariance",
        "positive",
    ),
    ({**EPOCH, "t": 0.05}, "out_of_order", "late"),
    ({**EPOCH, "t": 1.7e9}, "step_too_long", "max_step"),
    *[({**EPOCH, "seq": seq}, None, "seq") for seq in (0, -1, 2.5, 3.0, "2", True, 2**53 + 1, 2**70, [])],
]


@pytest.mark.parametrize(("frame", "code", "word"), BAD, ids=range(len(BAD)))
def test_bad_input_names_its_cause_and_changes_nothing(server, new_session, frame, code, word):
    epochs = circling(2)
    with socket_to(server, new_session(ROBOT)) as socket:
        first, error, second = (socket.ask(each) for each in (epochs[0], frame, epochs[1]))
    assert (error["type"], error["code"]) == ("error", code or error["code"])
    assert word in error["message"]
    assert [first, second] == unbroken(ROBOT, epochs)


def test_refusals_among_pipelined_frames_leave_their_neighbours_alone(server, new_session):
    epochs = [{"t": e["t"], "ranges": e["ranges"]} for e in circling(600)]
    frames = list(epochs)
    faults = [frame for frame, _, word in BAD if word != "seq"]
    for place, fault in enumerate(faults):
        frames.insert(5 + place**2, fault)
    with socket_to(server, new_session(ROBOT)) as socket:
        socket.send(*frames)
        replies = socket.take(len(frames))
    assert [k for k, reply in enumerate(replies) if reply["type"] == "error"] == [
        5 + place**2 for place in range(len(faults))
    ]
    assert [reply for reply in replies if reply["type"] == "estimate"] == unbroken(ROBOT, epochs)


def test_an_array_gets_an_array_with_a_reply_for_each_epoch(server, new_session):
    one, two, _, four = circling(4)
    with socket_to(server, new_session(ROBOT)) as socket:
        assert socket.ask([]) == []
        first, backwards, unknown, last = socket.ask(
            [one, {**two, "t": 0.01}, {"seq": 3, "t": 1, "x": 1}, four]
        )
    assert [(e["code"], e["seq"]) for e in (backwards, unknown)] == [("out_of_order", 2), ("unknown_key", 3)]
    assert [first, last] == unbroken(ROBOT, [one, four])


def test_after_resends_what_followed_and_fields_trim_it(server, new_session):
    id, epochs = new_session(ROBOT), circling(700)
    expected = unbroken(ROBOT, epochs, ["state"])
    server.http.post(f"/v1/sessions/{id}/epochs", json=epochs[:-1])
    with socket_to(server, id, "stream?after=600&fields=state") as socket:
        socket.send(epochs[-1])
        assert socket.hello["seq"] == 699
        assert socket.take(100) == expected[600:]
    assert list(expected[0]) == ["type", "seq", "t", "status", "state"]


def test_epochs_sent_just_before_a_close_are_kept(server, new_session):
    id = new_session(ROBOT)
    with socket_to(server, id) as socket:
        socket.send(*circling(20))
    wait_until(lambda: server.http.get(f"/v1/sessions/{id}").json()["seq"] == 20)


def test_watchers_see_every_estimate_once_from_their_own_position(server, new_session):
    id, epochs = new_session(ROBOT), circling(3000)
    expected = unbroken(ROBOT, epochs)
    with socket_to(server, id) as writer:
        writer.ask(epochs[:10])
        with (
            socket_to(server, id, "watch") as live,
            socket_to(server, id, "watch?after=4&fields=nis") as resumed,
            socket_to(server, id, "watch?after=2995") as ahead,
        ):
            assert live.ask(epochs[10])["code"] == "read_only"
            writer.send(*epochs[5:30], {"t": -1}, epochs[30:])
            assert live.take(2990) == expected[10:]
            assert resumed.take(2996) == unbroken(ROBOT, epochs, ["nis"])[4:]
            assert ahead.take(5) == expected[2995:]


def test_two_writers_on_one_session_are_put_in_one_order(server, new_session):
    id = new_session(LEVEL)
    with socket_to(server, id) as one, socket_to(server, id) as other:
        for _ in range(100):
            one.send({"t": 0, "distance": 10.0})
            other.send({"t": 0, "distance": 10.002})
        replies = sorted(one.take(100) + other.take(100), key=lambda reply: reply["seq"])
    assert replies == server.http.get(f"/v1/sessions/{id}/estimates").json()["estimates"]
    assert replies[-1]["state"] == pytest.approx([10.001], abs=1e-12)


def test_deleting_a_session_closes_its_sockets(server, new_session):
    id = new_session(LEVEL)
    with socket_to(server, id) as writer, socket_to(server, id, "watch") as watcher:
        server.http.delete(f"/v1/sessions/{id}")
        server.http.put(f"/v1/sessions/{id}", json=LEVEL)
        assert writer.ask({"t": 0, "distance": 1})["code"] == "not_found"
        for socket in (writer, watcher):
            with pytest.raises(ConnectionClosed) as closed:
                socket.receive()
            assert closed.value.rcvd.code == 4404
    assert server.http.get(f"/v1/sessions/{id}").json()["seq"] == 0


@pytest.mark.parametrize(
    ("route", "status", "code"),
    [
        ("stream?after=x", 422, "bad_parameter"),
        ("watch?fields=sate", 422, "bad_parameter"),
        ("watch", 404, "not_found"),
    ],
)
def test_a_refused_handshake_carries_the_error(server, route, status, code):
    with pytest.raises(InvalidStatus) as refused, socket_to(server, "nobody", route):
        pass
    assert (refused.value.response.status_code, json.loads(refused.value.response.body)["code"]) == (
        status,
        code,
    )


def test_a_message_may_come_in_fragments_that_cut_a_letter(server, new_session):
    model, epoch = {**ROBOT, "beacons": {"Å": [0, 0]}}, {"t": 1, "ranges": {"Å": 94.0}}
    with socket_to(server, new_session(model)) as socket:
        socket.connection.send(
            [bytes([byte]) for byte in json.dumps(epoch, ensure_ascii=False).encode()], text=True
        )
        assert [socket.receive()] == unbroken(model, [epoch])


def test_text_that_is_not_utf8_closes_the_socket_as_the_standard_demands(server, new_session):
    with socket_to(server, new_session(ROBOT)) as socket:
        socket.connection.send(b'{"t": "\xff"}', text=True)
        with pytest.raises(ConnectionClosed) as closed:
            socket.receive()
    assert closed.value.rcvd.code == 1007


def test_more_frames_than_the_server_holds_are_all_answered_in_order(server, new_session):
    epochs = circling(6000)
    with socket_to(server, new_session(ROBOT), "stream?fields=state") as socket:
        socket.send(*epochs)
        assert socket.take(len(epochs)) == unbroken(ROBOT, epochs, ["state"])


def test_a_uvicorn_that_the_fast_transport_does_not_know_gets_plain_asgi(monkeypatch):
    monkeypatch.setattr(transport, "version", lambda _: "0.580.0")
    assert transport.socket_protocol(plain=False) == "auto"


def test_plain_asgi_gives_the_same_answers(start_server):
    server, epochs = start_server(plain_asgi=True), circling(2500)
    server.http.put("/v1/sessions/robot", json=ROBOT)
    with socket_to(server, "robot") as writer, socket_to(server, "robot", "watch") as watcher:
        assert writer.ask(b"binary")["code"] == "binary_frame"
        assert watcher.ask(epochs[0])["code"] == "read_only"
        writer.send(*epochs)
        assert writer.take(len(epochs)) == watcher.take(len(epochs)) == unbroken(ROBOT, epochs)
    assert (server.stop(), "Traceback" in server.log()) == (0, False)


def test_a_refused_time_says_what_may_have_happened_to_the_clock(server, new_session):
    with socket_to(server, new_session(LEVEL)) as socket:
        socket.ask({"t": 4294.9, "distance": 1})  # a counter of microseconds, just short of 2^32
        assert "it seems that" in socket.ask({"t": 0.03, "distance": 1})["message"]
