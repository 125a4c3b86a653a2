"""Arrow frames, against the JSON answers, and with polars and Node's apache-arrow as the other end."""

import json
import random
import shutil
import subprocess
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from navfilter import AsyncClient, Client, FilterError, ServiceError
from navfilter.app.arrow.reading import read_columns
from navfilter.app.settings import Settings
from tests.app.talk import LEVEL, ROBOT, circling, socket_to, unbroken
from tests.servers import PATIENCE

EPOCHS = circling(1300)
TABLE = pl.DataFrame([{"t": epoch["t"], **epoch["ranges"]} for epoch in EPOCHS])
USUAL = ["state", "covariance", "gain"]
UNSTARTED = {key: value for key, value in ROBOT.items() if key != "initial"}


def arrow(table, **options):
    return pl.DataFrame(table).write_ipc_stream(None, **options).getvalue()


def flat(estimates, fields=USUAL):
    """As the rows of an answer."""
    return [
        {key: each[key] for key in ("target", "seq", "t", "status") if key in each}
        | {key: np.ravel(each[key]).tolist() if type(each[key]) is list else each[key] for key in fields}
        for each in estimates
    ]


def ask(socket, data):
    socket.send(data)
    return read(socket)


def read(socket):
    answer = socket.connection.recv(PATIENCE)
    return json.loads(answer) if isinstance(answer, str) else pl.read_ipc_stream(answer).to_dicts()


@pytest.mark.parametrize("model", [ROBOT, UNSTARTED, {**ROBOT, "late": 1, "outliers": {"policy": "reject"}}])
@pytest.mark.parametrize("missing", [0, 0.1, 0.6])
def test_a_table_gets_the_bits_that_json_gets_and_its_history_too(server, new_session, model, missing):
    noise, names = random.Random(1), "CADB"  # not in the model's order
    ranges = [
        {name: None if noise.random() < missing else e["ranges"][name] for name in names} for e in EPOCHS
    ]
    table = pl.DataFrame([{"t": epoch["t"], **own} for epoch, own in zip(EPOCHS, ranges, strict=True)])
    expected = unbroken(model, [{"t": e["t"], "ranges": own} for e, own in zip(EPOCHS, ranges, strict=True)])
    client, id = Client(server.url), new_session(model)
    with client.stream(id) as stream:
        answers = [stream.send_table(table[:1100]), stream.send_table(table[1100:])]
    assert pl.concat(answers).to_dicts() == flat(expected)
    assert client.estimates(id) == expected


@pytest.mark.parametrize("fields", [[], ["gain"], ["nis", "correction"]])
def test_fields_choose_the_columns_and_a_watcher_still_gets_everything(server, new_session, fields):
    id, expected = new_session(UNSTARTED), unbroken(UNSTARTED, EPOCHS[:60])
    with socket_to(server, id, f"stream?fields={','.join(fields)}") as socket:
        rows = ask(socket, arrow(TABLE[:20])) + ask(socket, arrow(TABLE[20:40]))
        with socket_to(server, id, "watch?after=0") as watcher:
            rows += ask(socket, arrow(TABLE[40:60]))
            assert watcher.take(60) == expected
    assert rows == flat(expected, fields)


@pytest.mark.parametrize("fault", ["none", "damaged", "out of order", "sent again"])
def test_frames_that_wait_together_are_each_answered_as_if_alone(server, new_session, fault):
    numbered = TABLE.with_columns(seq=np.arange(1, len(TABLE) + 1))
    frames = [arrow(part) for part in (*numbered[:1200].iter_slices(40), TABLE[1200:])]
    wrong = {
        "none": [],
        "damaged": [frames[0][:-30]],
        "out of order": [arrow(TABLE[:9])],
        "sent again": frames[:1],
    }
    frames[20:20] = wrong[fault]
    alone, together = new_session(ROBOT), new_session(ROBOT)
    with socket_to(server, alone) as socket:
        expected = [ask(socket, frame) for frame in frames]
    with socket_to(server, together) as socket:
        socket.send(*frames)
        assert [read(socket) for _ in frames] == expected
    first, second = (server.http.get(f"/v1/sessions/{id}/export").text for id in (alone, together))
    assert first.splitlines()[1:] == second.splitlines()[1:]
    assert Client(server.url).estimates(together) == unbroken(ROBOT, EPOCHS)


