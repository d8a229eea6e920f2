"""The service's incidents: durable, handled as a whole, searchable, and never lost from the list."""

import shutil
import time
from contextlib import suppress

import numpy as np
import pytest

from streamslds import Event, Monitor
from streamslds.alarms.incidents import QUIET, Incidents
from streamslds.service import Operator, Producer
from streamslds.service.access import Rights
from streamslds.service.requests import Requests
from streamslds.service.streams import lifecycle
from streamslds.service.streams.recordings import MOST_SAMPLES
from streamslds.service.streams.served import Change
from streamslds.service.streams.trend import AROUND, RECENT
from tests.service.harness import OPTIONS, PATIENCE, PLANT, commit, engine_of, offer, readings
from tests.service.test_commands import invoke
from tests.service.test_durability import send
from tests.service.test_stored_journal import FIXTURES, configure

A, B, C = PLANT.sensors[:3]


def attacked(count, *attacks):
    """Readings with a bias of 15 for each (sensor, start, stop)."""
    Y = readings(count, attacked=False)
    for sensor, start, stop in attacks:
        Y[start:stop, PLANT.sensors.index(sensor)] += 15
    return Y


def feed(engine, Y, stop):
    """Give the stream the rows that it has not had, up to `stop`."""
    first = engine.streams["a"].stream.monitor.index
    offer(engine, "a", Y[first:stop], first)
    commit(engine)


def ask(engine, kind, **fields):
    answers = []
    rights = Rights("tester", read=True, operate=True)
    Requests(engine, {}, "").answer({"type": kind, **fields}, rights, answers.append)
    while engine.busy:
        engine.commit(group := engine.work())
        answers += [answer for _, answer in group.answers]
    if answers[0].get("type") == "error":
        raise ValueError(answers[0]["reason"])
    return answers[0]


def listed(engine):
    """The id of each incident that is open or unacknowledged, with whether it calls for attention."""
    found = ask(engine, "incidents", standing=True)["incidents"]
    return [(each["id"], each["unacknowledged"] > 0) for each in found]


def log(engine):
    return [
        (change["id"], change["state"], change["shelved"]) for change in engine.store.incidents.changes(0)
    ]


@pytest.mark.parametrize("crashes", [[], [45, 65, 75, 110, 131, 215]])
def test_incidents_are_those_of_a_plain_monitor_whatever_the_crashes(make_service, crashes):
    service = make_service()
    Y = attacked(400, (A, 40, 60), (B, 70, 100), (C, 200, 220))
    for stop in [*crashes, 400]:
        with engine_of(service) as engine:
            feed(engine, Y, stop)
    expected = Incidents().fold(Monitor(PLANT, **OPTIONS).update_block(Y).events, 399)
    with engine_of(service) as engine:
        found = ask(engine, "incidents")["incidents"][::-1]
        assert len(expected) == 2
        for ours, theirs in zip(found, expected, strict=True):
            assert (ours["id"], ours["start"], ours["end"]) == (theirs.id, theirs.start, theirs.end)
            assert [each["name"] for each in ours["suspects"]] == [each.name for each in theirs.suspects()]
            stored = ask(engine, "incident_readings", incident=theirs.id)
            assert (
                stored["index"][0] == max(theirs.start - AROUND, 0)
                and stored["index"][-1] >= theirs.end + QUIET
            )
            assert stored["readings"] == Y[stored["index"][0] : stored["index"][-1] + 1].tolist()
        assert log(engine) == [(k, state, False) for k in (1, 2) for state in ("opened", "ended")]
        assert len(ask(engine, "recent")["index"]) == RECENT


def test_a_restart_keeps_the_whole_trend(make_service):
    service = make_service()
    with engine_of(service) as engine:
        feed(engine, readings(400), 400)
        before = ask(engine, "recent")
        with engine.store.transaction():
            engine.save()
    with engine_of(service) as engine:
        np.testing.assert_equal(ask(engine, "recent"), before)


def test_a_dead_feed_is_not_fresh_after_a_restart(make_service, monkeypatch):
    service = make_service(["a", "b"])
    with engine_of(service) as engine:
        for name in "ab":
            offer(engine, name, readings(50))
        commit(engine)
    an_hour_later = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: an_hour_later)
    for _ in range(2):
        with engine_of(service) as engine:
            assert all(
                3600 <= status["quiet_for"] < 3700 for status in ask(engine, "status")["streams"].values()
            )
    with engine_of(service) as engine:
        answers = []
        Requests(engine, {}, "").answer({"type": "incidents"}, Rights("", read=True), answers.append)
        assert [each["suspects"][0]["present_size"] > 10 for each in answers[0]["incidents"]] == [True, True]


