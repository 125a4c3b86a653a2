import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from navfilter import FilterError
from navfilter.app import wire
from navfilter.app.settings import Settings

SETTINGS = Settings(max_depth=8)
TEXT = st.text('[]{}",\\ a')
DOCUMENTS = st.recursive(
    TEXT | st.integers(0, 9), lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner)
)


def depth(document):
    if not isinstance(document, list | dict):
        return 0
    return 1 + max(map(depth, document.values() if isinstance(document, dict) else document), default=0)


@given(DOCUMENTS, st.integers(4, 9))
def test_depth_is_measured_whatever_the_strings_hold(document, wrappings):
    for _ in range(wrappings):
        document = [document]
    data = json.dumps(document).encode()
    if depth(document) <= 8:
        assert wire.decode(data, SETTINGS) == document
    else:
        with pytest.raises(FilterError, match="deeply"):
            wire.decode(data, SETTINGS)


@pytest.mark.parametrize("item", [{"t": 1.5}, {"name": "}, {" * 9}, {"list": [{}] * 9}])
def test_a_long_array_decodes_in_pieces_to_the_same_thing(item):
    pieces = list(wire.decode_in_pieces(json.dumps([item] * 30_000).encode(), SETTINGS))
    assert [each for piece in pieces for each in piece] == [item] * 30_000
    assert len(pieces) > 1 or "t" not in item


def test_a_fault_late_in_a_long_array_is_placed_in_the_whole_text():
    with pytest.raises(FilterError, match="line 30001, column 6"):
        list(wire.decode_in_pieces(b"[" + b'{"t": 1.5},\n' * 30_000 + b'{"t":?}]', SETTINGS))


@pytest.mark.parametrize("item", [b"[],", b'"a",', b"0,", b'{"a":[]}:'])
def test_what_would_take_long_to_parse_at_once_is_refused_unparsed(item, monkeypatch):
    monkeypatch.setattr(wire.orjson, "loads", None)
    with pytest.raises(FilterError, match="more values than one epoch"):
        list(wire.decode_in_pieces(b"[" + item * (4_000_000 // len(item)) + b"]", SETTINGS))


def test_the_largest_epoch_is_not_refused():
    epoch = {"t": 0, **{key: [[1 / 3] * 256] * 256 for key in "FQHRX"}}
    assert wire.decode_one(json.dumps(epoch).encode(), SETTINGS) == epoch
