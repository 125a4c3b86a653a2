"""The quick way to JSON gives exactly the text of the plain way."""

import orjson
import pytest

from navfilter import Track
from navfilter.filters.tables import text
from tests.filters.runs import COUNT, RUNS


@pytest.mark.parametrize("fields", [None, frozenset({"gain", "navigation"})], ids=["whole", "trimmed"])
@pytest.mark.parametrize("name", RUNS)
def test_stencils_give_the_text_of_the_dictionaries(name, fields, monkeypatch):
    monkeypatch.setattr(text, "_FEW", 2)
    model, epochs = RUNS[name]
    estimates = Track(model).run(epochs)
    assert sum(len(rows) for rows, _ in text._alike(estimates, fields)) > COUNT / 2
    expected = [orjson.dumps(each) for each in estimates.to_dicts(fields)]
    assert text.as_texts(estimates, fields) == expected
    assert text.as_texts(Track(model).run(epochs, fields=fields), fields) == expected
