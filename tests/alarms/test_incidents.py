from dataclasses import replace

import numpy as np
import pytest

from streamslds import Event, Model, Monitor
from streamslds.alarms.incidents import QUIET, Incidents, Numbering
from streamslds.alarms.wording import Disagreement, event_line, incident_line, reason_sentence, some_names

MODEL = Model(A=[[0.9]], C=[[1]] * 4, Q=0.01, R=1, sensors=list("abcd")).with_sensor_attacks()


def alarm(name, start, stop, evidence=10.0, kind="attack", **more):
    """The events of one alarm. With no `stop` it stays open."""
    place = {"index": start, "time": 60.0 * start, "onset": start, "onset_time": 60.0 * start}
    size = 2.0 if kind in ("attack", "drift") else None
    raised = Event(kind=kind, state="raised", input=name, size=size, evidence=evidence, **place, **more)
    if stop is None:
        return [raised]
    return [raised, replace(raised, state="cleared", index=stop, time=60.0 * stop)]


def in_order(*alarms):
    return sorted((e for events in alarms for e in events), key=lambda e: (e.index, e.state == "raised"))


def only_incident(*alarms):
    (incident,) = Incidents().fold(in_order(*alarms), now=10_000)
    return incident


@pytest.mark.parametrize("seed", range(20))
def test_incidents_are_the_stretches_of_alarm_with_short_gaps_closed(seed):
    random = np.random.default_rng(seed)
    alarms = []
    in_alarm = np.zeros(3000, bool)
    for name in "abc":
        edges = np.cumsum(random.integers(1, [150, 20] * 15))
        for start, stop in edges.reshape(-1, 2).tolist():
            alarms.append(alarm(name, start, stop))
            in_alarm[start:stop] = True
    rows = np.flatnonzero(in_alarm)
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) - 1 > QUIET) + 1)
    expected = [(k + 1, stretch[0], stretch[-1] + 1) for k, stretch in enumerate(stretches)]

    events = in_order(*alarms)
    at_once = Incidents().fold(events, now=3000)
    assert [(each.id, each.start, each.end) for each in at_once] == expected
    assert sum(each.count for each in at_once) == len(alarms)
    for event in Numbering().label(events):
        _, start, end = expected[event.incident - 1]
        assert start <= event.index <= end

    fold = Incidents()
    by_sample = [found for k in range(3000) for found in fold.fold([e for e in events if e.index == k], k)]
    assert by_sample == at_once


@pytest.mark.parametrize(("gap", "ids"), [(QUIET, [1, 1]), (QUIET + 1, [1, 2])])
def test_the_longest_gap_inside_an_incident(gap, ids):
    events = Numbering().label(in_order(alarm("a", 0, 10), alarm("b", 10 + gap, None)))
    assert [event.incident for event in events if event.state == "raised"] == ids


def test_drift_does_not_hold_an_incident_open_and_clears_under_its_own_id():
    events = in_order(alarm("a", 10, 510, kind="drift"), alarm("b", 500, 505))
    assert [event.incident for event in Numbering().label(events)] == [1, 2, 2, 1]
    assert [(each.start, each.end) for each in Incidents().fold(events, now=600)] == [(10, 10), (500, 505)]


def test_the_end_of_a_log_ends_an_incident_only_if_no_alarm_is_open():
    for stop, ends in ((20, [20]), (None, [])):
        fold = Incidents()
        assert fold.fold(alarm("a", 10, stop), now=25) == []
        assert [incident.end for incident in fold.finish()] == ends


@pytest.mark.parametrize(
    "alarms",
    [
        [alarm("first", 0, 10), alarm("second", 1, 11)],
        [alarm("second", 0, 10), alarm("first", 0, 10, evidence=30.0)],
        [alarm("second", 0, 10), alarm("first", 0, 6), alarm("first", 8, 14)],
        [alarm("second", 0, 1), alarm("first", 1, 40)],
        [alarm(None, 0, 10, kind="unexplained", channels=("first", "second"))],
    ],
    ids=["earlier", "stronger", "longer", "outlasts a wrong name", "furthest out"],
)
def test_the_likeliest_suspect_comes_first(alarms):
    assert [suspect.name for suspect in only_incident(*alarms).suspects()] == ["first", "second"]


