"""Ill-conditioned problems, against exact arithmetic."""

import numpy as np
import pytest

from benchmarks import conditioning
from navfilter import replay
from tests.filters.support import FACTORED, close, events


@pytest.mark.parametrize("form", FACTORED)
def test_a_vague_prior_and_precise_positions_keep_their_variances(form):
    model, epochs = conditioning.straight_line(1e-9)
    out = replay({**model, "filter": form}, epochs)
    np.testing.assert_allclose(np.diag(out.covariance[-1]), [6e-9, 1e-9], rtol=1e-6)
    assert not events(out.to_dicts(), "lost_accuracy")


@pytest.mark.parametrize("form", FACTORED)
def test_biermans_example_v2(form):
    model, epochs = conditioning.poor_observability(1e-9)
    close(replay({**model, "filter": form}, epochs).covariance[-1], conditioning.exact(model, epochs), 1e-6)


@pytest.mark.parametrize("problem", [conditioning.straight_line, conditioning.poor_observability])
def test_the_conventional_filter_fails_beside_ud_and_says_so(problem):
    model, epochs = problem(1e-9)
    out, exact = replay({**model, "compare": ["kalman"]}, epochs), conditioning.exact(model, epochs)
    assert conditioning.digits(out.covariance[-1], exact) > 13
    assert conditioning.digits(out.compare["kalman"].covariance[-1], exact) < 1
    assert events([item["compare"]["kalman"] for item in out.to_dicts()], "lost_accuracy")
    assert any("kalman form lost" in message for message in out.warnings)


@pytest.mark.parametrize("form", ["kalman", "joseph", "bayes"])
@pytest.mark.parametrize("problem", list(conditioning.PROBLEMS.values()))
@pytest.mark.parametrize("epsilon", [1e-3, 1e-6, 1e-7, 1e-8, 1e-9])
def test_a_plain_form_is_right_or_says_that_it_is_not(form, problem, epsilon):
    model, epochs = problem(epsilon)
    out = replay({**model, "filter": form}, epochs)
    warned = bool(events(out.to_dicts(), "lost_accuracy"))
    assert warned or conditioning.digits(out.covariance[-1], conditioning.exact(model, epochs)) > 2.5
    assert not (warned and epsilon == 1e-3)


def test_golubs_problem_defeats_the_normal_equations_but_not_their_root():
    model, epochs = conditioning.nearly_dependent(1e-9)
    root, normal = (replay({**model, "initial": None, "filter": form}, epochs) for form in ("srif", "bayes"))
    assert (
        conditioning.digits(root.covariance[-1], conditioning.exact({**model, "initial": None}, epochs)) > 6
    )
    assert normal.status[-1] == "starting"