def test_a_long_incident_is_covered_from_end_to_end_within_the_bound(make_service):
    service = make_service()
    Y = attacked(2700, (A, 200, 2600))
    for stop in (900, 1301, 2700):
        with engine_of(service) as engine:
            feed(engine, Y, stop)
            stored = ask(engine, "incident_readings", incident=1, channels=[A])
    assert stored["index"] == list(range(80, stored["index"][-1] + 1, 4))
    assert stored["index"][-1] > 2600 and len(stored["index"]) <= MOST_SAMPLES
    assert stored["readings"] == Y[stored["index"], :1].tolist()


def test_a_ramp_shows_its_present_size_and_the_reason(make_service):
    Y = attacked(200)
    Y[50:, 0] += 15 + 0.2 * np.arange(150)
    with engine_of(make_service()) as engine:
        feed(engine, Y, 200)
        (incident,) = ask(engine, "incidents")["incidents"]
    suspect = incident["suspects"][0]
    assert suspect["present_size"] == pytest.approx(44.8, abs=3) and suspect["size"] == pytest.approx(
        15, abs=3
    )
    assert incident["summary"].startswith(f"{A} read {Y[50, 0]:.3g} when it was first named")


def test_a_later_blip_does_not_replace_an_unacknowledged_attack(make_service):
    service = make_service()
    with engine_of(service) as engine:
        feed(engine, attacked(300, (A, 40, 100), (A, 200, 201)), 300)
    with engine_of(service) as engine:
        assert listed(engine) == [(2, True), (1, True)]
        assert [alarm["index"] for alarm in ask(engine, "status")["streams"]["a"]["unacknowledged"]] == [
            40,
            200,
        ]
        ask(engine, "shelve", number=3, seconds=60)
        assert listed(engine) == [(1, True)]
        assert [alarm["index"] for alarm in engine.streams["a"].status()["unacknowledged"]] == [40]
        ask(engine, "acknowledge", incident=1)
        assert listed(engine) == []


def test_an_incident_stays_listed_when_its_alarms_are_no_longer_kept(make_service):
    with engine_of(make_service(keep_alarms=2)) as engine:
        feed(engine, readings(400), 400)
        assert listed(engine) == [(k, True) for k in (4, 3, 2, 1)]
        assert ask(engine, "acknowledge", incident=1)["action"]["alarms"] == [1]


def test_acknowledging_an_incident_covers_what_follows_from_it_but_not_news(make_service):
    service = make_service()
    Y = attacked(600, (A, 40, 600), (B, 55, 60), (C, 500, 600))
    with engine_of(service) as engine:
        feed(engine, Y, 45)
        ask(engine, "acknowledge", incident=1, comment="seen")
    with engine_of(service) as engine:
        feed(engine, Y, 100)
        assert listed(engine) == [(1, False)]
        assert all("acknowledged" in alarm for alarm in ask(engine, "incident_details", incident=1)["alarms"])
        feed(engine, Y, 600)
        assert listed(engine) == [(1, True)]
        assert log(engine) == [(1, "opened", False), (1, "escalated", False)]


def test_a_dead_sensor_does_not_hide_an_attack(make_service):
    Y = attacked(100, (B, 60, 100))
    Y[20:, 0] = np.nan
    with engine_of(make_service()) as engine:
        feed(engine, Y, 50)
        ask(engine, "shelve", incident=1, seconds=3600)
        feed(engine, Y, 100)
        assert listed(engine) == [(1, True)] and log(engine)[-1] == (1, "escalated", False)


def test_a_shelved_incident_counts_its_repeats_and_unshelving_brings_it_back(make_service):
    Y = attacked(300, (A, 40, 50), (B, 65, 70), (A, 80, 85), (A, 200, 300))
    with engine_of(make_service()) as engine:
        feed(engine, Y, 45)
        ask(engine, "acknowledge", incident=1)
        feed(engine, Y, 60)
        assert not engine.streams["a"].standing.open_alarms
        ask(engine, "shelve", incident=1, seconds=3600)
        feed(engine, Y, 220)
        shelves = engine.streams["a"].status()["shelves"]
        assert [(shelf["input"], shelf["repeats"]) for shelf in shelves] == [(A, 2), (B, 0)]
        assert listed(engine) == [(2, False)] and engine.annunciator.is_shelved("a", 2)
        ask(engine, "acknowledge", incident=2)
        ask(engine, "unshelve", incident=2)
        assert listed(engine) == [(2, True)]
        assert "acknowledged" not in engine.streams["a"].status()["alarms"][0]
        assert log(engine)[1:] == [(1, "ended", True), (2, "opened", True), (2, "escalated", False)]


