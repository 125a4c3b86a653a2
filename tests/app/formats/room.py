"""A simulated tag in a room, and what each device would write of it."""

import json

import numpy as np

ANCHORS = np.array([[0, 0, 2.4], [8, 0, 2.4], [8, 6, 2.4], [0, 6, 2.4]])
HEX = ["1A01", "2B02", "3C03", "4D04"]
START = 1_780_000_000


def model(names="ABCD", **keys):
    return {
        "dynamics": {"type": "constant_velocity", "axes": 2, "q": 0.1},
        "beacons": dict(zip(names, ANCHORS.tolist(), strict=True)),
        "height": 1.0,
        "sensors": {"range": {"sigma": 0.03}},
    } | keys


POSITIONS = {"dynamics": model()["dynamics"], "sensors": {"position": {"sigma": 0.1}}}


def walk(count=30, seed=0, start=(2, 2), velocity=(1, 0)):
    """The places (count, 3) at 10 Hz, and their ranges (count, 4) to a centimetre."""
    places = np.column_stack([np.add(start, np.outer(np.arange(count) / 10, velocity)), np.ones(count)])
    ranges = np.linalg.norm(places[:, None] - ANCHORS, axis=2)
    return places.round(3), (ranges + np.random.default_rng(seed).normal(0, 0.02, ranges.shape)).round(2)


def table(times, ranges, header="t,A,B,C,D"):
    rows = (",".join(f"{value:.15g}" for value in (t, *row)) for t, row in zip(times, ranges, strict=True))
    return "\n".join([header, *rows]) + "\n"


def _xyz(point):
    return ",".join(f"{x:.2f}" for x in point)


def les(k, place, ranges):
    found = (f"{name}[{_xyz(at)}]={r:.2f}" for name, at, r in zip(HEX, ANCHORS, ranges, strict=True))
    return f"{' '.join(found)} le_us=2900 est[{_xyz(place)},88]"


def lec(k, place, ranges):
    order = np.roll(range(4), k)
    found = (f"AN{n},{HEX[a]},{_xyz(ANCHORS[a])},{ranges[a]:.2f}" for n, a in enumerate(order))
    return f"DIST,4,{','.join(found)},POS,{_xyz(place)},88"


def links(k, place, ranges):
    return json.dumps({"links": [{"A": a, "R": f"{r:.2f}"} for a, r in zip(HEX, ranges, strict=True)]})


def serial(k, place, ranges):
    return "\n".join(
        f"from: {a}\t Range: {r:.2f} m\t RX power: -71.2 dBm" for a, r in zip(HEX, ranges, strict=True)
    )


def at_range(k, place, ranges, tag=0):
    listed = ",".join(f"{100 * r:.0f}" for r in ranges[::-1])
    return f"AT+RANGE=tid:{tag},mask:0F,seq:{k},range:({listed},0,0,0,0),ancid:(3,2,1,0,-1,-1,-1,-1)"


def espresense(k, place, ranges):
    pairs = zip("ABCD", ranges.tolist(), strict=True)
    return "\n".join(f'espresense/devices/irk:1/{a} {{"id": "irk:1", "distance": {r}}}' for a, r in pairs)


def wrapped(k, place, ranges):
    stamp = f"2026-05-28T22:26:{40 + k / 10:09.6f}Z+0200"
    return "\n".join(
        json.dumps(
            {"tst": stamp, "topic": f"espresense/devices/irk:1/{a}", "payload": json.dumps({"distance": r})}
        )
        for a, r in zip("ABCD", ranges.tolist(), strict=True)
    )


def marvelmind(k, place, ranges):
    pairs = ",".join(f"{a},{ranges[a]:.3f}" for a in np.roll(range(4), k))
    return f"{START * 1000 + 100 * k},100,{100 * k},9,{_xyz(place)},{pairs}"


def rostopic(k, place, ranges):
    header = "%time,field.id," + ",".join(f"field.dis_arr{a}" for a in range(5)) + "\n"
    return header * (k == 0) + f"{START * 10**9 + k * 10**8},0,{_xyz(ranges)},0.0"


def round_trip(k, place, ranges):
    header = ",X,Y," + ",".join(f"{a} RTT(mm)" for a in "ABCD") + ",A RSS(dBm)\n"
    return header * (k == 0) + f"{k},0,0,{_xyz(1000 * ranges)},-49"


def gateway(k, place, ranges):
    position = dict(zip("xyz", place.tolist(), strict=True), quality=88)
    return f"dwm/node/5a1f/uplink/location {json.dumps({'position': position, 'superFrameNumber': k})}"


def listener(k, place, ranges):
    return f"[000{k:03}.170 INF] loc_data: 1\n 0) C337[{_xyz(place)},56,x0D]"


def pozyx(k, place, ranges):
    data = {"coordinates": dict(zip("xyz", (1000 * place).round().tolist(), strict=True))}
    lost = {"tagId": "101", "success": False, "timestamp": START + k / 10 + 0.05}
    return json.dumps([{"tagId": "101", "success": True, "timestamp": START + k / 10, "data": data}, lost])


def log(device, count=30, seed=0):
    return "".join(f"{device(k, *row)}\n" for k, row in enumerate(zip(*walk(count, seed), strict=True)))