def test_duplicates_fields_and_text_frames_between(server, new_session):
    table, expected = TABLE.with_row_index("seq", 1), unbroken(ROBOT, EPOCHS)
    with socket_to(server, new_session(ROBOT), "stream?fields=nis,navigation") as socket:
        socket.send(EPOCHS[0], arrow(table[1:3]), EPOCHS[3])
        assert [type(socket.connection.recv(PATIENCE)) for _ in range(3)] == [str, bytes, str]
        rows = ask(socket, arrow(table[2:6]))
        assert ask(socket, arrow(table[:0])) == []
    assert [row["duplicate"] for row in rows] == [True, True, False, False]
    assert [(row["nis"], json.loads(row["navigation"])) for row in rows] == [
        (each["nis"], each["navigation"]) for each in expected[2:6]
    ]


@pytest.mark.anyio
@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
async def test_a_fleets_table_has_targets(server, kind):
    client, names = AsyncClient(server.url), ["a", "Å name of more than twelve bytes"]
    table = (
        TABLE[:20]
        .join(pl.DataFrame({"target": pl.Series(names, dtype=kind)}), how="cross")
        .sort("t", "target")
    )
    async with client.stream_fleet((await client.create_fleet(ROBOT))["id"]) as stream:
        answers = [await stream.send_table(part) for part in (table[:9], table[9:])]
    expected = [{"target": name, **each} for each in unbroken(ROBOT, EPOCHS[:20]) for name in names]
    assert pl.concat(answers).to_dicts() == flat(expected)


MOVING = {"dynamics": {"type": "constant_velocity", "axes": 2, "q": 1}, "sensors": {"position": {"sigma": 1}}}
NOON = datetime(2026, 1, 1, 12, 0, 0, 250_000, UTC)


@pytest.mark.parametrize(
    ("model", "columns", "epoch"),
    [
        (
            LEVEL,
            {"t": NOON, "distance": 7, "sigma": 0.5},
            {"t": NOON.timestamp(), "distance": {"value": 7, "sigma": 0.5}},
        ),
        (MOVING, {"t": NOON.isoformat(), "n": 2.0, "e": 1.0}, {"t": NOON.isoformat(), "position": [1, 2]}),
        (
            {**MOVING, "frame": "geodetic"},
            {"t": 1, "lon": 8.0, "lat": 47.0, "sigma_lat": 3.0, "sigma_lon": 5.0},
            {"t": 1, "position": {"value": [47, 8], "sigma": [5, 3]}},
        ),
        (
            {**ROBOT, "beacons": {"%b\0": [0, 0], "B": [100, 0]}},
            {"t": 1, "range_%b\0": 94.0, "B": float("nan"), "sigma_B": None},
            {"t": 1, "ranges": {"%b\0": 94}},
        ),
    ],
)
def test_other_columns_mean_what_they_do_in_a_file(server, new_session, model, columns, epoch):
    with socket_to(server, new_session(model)) as socket:
        assert ask(socket, arrow([columns])) == flat(unbroken(model, [epoch]))


