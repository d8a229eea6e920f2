"""Operators' actions are durable, recorded, in their place among the samples, and never doubled."""

import json

import numpy as np
import pytest

from streamslds import Monitor
from streamslds.service import Operator, Subscriber
from streamslds.service.streams.trend import AROUND
from tests.service.harness import (
    OPTIONS,
    PATIENCE,
    PLANT,
    Raw,
    as_sent,
    events,
    readings,
    take,
    unbroken,
    until,
)
from tests.service.test_commands import invoke
from tests.service.test_durability import send


def state(service):
    return service.status()["streams"]["a"]


def test_an_acceptance_keeps_its_place_among_the_samples_across_a_crash(make_service, context):
    service, Y = make_service().start(), readings(200, attacked=False)
    Y[40:, 2] += 15
    raw = Raw(context, service.address)
    accept = {"type": "accept", "input": PLANT.sensors[2], "comment": "new probe", "token": "t"}
    raw.send({"session": "s", "seq": 0, "samples": [{"y": y} for y in Y[:60].tolist()]})
    raw.send(accept)
    raw.send({"session": "s", "seq": 60, "after": 59, "samples": [{"y": y} for y in Y[60:90].tolist()]})
    answer, _, _ = sorted((raw.reply() for _ in range(3)), key=lambda reply: reply["type"])
    service.kill()
    service.start()
    assert raw.ask(accept)["action"] == answer["action"]
    assert (
        raw.ask({"session": "s", "seq": 90, "samples": [{"y": y} for y in Y[90:].tolist()]})["type"] == "ack"
    )

    monitor = Monitor(PLANT, **OPTIONS)
    expected = [*monitor.update_block(Y[:60]).events, *monitor.accept(PLANT.sensors[2])]
    after = monitor.update_block(Y[60:])
    raised, cleared = map(as_sent, expected)
    assert events(service.alarms()) == [raised, cleared | {"reason": "accepted"}] and not after.events
    recent = raw.ask({"type": "recent"})
    assert (recent["drift"], recent["cleaned"][-100:]) == (monitor.drift, after.cleaned[-100:].tolist())
    (action,) = raw.ask({"type": "history"})["actions"]
    assert (
        action.items() >= {"action": "accept", "alarms": [1], "comment": "new probe", "stream": "a"}.items()
    )


def test_acknowledgements_and_shelves_survive_a_crash(make_service):
    service, Y = make_service().start(), readings(150)
    send(service, Y)  # one attack has come and gone, and a second is on
    with Operator(service.address) as operator:
        assert [
            [alarm["number"] for alarm in state(service)[key]] for key in ("unacknowledged", "alarms")
        ] == [[1], [3]]
        seen = operator.acknowledge(stream="a", comment="seen")
        shelf = operator.shelve(3, seconds=3600)
        service.kill()
        (alarm,) = state(service.start())["alarms"]
        assert (seen["alarms"], state(service)["unacknowledged"]) == ([1, 3], [])
        assert (alarm["acknowledged"], alarm["shelved_until"]) == (seen["time"], shelf["time"] + 3600)
        assert operator.history(timeout=PATIENCE)["actions"] == [shelf, seen]
        assert operator.readings(1, timeout=PATIENCE)["actions"] == [seen]
        assert events(service.alarms()) == unbroken(Y)[1]


def test_a_shelf_marks_the_alarms_raised_meanwhile_and_ends_by_itself(make_service):
    service = make_service(heartbeat=0.02)
    with (
        service.in_thread(),
        Operator(service.address) as operator,
        Subscriber(service.address, kinds=["action", "heartbeat"]) as subscriber,
    ):
        take(subscriber, 1)
        send(service, readings(100))
        until_then = operator.shelve(1, seconds=3600)["until"]
        send(service, readings(50, 1))
        assert service.alarms()[2].items() >= {"state": "raised", "shelved_until": until_then}.items()
        operator.shelve(3, seconds=0.05)
        heard = [until(lambda: (m := take(subscriber, 1)[0])["type"] == "action" and m) for _ in range(3)]
        assert [(m["action"], m["by"], m["alarms"]) for m in heard][1:] == [
            ("shelve", "client", [3]),
            ("unshelve", "service", [3]),
        ]
        assert state(service)["shelves"] == [] and "shelved_until" not in state(service)["alarms"][0]


