import json

import jsonschema_rs
import pytest

from navfilter.filters.adjustment import adjust, collocate

PARAMETRIC = {"type": "parametric", "design": [[1, 0], [1, 1], [1, 2]], "observations": [1, 2.1, 2.9]}
NETWORK = {
    "type": "network",
    "points": {
        "A": {"at": [0, 0], "fixed": True},
        "B": {"at": [60, 0], "fixed": True},
        "C": {"at": [25, 35]},
    },
    "observations": [{"kind": "distance", "from": a, "to": "C", "value": 50, "sigma": 0.002} for a in "AB"],
    "save": True,
}
FIELD = {
    "points": [0, 1, 2],
    "new_points": [1.5],
    "observations": [1, 3, 2],
    "sigmas": 0.1,
    "signal": {"type": "exponential", "variance": 1, "length": 2},
}


@pytest.mark.parametrize(
    ("route", "problem", "library"),
    [
        ("/v1/adjust", PARAMETRIC, adjust),
        ("/v1/adjust", NETWORK, adjust),
        ("/v1/collocate", FIELD, collocate),
    ],
)
def test_a_route_answers_as_the_library_does_and_as_openapi_says(server, route, problem, library):
    answer = server.http.post(route, json=problem).json()
    expected = library(problem)
    assert answer.keys() == expected.keys()
    assert answer["parameters"] == pytest.approx(expected["parameters"], rel=1e-12)
    document = server.http.get("/openapi.json").json()
    operation = document["paths"][route]["post"]
    for body, value in ((operation["requestBody"], problem), (operation["responses"]["200"], answer)):
        schema = body["content"]["application/json"]["schema"] | {"components": document["components"]}
        jsonschema_rs.validate(schema, value)
        assert not jsonschema_rs.is_valid(schema, {})


def test_a_solution_continues_over_http(server):
    saved = server.http.post("/v1/adjust", json=NETWORK).json()["solution"]
    more = {"type": "network", "observations": NETWORK["observations"][:1], "previous": saved}
    answer = server.http.post("/v1/adjust", json=more).json()
    assert (answer["dof"], answer["points"]["C"]["at"]) == (1, pytest.approx([30, 40]))


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        ([], 422, "invalid_problem"),
        (PARAMETRIC | {"model": "lambda x: x"}, 422, "unknown_key"),
        (PARAMETRIC | {"design": [[1, 2]] * 3}, 422, "rank_defect"),
        (NETWORK | {"max_iterations": 1}, 422, "no_convergence"),
        (PARAMETRIC | {"design": [[1] * 501] * 3}, 413, "too_large"),
        (
            PARAMETRIC | {"design": [[1]] * 1001, "observations": [1] * 1001, "cofactors": True},
            413,
            "too_large",
        ),
    ],
)
def test_a_refusal_has_a_code(server, body, status, code):
    response = server.http.post(
        "/v1/adjust", content=json.dumps(body), headers={"content-type": "application/json"}
    )
    assert (response.status_code, response.json()["code"]) == (status, code)
