"""Generated requests and conversations, against a real server."""

import re
import uuid
from contextlib import ExitStack

import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from navfilter import FilterError, Track
from tests.app.talk import ROBOT, circling, socket_to

QUICK = settings(suppress_health_check=list(HealthCheck), phases=[Phase.generate])
MODEL = {**ROBOT, "late": 2}


def test_no_route_fails_or_strays_from_its_description(server, new_session):
    schema = schemathesis.openapi.from_dict(server.http.get("/openapi.json").json())
    checks = [not_a_server_error, content_type_conformance, response_schema_conformance]
    operations = [result.ok() for result in schema.get_all_operations()]
    assert len(operations) > 15
    for operation in operations:
        id = new_session(MODEL)
        server.http.post(f"/v1/sessions/{id}/epochs", json=circling(3))
        fixed = {"path_parameters": {"id": id}} if "{id}" in operation.path else {}

        @settings(QUICK, max_examples=4)
        @given(operation.as_strategy(**fixed))
        def exercise(case):
            case.call_and_validate(base_url=server.url, checks=checks, timeout=180)

        exercise()


def test_the_description_is_valid_openapi_whose_references_resolve(server):
    response = server.http.get("/openapi.json")
    schemathesis.openapi.from_dict(response.json()).validate()
    named = set(re.findall(r'"#/components/schemas/([^"]+)"', response.text))
    assert {"Model", "Epoch", "Estimate", "Error"} <= named <= set(response.json()["components"]["schemas"])


READINGS = st.dictionaries(st.sampled_from("AAABCDZ"), st.none() | st.floats(40, 100), max_size=3)
STEPS = st.tuples(
    st.sampled_from([1, 1, 0.5, 0, -1, -5, 1e10]), READINGS, st.sampled_from([None, None, 1, 3, -2])
)


class Conversation(RuleBasedStateMachine):
    """The server must behave as one library track that takes each epoch alone."""

    def __init__(self, server):
        super().__init__()
        self.server, self.id, self.sockets = server, uuid.uuid4().hex, ExitStack()
        server.http.put(f"/v1/sessions/{self.id}", json=MODEL)
        self.track, self.t, self.log, self.owed = Track(MODEL), 0, {}, []
        self.socket = self.sockets.enter_context(socket_to(server, self.id))
        self.watcher = self.sockets.enter_context(socket_to(server, self.id, "watch"))

    @property
    def seq(self):
        return max(self.log, default=0)

    @property
    def estimates(self):
        return [estimate for _, estimate in self.log.values()]

    def expect(self, epoch):
        epoch = {"seq": self.seq + 1, **epoch}
        if 0 < epoch["seq"] <= self.seq:
            first, estimate = self.log.get(epoch["seq"], (None, None))
            return {**estimate, "duplicate": True} if first == epoch else "seq_conflict"
        try:
            estimate = self.track.step(epoch)
        except FilterError as error:
            return error.code
        self.log[epoch["seq"]], self.t = (epoch, estimate), estimate["t"]
        return estimate

    def epoch(self, step, ranges, skip):
        return {"t": self.t + step, "ranges": ranges} | ({} if skip is None else {"seq": self.seq + skip})

    @rule(step=STEPS)
    def send_one(self, step):
        self.socket.send(epoch := self.epoch(*step))
        self.owed.append(self.expect(epoch))

    @rule(steps=st.lists(STEPS, max_size=6))
    def send_array(self, steps):
        pairs = [(epoch := self.epoch(*step), self.expect(epoch)) for step in steps]
        self.socket.send([epoch for epoch, _ in pairs])
        self.owed.append([reply for _, reply in pairs])

    @precondition(lambda self: self.log)
    @rule(data=st.data())
    def send_again(self, data):
        epoch, _ = self.log[data.draw(st.sampled_from(list(self.log)))]
        self.socket.send(epoch)
        self.owed.append(self.expect(epoch))

    @rule(junk=st.sampled_from([("{", "bad_json"), (b"{}", "binary_frame"), ('"x"', "bad_epoch")]))
    def send_junk(self, junk):
        self.socket.send(junk[0])
        self.owed.append(junk[1])

    @rule()
    def collect(self):
        def gist(reply):
            return list(map(gist, reply)) if isinstance(reply, list) else reply.get("code", reply)

        owed, self.owed = self.owed, []
        assert gist(self.socket.take(len(owed))) == owed

    @rule(back=st.integers(0, 5))
    def reconnect(self, back):
        self.collect()
        self.socket.connection.close()
        after = max(self.seq - back, 0)
        self.socket = self.sockets.enter_context(socket_to(self.server, self.id, f"stream?after={after}"))
        assert self.socket.hello["seq"] == self.seq
        self.owed = [estimate for estimate in self.estimates if estimate["seq"] > after]

    def teardown(self):
        with self.sockets:
            self.collect()
            assert self.watcher.take(len(self.log)) == self.estimates
        assert self.server.http.get(f"/v1/sessions/{self.id}/estimates").json()["estimates"] == self.estimates


def test_any_conversation_equals_one_track_taking_one_epoch_at_a_time(server):
    run_state_machine_as_test(lambda: Conversation(server), settings=settings(QUICK, max_examples=25))
