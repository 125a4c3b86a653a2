import json
import tomllib

import pytest

from navfilter import FilterError, Model
from navfilter.app.formats.documents import dump_document, read_document, read_model
from navfilter.app.formats.output import atomic
from navfilter.app.formats.source import Source
from tests.app.formats.reading import SHIP

MODEL = SHIP | {"name": "Fähre // [1,\n 2]"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("toml", [False, True])
def test_a_model_is_read_in_any_encoding(encoding, toml):
    text = dump_document(MODEL, toml).decode()
    assert (tomllib.loads if toml else json.loads)(text) == MODEL
    assert read_model(Source("model", text.replace("\n", "\r\n").encode(encoding))) == Model.parse(MODEL)


def test_json_may_have_comments_and_last_commas():
    text = b'// ship\n{"a": "//,]", /* two */ "b": [1, 2,],\n}'
    assert read_document(Source("model", text)) == {"a": "//,]", "b": [1, 2]}


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.json", '{\n  "a": 1\n  "b": 2}', "m.json, line 3: not valid JSON at column 3"),
        ("m.json", "{“a”: 1}", "straight double quotes"),
        ("m.toml", "a = ", "not valid TOML"),
        ("m.csv", "t,A\n1,2\n", "expected JSON or TOML"),
        ("m.json", " \n", "empty"),
        ("m.json", json.dumps(SHIP | {"beacon": {}}), "m.json: .*unknown key 'beacon'"),
    ],
)
def test_a_bad_model_file_names_the_cause(name, text, words):
    with pytest.raises(FilterError, match=words):
        read_model(Source(name, text.encode()))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with atomic(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_a_write_follows_a_link_and_keeps_the_permissions(tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    with atomic(link) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o600, True)
