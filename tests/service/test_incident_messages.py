"""The openings and endings of incidents reach subscribers once and in order."""

import shutil

import pytest

from streamslds.service import AlarmsLost, Producer, Subscriber
from streamslds.service.storage import incidents
from tests.service.harness import engine_of, readings, take


def feed(service, count, stream="a"):
    """Every hundred samples have one incident."""
    with Producer(service.address, stream=stream) as producer:
        producer.send_many(readings(count))


def stories(messages):
    return [(message["stream"], message["id"], message["state"]) for message in messages]


def expected(ids, stream="a"):
    return [(stream, id_, state) for id_ in ids for state in ("opened", "ended")]


def test_a_late_subscriber_gets_them_all_and_can_hand_over(make_service):
    service = make_service().start()
    feed(service, 15_000)
    with Subscriber(service.address, kinds="incident") as first:
        messages = take(first, 11)
    handed_over = {"after_incident": first.incident_position, "store": first.store}
    with Subscriber(service.address, kinds="incident", **handed_over) as second:
        while message := second.receive(2):
            messages.append(message)
    assert len(messages) > 256 + 11  # more than a page
    assert stories(messages) == expected(range(1, len(messages) // 2 + 1))


def test_they_go_only_to_those_who_ask_and_outlast_a_kill(make_service):
    service = make_service(["a", "ab"]).start()
    with (
        Subscriber(service.address) as as_before,
        Subscriber(service.address, streams="a", kinds=["alarm", "incident"]) as both,
    ):
        assert as_before.receive(0.1) is None and both.receive(0.1) is None
        feed(service, 100, "ab")
        feed(service, 100)
        service.kill()
        feed(service.start(), 100)
        alarms = service.alarms()
        assert take(as_before, len(alarms)) == alarms
        own_alarms = [alarm for alarm in alarms if alarm["stream"] == "a"]
        messages = take(both, len(own_alarms) + 4)
        assert as_before.receive(0.2) is None and both.receive(0.2) is None
    assert [message for message in messages if message["type"] == "alarm"] == own_alarms
    assert stories(message for message in messages if message["type"] == "incident") == expected([1, 2])


def test_a_copy_that_is_put_back_uses_no_number_again_and_a_new_store_is_noticed(make_service):
    service = make_service().start()
    feed(service, 100)
    service.stop()
    copy = shutil.copy(service.store, service.folder / "copy")
    feed(service.start(), 100)
    with Subscriber(service.address, kinds="incident") as subscriber:
        assert stories(take(subscriber, 4)) == expected([1, 2])
        service.stop()
        shutil.copy(copy, service.store)
        feed(service.start(), 200)
        assert stories(take(subscriber, 4)) == expected([2, 3])

        service.stop()
        service.store.unlink()
        feed(service.start(), 100)
        with pytest.raises(AlarmsLost, match="a new store"):
            take(subscriber, 1)
        assert stories(take(subscriber, 2)) == expected([1])


def test_the_log_is_bounded_and_says_what_is_gone(make_service, monkeypatch):
    monkeypatch.setattr(incidents, "KEPT", 5)
    with engine_of(make_service()) as engine, engine.store.transaction():
        log = engine.store.incidents
        for _ in range(1000):
            log.log({"stream": "a"})
        assert [change["number"] for change in log.replay(0, None)["changes"]] == list(range(991, 1001))
        assert log.replay(989, None)["too_old"] and not log.replay(990, None)["too_old"]
