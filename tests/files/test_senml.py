"""SenML packs are resolved as RFC 8428 says, or refused with the cause."""

import json

import pytest

from tests.files.exports import CHANNELS, HOLES, NAMES, ROWS, SECONDS, lines

START = 1_700_000_000


def pack(k, **bases):
    found = [{"n": NAMES[j], "v": HOLES[k][j]} for j in CHANNELS if HOLES[k][j] is not None]
    return [{"bn": "tank:", **bases} | found[0], *found[1:]]


PACKS = [pack(k, bt=SECONDS[k]) for k in ROWS]
OFFSETS = [{"bn": "tank:", "bt": SECONDS[0], "bv": 100, "bu": "m", "bver": 10}] + [
    {"n": each["n"], "t": SECONDS[k] - SECONDS[0], "v": each["v"] - 100} for k in ROWS for each in pack(k)
]
RESOLVED = [{"n": f"tank:{each['n']}", "t": SECONDS[k], "v": each["v"]} for k in ROWS for each in pack(k)]
FORMS = {
    "a pack a line": lines(PACKS),
    "packs, indented": "".join(json.dumps(each, indent=1) for each in PACKS),
    "an array of packs": json.dumps(PACKS),
    "one pack": json.dumps([record for each in PACKS for record in each]),
    "one pack of offsets": json.dumps(OFFSETS, indent=1),
    "a record a line": lines(OFFSETS),
    "resolved": lines(RESOLVED),
    "names in the base": json.dumps([{"bn": r["n"], "t": r["t"], "v": r["v"]} for r in RESOLVED]),
    "other labels": lines([record | {"ut": 5, "link": 7} for record in each] for each in PACKS),
    "in messages": lines({"topic": "a", "time": 5, "payload": each} for each in PACKS),
    "in messages, as text": lines({"topic": "a", "payload": json.dumps(each)} for each in PACKS),
    "timed by their messages": lines({"time": SECONDS[k], "payload": pack(k)} for k in ROWS),
    "draft": lines({"bn": "tank:", "bt": SECONDS[k], "e": pack(k)} for k in ROWS),
    "one draft": json.dumps({"bt": 0, "e": RESOLVED}),
    "draft in messages": lines({"payload": {"bt": SECONDS[k], "e": pack(k)}} for k in ROWS),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_samples(read, form):
    log = read(FORMS[form])
    order = [log.names.index(f"tank:{name}") for name in NAMES]
    assert (len(log.names), log.times) == (3, SECONDS)
    assert [[row[j] for j in order] for row in log.values] == HOLES
    for live in (False, True):
        log = read(FORMS[form], NAMES, live=live, period=1.0)
        assert (log.times, log.values, log.log.bad_rows) == (SECONDS, HOLES, 0)


def test_switches_states_sums_and_data(read):
    log = read(
        lines(
            [
                {"bt": START + k, "bv": 10, "bs": 100, "n": "flow", "v": k, "s": 7},
                {"n": "pump", "vb": k == 1},
                {"n": "valve", "vs": ["OPEN", "CLOSED"][k]},
                {"n": "energy", "s": k},
                {"n": "card", "vd": "1234"},
            ]
            for k in range(2)
        )
    )
    assert log.names == ("flow", "pump", "valve", "energy_sum")
    assert log.values == [[10, 0, 1, 100], [11, 1, 0, 101]]
    assert "left out 'card'" in log.notes


def test_the_drafts_bv_is_a_switch(read):
    log = read(lines({"bn": "/3306/0/", "bt": START + k, "e": [{"n": "5850", "bv": k > 0}]} for k in (0, 1)))
    assert (log.names, log.values) == (("/3306/0/5850",), [[0], [1]])


@pytest.mark.parametrize("live", [False, True])
def test_base_fields_end_with_their_pack(read, live):
    packs = [[{"bn": "x", "bt": START, "bv": 10, "n": "a", "v": 1}], [{"n": "a", "t": START + 1, "v": 2}]]
    log = read(lines(packs), ["xa", "a"], live=live, period=1.0)
    assert (log.times, log.values) == ([START, START + 1], [[11, None], [None, 2]])


def test_one_sensor_with_relative_times(read):
    log = read(json.dumps([{"bn": "level", "t": -2, "v": 1}, {"t": -1, "v": 2}, {"v": 3}]))
    assert (log.names, log.times, log.values) == (("level",), [-2, -1, 0], [[1], [2], [3]])


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"n": "a", "v": 1}, "SenML record of 'a' has no time"),
        ({"bt": START + 1, "v": 1}, "SenML record has no name"),
        ({"bt": START + 1, "n": "a", "v": 1, "scale_": 2}, "SenML needs the extension 'scale_'"),
        ({"bt": START + 1, "n": "a", "v": 1, "bver": 11}, "version '11' of SenML"),
        ({"bt": "noon", "t": 1, "n": "a", "v": 1}, "SenML adds 'bt' and 't', but they are 'noon' and '1'"),
        ({"bt": START + 1, "n": "a", "bv": 1, "v": [2]}, "SenML adds 'bv' and 'v'"),
        ({"bt": START + 1, "n": "a", "v": 1, "bu": "cm"}, "'a' has the unit 'cm', but had 'm'"),
    ],
)
def test_a_record_that_cannot_be_resolved_is_a_bad_row(read, record, message):
    first, last = ([{"bt": START + k, "n": "a", "u": "m", "v": k}] for k in (0, 2))
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        read(lines([first, [record], last]))
    assert read(lines([first, [record], last]), skip_bad_rows=True).values == [[0], [2]]


def test_packs_without_any_time_are_refused(read):
    with pytest.raises(ValueError, match=r"line 1: the SenML record of 'tank:flow' has no time"):
        read(lines(pack(k) for k in ROWS))


@pytest.mark.parametrize("names", [("n", "v"), ("u", "v", "s"), ("bt", "v"), ("bn", "bv"), ("bt", "level")])
def test_signals_that_are_named_like_its_labels_stay_signals(read, names):
    rows = [{"t": k} | dict.fromkeys(names, 5 + k) for k in range(3)]
    for content in (lines(rows), json.dumps(rows)):
        log = read(content)
        assert (log.names, log.values) == (names, [[5 + k] * len(names) for k in range(3)])


def test_so_does_one_that_comes_alone(read):
    assert read('{"bv": 12}\n{"bt": 25}\n{"v": 1}\n').names == ("bv", "bt", "v")