def test_an_open_alarm_gains_weight_as_it_lasts():
    fold = Incidents()
    fold.fold(in_order(alarm("a", 0, 5), alarm("b", 5, None)))
    assert [fold.current.suspects(now)[0].name for now in (6, 100)] == ["a", "b"]


def test_a_blip_does_not_replace_the_size_of_an_attack():
    blip = [replace(event, size=-0.1) for event in alarm("a", 60, 61, evidence=5.0)]
    (suspect,) = only_incident(alarm("a", 0, 50), blip).suspects()
    assert (suspect.size, suspect.samples) == (2.0, 51)


def attacked_readings():
    readings = np.random.default_rng(0).normal(size=(400, 4))
    readings[50:100, 0] += 9
    readings[110:140, 1] += 9
    readings[250:300, 1] += 9
    return readings


@pytest.mark.parametrize("stop", [20, 70, 105, 150, 200, 270])
def test_a_monitors_ids_go_on_across_a_checkpoint(stop):
    readings = attacked_readings()
    unbroken = Monitor(MODEL).update_block(readings).events
    assert [event.incident for event in unbroken] == [1, 1, 1, 1, 2, 2]

    before = Monitor(MODEL)
    events = [event for row in readings[:stop] for event in before.update(row).events]
    after = Monitor.from_bytes(before.to_bytes(), MODEL)
    assert after.alarms == before.alarms
    assert set(after.alarms) <= set(events)
    assert (*events, *after.update_block(readings[stop:]).events) == unbroken


@pytest.mark.parametrize("clear", [Monitor.accept, Monitor.reset])
def test_an_operators_clearing_carries_the_id(clear):
    monitor = Monitor(MODEL)
    monitor.update_block(attacked_readings()[:270])
    assert [event.incident for event in clear(monitor)] == [2]


def test_a_last_name_is_given_and_not_counted():
    said = [some_names("abcde"[:count]) for count in range(6)]
    assert said == ["", "a", "a and b", "a, b and c", "a, b, c and d", "a, b, c and 2 more"]


def test_a_line_gives_units_channels_and_reasons():
    incident = only_incident(alarm("a", 1, 5), alarm("b\x1b", 2, 4, None, "stuck"))
    assert incident_line(incident, 99, {"a": "bar"}) == (
        "Incident 1  60 s to 300 s  attack on a; 2 alarms; suspects: a +2 bar and b\\x1b stuck"
    )
    event = alarm(None, 1, 2, kind="unexplained", channels=tuple("abcde"))[1]
    assert event_line(replace(event, reason="unverifiable")).endswith(
        "(furthest out a, b, c and 2 more, since 60 s): "
        "nothing can confirm it any more; the trouble may go on"
    )
    assert event_line(alarm("a", 1, None, None, "drift")[0], unit="m") == (
        "60 s  NOTICE   a has drifted (size +2 m, since 60 s)"
    )


@pytest.mark.parametrize(
    ("numbers", "said"),
    [
        (
            (101325.4, 0, 101324.1, 0.1),
            "101325.4 Pa when it was first named; going by b and c, it should have read 101324.1 ± 0.2 Pa.",
        ),
        ((5.0, 3.0, 5.1, 0.1), "5 Pa when it was first named; going by the model, it should have read 3 Pa."),
        (
            (5.0, 3.0, np.nan, np.nan),
            "5 Pa when it was first named; going by the model, it should have read 3 Pa.",
        ),
    ],
)
def test_the_reason_says_what_was_read_and_what_should_have_been(numbers, said):
    (suspect,) = only_incident(alarm("a", 1, 5)).suspects()
    assert reason_sentence(suspect, Disagreement.of(*numbers), ("b", "c"), "Pa") == f"a read {said}"


def test_a_reading_that_nothing_disputes_is_not_quoted():
    assert Disagreement.of(5.0, 5.0, 5.1, 0.1) is None
    assert Disagreement.of(np.nan, 5.0, 5.1, 0.1) is None