def test_an_input_whose_alarm_has_cleared_and_been_acknowledged_can_be_shelved(make_service):
    with engine_of(make_service()) as engine:
        feed(engine, attacked(60, (A, 40, 50)), 60)
        ask(engine, "acknowledge", number=1)
        assert ask(engine, "shelve", input=A, seconds=60)["action"]["alarms"] == [1]


def test_a_token_does_not_pass_a_changed_action_off_as_done(make_service):
    with engine_of(make_service()) as engine:
        feed(engine, readings(50), 50)
        order = {"number": 1, "seconds": 900.1, "comment": "a", "token": "t"}
        assert ask(engine, "shelve", **order) == ask(engine, "shelve", **order)
        for change in ({"seconds": 3600}, {"comment": "b"}, {"number": None, "incident": 1}):
            with pytest.raises(ValueError, match="used for another action"):
                ask(engine, "shelve", **order | change)


def test_unexplained_readings_are_accepted_while_another_alarm_stays_open(make_service):
    service = make_service()
    plant = PLANT.replace(B=PLANT.B[:, :1], D=PLANT.D[:, :1], inputs=PLANT.inputs[:1])
    plant.save(service.folder / "plant.json")
    with engine_of(service) as engine:
        feed(engine, attacked(100, (A, 40, 100), (B, 60, 100)), 100)
        open_alarms = engine.streams["a"].standing.open_alarms
        ask(engine, "accept", number=open_alarms["unexplained", None]["number"])
        assert list(open_alarms) == [("attack", A)]


def test_a_stale_feed_is_an_incident_in_the_plants_time(make_service):
    Y = attacked(100)
    with engine_of(make_service()) as engine:
        feed(engine, Y, 10)
        served = engine.streams["a"]
        with engine.store.transaction():
            engine.record(served, [Change(served.stale())], engine.work())
        feed(engine, Y, 100)
        (incident,) = ask(engine, "incidents")["incidents"]
        assert (incident["title"], incident["start_time"]) == ("the feed is stale", 9.0)
        assert incident["end"] == 10


def test_no_id_is_used_twice_when_a_stream_is_reset(make_service):
    service = make_service().start()
    send(service, readings(50))
    service.stop()
    send(service.start("--reset", "a"), readings(50))
    with Operator(service.address) as operator:
        found = operator.incidents(timeout=PATIENCE)["incidents"]
    assert [(each["id"], each["start"], each["end"]) for each in found] == [(2, 40, None), (1, 40, 40)]
    assert [alarm["incident"] for alarm in service.alarms()] == [1, 1, 2]


def test_incidents_are_found_by_date_channel_and_text(make_service):
    service = make_service()
    day = 1_700_000_000
    with service.in_thread(), Operator(service.address) as operator:
        with Producer(service.address) as producer:
            producer.send_many(readings(400), times=range(day, day + 400))
        said = invoke(
            "comment", "--incident", 2, "-m", "Work ORDER 100%", "--connect", service.address
        ).stdout
        assert "commented on incident 2 of a: Work ORDER 100%" in said

        def ids(**search):
            return [each["id"] for each in operator.incidents(timeout=PATIENCE, **search)["incidents"]]

        assert ids() == [4, 3, 2, 1] and ids(before=3, limit=1) == [2]
        assert ids(since=day + 150, until=day + 241) == [3, 2]
        assert ids(channel=C.upper()) == [3] and ids(channel=C[:1]) == []
        assert ids(text="order 100%") == [2] and ids(text="%%") == []
        assert ids(text=f"attack on {A}") == [1]
        with pytest.raises(ValueError, match="has no incident 9"):
            operator.acknowledge(incident=9)
        with pytest.raises(ValueError, match="comment is empty"):
            operator.comment(incident=1, comment=" ")


@pytest.mark.parametrize("name", ["store-v1.db", "store-v2.db"])
def test_an_old_stores_open_alarm_is_an_open_incident(make_service, name):
    service = configure(make_service())
    shutil.copy(FIXTURES / name, service.store)
    with engine_of(service) as engine:
        (incident,) = ask(engine, "incidents", standing=True)["incidents"]
        assert (incident["start"], incident["end"], incident["title"]) == (20, None, "attack on c")
        assert incident["unacknowledged"] == 1 and log(engine) == []