def test_a_wrong_action_is_refused_and_leaves_no_record(make_service, context):
    service = make_service({"a": {}, "b": {"stale_after": 0.01}})
    with service.in_thread():
        until(lambda: service.status()["last_alarm"])
        send(service, readings(150), stream="a")
        raw = Raw(context, service.address)
        assert raw.ask({"type": "acknowledge", "number": 2, "token": "t", "id": 7})["id"] == 7
        for request, cause in [
            ({"type": "accept", "number": 1}, "stale feed cannot be accepted"),
            ({"type": "accept", "number": 2}, "alarm 2 is not open"),
            ({"type": "accept", "number": 3}, "give the number that raised it"),
            ({"type": "accept", "number": 99}, "no alarm 99"),
            ({"type": "accept", "number": 4, "stream": "b"}, "another stream"),
            ({"type": "accept", "number": 4, "token": "t"}, "used for another action"),
            ({"type": "accept", "stream": "a", "input": "nil"}, "no open alarm on 'nil'"),
            ({"type": "acknowledge"}, "a stream must be named"),
            ({"type": "acknowledge", "number": 4, "seconds": 1}, "unknown field 'seconds'"),
            ({"type": "acknowledge", "number": 4, "comment": "x" * 1001}, "at most 1,000"),
            ({"type": "unshelve", "number": 4}, "not shelved"),
            *[
                ({"type": "shelve", "number": 4, "seconds": s}, "seconds must")
                for s in (None, 0, 1e9, np.nan, "1")
            ],
        ]:
            assert cause in raw.ask(request)["reason"]
        assert service.status()["last_action"] == 1


def test_the_readings_around_an_alarm_are_stored_across_a_crash(make_service):
    service, Y = make_service(keep_readings=1).start(), readings(900, attacked=False)
    Y[200:220, 0] += 15
    send(service, Y[:250])
    service.kill()
    with Operator(service.start().address) as client:
        assert (
            client.readings(1, timeout=PATIENCE).items()
            >= {"complete": False, "index": list(range(80, 250))}.items()
        )
        send(service, Y[250:])
        found = client.readings(1, timeout=PATIENCE)
        around = slice(200 - AROUND, 201 + AROUND)
        assert (found["complete"], found["readings"], found["cleared"]["number"]) == (
            True,
            Y[around].tolist(),
            2,
        )
        assert found["cleaned"] == [step.cleaned.tolist() for step in unbroken(Y[:400])[0][around]]
        send(service, readings(100))
        assert [bool(client.readings(number, timeout=PATIENCE)["index"]) for number in (1, 3)] == [
            False,
            True,
        ]


def test_the_commands(make_service):
    service = make_service()
    with service.in_thread():
        send(service, readings(50))
        connect = ["--connect", service.address]
        assert invoke("acknowledge", 1, "-m", "on it\x1b[2J", *connect).stdout.endswith(
            "acknowledged #1 of a: on it\\x1b[2J\n"
        )
        assert "shelved #1 of a until" in invoke("shelve", 1, "--for", "1.5h", *connect).stdout
        assert "unshelved #1" in invoke("unshelve", "--stream", "a", *connect).stdout
        assert "accepted #1" in invoke("accept", "--input", PLANT.sensors[0], *connect).stdout
        assert "alarm 1 is not open" in invoke("accept", 1, *connect, code=1).stderr
        assert "give an alarm's number" in invoke("accept", *connect, code=2).stderr
        assert "such as 90s" in invoke("shelve", 1, "--for", "soon", *connect, code=2).stderr
        lines = invoke("history", *connect).stdout.splitlines()
        assert (
            len(lines) == 6
            and lines[0].startswith("#1  a")
            and lines[-1].endswith("accepted as the new normal")
        )
        shelf = json.loads(invoke("history", "--json", *connect).stdout.splitlines()[2])
        assert shelf["until"] - shelf["time"] == pytest.approx(5400)
