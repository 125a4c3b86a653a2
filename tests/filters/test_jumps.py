"""A step in a state, in every form and smoother, against batch least squares."""

import numpy as np
import pytest

from navfilter.filters.epoch.readings import gather
from navfilter.filters.runtime.plan import plan_of
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.smoothing.trace import Trace, trace_fields
from navfilter.filters.state.batch import Batch
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tracking.jumps import widen_state
from tests.filters.support import FORMS, augmented, batch, close, random_linear, rows_of

BIASES = [{"name": "drift", "sigma": 0.7, "tau": 3.0}, {"name": "level", "sigma": 2.0}]


def smoothed_with(model, epochs, jumps, two_filter):
    """The loop's steps, with jumps[k] = [(index, shift, variance), ...] between prediction and update."""
    plan, n = plan_of(model), len(model["dynamics"]["F"]) + len(model["biases"])
    space, run = Workspace.begin(plan, model["filter"]), Batch(Epochs.from_dicts(plan.model, epochs))
    program, track, out = plan.program(space.acting_form, "smooth"), space.track, run.outputs[0]
    system, state, findings, room, rows = (
        space.system,
        track.state,
        track.findings,
        track.room,
        run.observations,
    )
    rows.sources = space.ids.table_of_any(run.ids)
    arrays = {
        name: np.zeros(shape, kind) for name, kind, shape in trace_fields(len(epochs), n, 0, informed=True)
    }
    trace = Trace(**arrays, smoothed=space.ring.smoothed)
    for k, dt in enumerate(np.diff(rows.t, prepend=0)):
        gather(rows, k, track.epoch)
        findings.jump[:] = findings.jump_mean[:] = findings.shift[:] = findings.outcome.marks = 0
        if dt:
            program.predict(system, state, dt, np.zeros(0), room)
        for jump in jumps.get(k, ()):
            assert widen_state(system, state, *jump, findings, room)
        program.update(system, state, track.epoch, 1, findings, room)
        findings.outcome.marks |= system.form.covariance(state, out.covariances[k], room.form)
        program.record(system, state, findings, out.covariances[k], rows, k, trace, room)
    trace.entries["informed"] *= two_filter
    program.smooth(system, program.smoother, trace, -1, out, room)
    return out.states, out.covariances


@pytest.mark.parametrize(
    ("form", "prior"), [*((form, True) for form in FORMS), ("srif", False), ("bayes", False)]
)
@pytest.mark.parametrize("two_filter", [True, False])
def test_a_jump_is_process_noise_of_one_step(form, prior, two_filter):
    model, epochs = random_linear(4, count=14, biases=BIASES)
    model |= {"filter": form} if prior else {"filter": form, "initial": None}
    for epoch in epochs[6:]:  # epochs 5 and 6 share a time
        epoch["t"] -= 1
    jumps = {0: [(1, 2.0, 3.0), (4, 1.0, 2.0)], 3: [(0, 50.0, 4.0)], 6: [(2, -7.0, 1e4), (4, 3.0, 0.5)]}
    jumps[9] = [(i, 1.0, 0.3) for i in range(5)]
    F, Q, x0, P0 = augmented({key: value for key, value in model.items() if value is not None})
    transitions, noises, known, observations = [], [], [np.zeros(5)], []
    for k, epoch in enumerate(epochs):
        mean, variances = np.zeros((2, 5))
        for index, shift, variance in jumps.get(k, ()):
            mean[index], variances[index] = shift, variance
        transitions.append(np.eye(5) if k == 6 else F)
        noises.append(Q * (k != 6) + np.diag(variances))
        known.append(transitions[k] @ known[k] + mean)
        H, z, R = rows_of(epoch) if "linear" in epoch else (None, None, None)
        observations.append(None if H is None else (H, z - H @ known[-1], R))
    states, covariances = batch(transitions, noises, x0, P0, observations)
    found = smoothed_with(model, epochs, jumps, two_filter)
    close(found[0], states + known[1:], 1e-8)
    close(found[1], covariances, 1e-8)