@pytest.mark.parametrize(
    ("data", "code", "index"),
    [
        (arrow(TABLE[:9])[:-30], "bad_frame", None),
        (arrow(TABLE[:9], compression="lz4"), "bad_frame", None),
        (arrow({"t": [1.0], "A": [[1.0]]}), "bad_frame", None),
        (arrow({"A": [1.0]}), "bad_frame", None),
        (arrow({"t": [1.0], "Z": [1.0]}), "unknown_key", None),
        (arrow({"t": [1.0], "A": [1.0], "target": ["a"]}), "unknown_key", 0),
        (arrow({"t": [1.0], "A": ["1"]}), "bad_value", None),
        (arrow({"t": [1.0, 2.0], "A": [90.0, np.inf]}), "bad_value", 1),
        (arrow({"t": [1.0, 2.0], "A": [90.0, 90.0], "seq": [1.0, 2.5]}), "bad_value", 1),
        (arrow({"t": [1.0, 2.0, 1.5], "A": [90.0] * 3}), "out_of_order", 2),
        (arrow({"t": np.zeros(100_001, np.int8)}), "too_large", None),
        (TABLE[:9].write_ipc(None).getvalue(), "binary_frame", None),
    ],
    ids=range(12),
)
def test_a_frame_at_fault_is_refused_whole(server, new_session, data, code, index):
    with socket_to(server, new_session(ROBOT)) as socket:
        error = ask(socket, data)
        assert (error["code"], error.get("index")) == (code, index)
        assert ask(socket, arrow(TABLE[:2])) == flat(unbroken(ROBOT, EPOCHS[:2]))


def test_the_client_takes_pandas_and_raises_a_refusal(server, new_session):
    pandas = pytest.importorskip("pandas")
    with Client(server.url).stream(new_session(ROBOT), fields=["state"]) as stream:
        assert stream.send_table(pandas.DataFrame(TABLE[:5].to_dict(as_series=False))).shape == (5, 4)
        with pytest.raises(ServiceError, match="unknown column 'a'"):
            stream.send_table({"t": [9], "a": [1]})


@pytest.mark.parametrize("level", [pl.CompatLevel.oldest(), pl.CompatLevel.newest()])
def test_whatever_byte_is_damaged_reading_gives_columns_or_a_clear_error(level):
    names = ["a", None, "a name of more than twelve bytes"]
    table = {
        "t": [1.0, None, 3.0],
        "seq": [1, 2, 3],
        "target": names,
        "x": pl.Series(names, dtype=pl.Categorical),
    }
    data, noise, settings, refused = arrow(table, compat_level=level), random.Random(1), Settings(), 0
    assert [read_columns(data, settings)[name].tolist() for name in ("target", "x")] == [names, names]
    for place in range(len(data)):
        for damaged in (
            data[:place],
            *(data[:place] + bytes([b]) + data[place + 1 :] for b in (255, noise.randrange(256))),
        ):
            try:
                assert len({len(column) for column in read_columns(damaged, settings).values()}) == 1
            except FilterError:
                refused += 1
    assert refused > len(data)


NODE = """
const { tableFromArrays, tableFromIPC, tableToIPC } = require("apache-arrow");
const columns = JSON.parse(process.argv[2]);
for (const name in columns) if (name !== "target") columns[name] = Float64Array.from(columns[name]);
const socket = new WebSocket(process.argv[1]);
socket.binaryType = "arraybuffer";
socket.onopen = () => socket.send(tableToIPC(tableFromArrays(columns)));
socket.onmessage = ({ data }) => {
  if (typeof data === "string" && JSON.parse(data).type === "hello") return;
  const rows = tableFromIPC(new Uint8Array(data)).toArray();
  console.log(JSON.stringify(rows, (_, value) => (typeof value === "bigint" ? Number(value) : value)));
  socket.close();
};
"""


def test_node_sends_and_reads_frames(server):
    if not shutil.which("node") or subprocess.run(["node", "-e", "require('apache-arrow')"]).returncode:
        pytest.skip("needs Node, with apache-arrow in NODE_PATH")
    url = f"ws://127.0.0.1:{server.port}/v1/fleets/{Client(server.url).create_fleet(ROBOT)['id']}/stream"
    columns = json.dumps(TABLE[:5].with_columns(target=pl.lit("Å")).to_dict(as_series=False))
    printed = subprocess.check_output(
        ["node", "--experimental-websocket", "-e", NODE, url, columns], timeout=PATIENCE
    )
    assert json.loads(printed) == flat({"target": "Å", **each} for each in unbroken(ROBOT, EPOCHS[:5]))