def test_an_old_stores_history_gets_its_incidents(make_service):
    """The fixture had attacks on c and a from 20 to 60, on c and b from 125 to 150, and on b from 250 on.

    It kept only its last six events. The alarm at 125 was acknowledged.
    """
    service = configure(make_service(), ["tank"])
    shutil.copy(FIXTURES / "store-v2-history.db", service.store)
    with engine_of(service) as engine:
        found = ask(engine, "incidents")["incidents"][::-1]
        stories = [(each["start"], [suspect["name"] for suspect in each["suspects"]]) for each in found]
        assert [(start, sorted(names)) for start, names in stories] == [
            (50, ["a"]),
            (125, ["b", "c"]),
            (250, ["b"]),
        ]
        assert [each["end"] is None for each in found] == [False, False, True]
        assert listed(engine) == [(3, True), (1, True)]
        assert [each["id"] for each in ask(engine, "incidents", text="work order")["incidents"]] == [2]
        assert [alarm["incident"] for alarm in ask(engine, "replay", after=0)["alarms"]] == [1, 2, 2, 2, 2, 3]
        excerpt = ask(engine, "readings", number=5)
        assert excerpt["readings"][excerpt["index"].index(125)][2] == np.sin(375) + 20
        assert np.isnan(excerpt["expected"][0]).all()


def test_a_removed_streams_incident_ends_and_can_still_be_found_and_acknowledged(make_service):
    service = make_service(["a", "b"])
    with engine_of(service) as engine:
        feed(engine, attacked(70, (A, 40, 60)), 70)
        service.configure(["b"])
        announced = lifecycle.Reload(engine, service.load()).apply().announcements
        assert [(each["type"], each["state"], each["end"]) for each in announced] == [
            ("incident", "ended", 60)
        ]
    with engine_of(service) as engine:
        assert listed(engine) == [(1, True)]
        ask(engine, "acknowledge", stream="a", incident=1)
        assert listed(engine) == [] and ask(engine, "incidents", stream="a")["total"] == 1


def test_a_drift_notice_stays_listed_but_lets_its_incident_end(make_service):
    service = make_service()
    place = {"index": 9, "time": 9.0, "onset": 0, "onset_time": 0.0}
    notice = Event(kind="drift", state="raised", input=A, size=0.5, evidence=None, **place)
    Y = attacked(200, (B, 100, 200))
    with engine_of(service) as engine:
        feed(engine, Y, 10)
        with engine.store.transaction():
            engine.record(engine.streams["a"], [Change(notice)], engine.work())
        feed(engine, Y, 200)
        found = ask(engine, "incidents", standing=True)["incidents"]
        assert [(each["id"], each["end"], each["open_alarms"]) for each in found] == [(2, None, 1), (1, 9, 1)]
        assert found[1]["summary"].startswith(f"{A} has drifted by +0.5")
        ask(engine, "accept", incident=1)
        assert listed(engine) == [(2, True)]
        assert ask(engine, "history")["alarms"][0].items() >= {"kind": "drift", "incident": 1}.items()


@pytest.mark.parametrize("seed", range(4))
def test_whatever_operators_do_nothing_leaves_the_list_unhandled(make_service, seed):
    random = np.random.default_rng(seed)
    starts = np.sort(random.choice(np.arange(20, 560), 14, replace=False)).tolist()
    Y = attacked(600, *[(PLANT.sensors[random.integers(3)], k, k + random.integers(1, 25)) for k in starts])
    service = make_service()
    for stop in range(40, 601, 40):
        with engine_of(service) as engine:
            feed(engine, Y, stop)
            alarms = [each for each in ask(engine, "history")["alarms"] if each["state"] == "raised"]
            if alarms:
                alarm = alarms[random.integers(min(len(alarms), 3))]
                order = [{"number": alarm["number"]}, {"incident": alarm["incident"]}][random.integers(2)]
                kind = random.choice(["acknowledge", "shelve", "unshelve", "unshelve", "comment"]).item()
                if kind == "shelve":
                    order["seconds"] = 3600
                with suppress(ValueError):
                    ask(engine, kind, comment="why", **order)
            before = engine.streams["a"].standing.status()
        with engine_of(service) as engine:
            for name, entries in engine.streams["a"].standing.status().items():
                assert sorted(each["number"] for each in entries) == sorted(
                    each["number"] for each in before[name]
                )
            calling = {id_ for id_, is_calling in listed(engine) if is_calling}
            for alarm in alarms:
                actions = engine.store.history.actions_in("a", alarm["incident"])
                handled = any(action["action"] in ("acknowledge", "shelve") for action in actions)
                assert alarm["incident"] in calling or handled or "shelved_until" in alarm
            changes = [(id_, state) for id_, state, _ in log(engine) if state != "escalated"]
            assert changes == [(1 + k // 2, ("opened", "ended")[k % 2]) for k in range(len(changes))]
