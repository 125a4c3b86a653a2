"""At tiny sizes, the benchmarks still run and navfilter still agrees with each peer. Nothing is timed."""

import numpy as np
import pytest

from benchmarks import library, sockets, states, talk
from benchmarks.measure import check_equal


def test_the_library_agrees_with_filterpy_statsmodels_and_simdkalman():
    rows = [*library.comparisons(0.002), states.dense_row(15, 20), *states.bias_rows(3)]
    assert len(rows) == 15


def test_a_socket_agrees_with_filterpy_behind_fastapi(server):
    with talk.peer() as peer:
        rows = [*sockets.pipelined(server, peer, 120), *sockets.round_trips(server, peer, 5)]
    assert len(rows) == 5


@pytest.mark.parametrize("wrong", [[1.0, 2.00001], [1.0, np.nan], [1.0], [[1.0, 2.0]]])
def test_a_difference_stops_a_benchmark(wrong):
    with pytest.raises(AssertionError, match="the state differs"):
        check_equal("state", wrong, [1.0, 2.0])
