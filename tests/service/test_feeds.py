"""Feeds as they really are: other people's formats, silence, rubbish and floods."""

import json
import re
import time
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq

from streamslds.model.kinds import BAD
from streamslds.service import Producer, Subscriber, wire
from tests.service.harness import (
    PATIENCE,
    PLANT,
    Raw,
    commit,
    engine_of,
    events,
    offer,
    readings,
    take,
    unbroken,
    until,
)


class Publisher:
    """A PUB socket that can tell when the service has subscribed."""

    def __init__(self, context):
        self.socket = context.socket(zmq.XPUB)
        self.socket.xpub_verbose = 1
        self.address = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"

    def wait(self, subscriptions=1):
        while subscriptions:
            assert self.socket.poll(1000 * PATIENCE)
            subscriptions -= self.socket.recv()[0]

    def send(self, message, *topic):
        self.socket.send_multipart(
            [*topic, message if isinstance(message, bytes) else msgpack.packb(message)]
        )


FORMS = {
    "list": lambda k, y: y,
    "flat": lambda k, y: dict(zip(PLANT.sensors, y, strict=True)) | {"ts": k, "site": "north"},
    "timestamp": lambda k, y: dict(zip(PLANT.sensors, y, strict=True)) | {"ts": msgpack.Timestamp(k)},
    "json": lambda k, y: json.dumps(
        {"ts": f"1970-01-01T00:{k // 60:02}:{k % 60:02}Z", "data": dict(zip(PLANT.sensors, y, strict=True))}
    ).encode(),
    "own": lambda k, y: {"stream": "a", "seq": k, "y": y},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_existing_feed_is_read_and_journalled(make_service, context, form):
    feed, Y = Publisher(context), readings(150)
    service = make_service({"a": {"feed": feed.address, "time_field": "ts"}}).start()
    feed.wait()
    for k, y in enumerate(Y.tolist()):
        feed.send(form(k, y))
    until(lambda: service.counters()["samples"] == 150)
    alarms = service.alarms()
    service.kill()
    assert service.start().counters()["samples"] == 150
    assert events(alarms) == unbroken(Y)[1]


def test_a_topic_for_each_channel_gives_the_alarms_of_whole_rows(make_service, context):
    feed, Y, start = Publisher(context), readings(70), 1_700_000_000
    service = make_service({"a": {"feed": feed.address, "topic": "plant/a"}})
    with service.in_thread():
        feed.wait()
        for k, y in enumerate(Y.tolist()):
            for i in range(PLANT.p - (k == 69)):
                i = (i + k) % PLANT.p
                body = json.dumps({"time": 1000 * (start + k), "value": y[i]})
                feed.send(body.encode(), f"plant/a/{PLANT.sensors[i]}".encode())
        until(lambda: service.counters()["samples"] == 70)  # the last is closed by the bounded wait
        status = service.status()["streams"]["a"]
        Y[69, (PLANT.p - 1 + 69) % PLANT.p] = float("nan")
        assert events(service.alarms()) == unbroken(Y, range(start, start + 70))[1] != []
    assert status["source"] == {"address": feed.address, "connected": True, "detail": ""}
    assert status["counters"]["malformed"] == 0


def test_a_request_in_json_is_answered_in_json(make_service, context):
    service = make_service()
    with service.in_thread():
        raw = Raw(context, service.address)

        def ask(text):
            raw.send(text.encode())
            assert raw.socket.poll(1000 * PATIENCE)
            return json.loads(raw.socket.recv())

        sample = {"v": 1, "session": "s", "seq": 0, "time": "2024-03-01T00:00:00Z", "y": [None] + [0.5] * 7}
        assert ask(json.dumps(sample))["durable"] == [[None, "s", 0]]
        recent = ask('{"v": 1, "type": "recent"}')
        assert (recent["time"], recent["readings"]) == ([1709251200.0], [sample["y"]])
        for text in [
            '{"v": 1',
            json.dumps(sample | {"session": "\ud800"}),
            '{"a":' * 5000,
            f'{{"id": {10**30}}}',
        ]:
            assert ask(text)["code"] == "malformed"


def test_estimates_carry_the_monitors_cleaned_readings_and_probabilities(make_service):
    service, Y = make_service(heartbeat=0.02), readings(60)
    with service.in_thread(), Subscriber(service.address, kinds=["filtered", "heartbeat"]) as subscriber:
        take(subscriber, 1)
        with Producer(service.address) as producer:
            producer.send_many(Y[:50], times=range(50))
            producer.send_many(Y[53:], times=range(53, 60))
        heard = [until(lambda: (m := take(subscriber, 1)[0])["type"] == "filtered" and m) for _ in range(57)]
    times = [*range(50), *range(53, 60)]
    for message, step in zip(heard, unbroken(Y[times], times)[0], strict=True):
        assert (message["index"], message["active"]) == (step.filtered.index, list(step.active))
        assert message["cleaned"] == step.cleaned.tolist()
        assert message["probability"] == step.filtered.probability.tolist()


def test_the_trend_shows_the_held_readings_of_an_on_change_sensor(make_service):
    service, nan = make_service(), float("nan")
    PLANT.with_hold().save(service.folder / "plant.json")
    with engine_of(service) as engine:
        for first, values in [(0, [1.0, nan]), (2, [nan, BAD, nan, 2.0]), (7, [nan])]:
            offer(engine, "a", [[value] + [0.0] * 7 for value in values], first)
            commit(engine)
        readings = engine.streams["a"].trend.rows(0).table[:, 1]
    np.testing.assert_array_equal(readings, [1, 1, 1, nan, nan, 2, 2, 2])


def test_a_message_of_many_frames_is_dropped_and_counted(make_service, context):
    feed = Publisher(context)
    service = make_service({"a": {"feed": feed.address}})
    with service.in_thread():
        raw = Raw(context, service.address)
        for frames in (9, 1000):
            raw.socket.send_multipart([b""] * frames + [msgpack.packb({"v": 1, "type": "describe"})])
        raw.socket.send_multipart([b""] * 8 + [msgpack.packb({"v": 1, "type": "status"})])
        assert raw.reply()["unroutable"] == 2
        feed.wait()
        for frames in (9, 1000, 8):
            feed.send([0.0] * 8, *[b"a"] * frames)
        until(lambda: service.status()["unroutable"] == 4 and service.counters()["samples"] == 1)


def test_an_untidy_feed_is_counted_and_leaves_its_neighbour_alone(make_service, context):
    feed, Y = Publisher(context), readings(200)
    service = make_service({name: {"feed": feed.address, "topic": name} for name in ("a", "b")}).start()
    feed.wait(2)
    for k, y in enumerate(Y.tolist()):
        feed.send({"y": y, "time": k}, b"b")
        feed.send({"y": y, "time": k}, b"b2")
        sample = {"y": y, "seq": k % 150, "time": {70: 4e9}.get(k, k + 10**9 * (k >= 180))}
        for _ in range({10: 0, 11: 0, 20: 2}.get(k, 1)):
            feed.send(sample, b"a")
        if k == 15:
            feed.send({"y": y, "seq": 10, "time": 10}, b"a")
            feed.send(b"\xc1", b"a")
            feed.send({"level": 3}, b"a")
    until(lambda: service.counters()["samples"] == 198)
    counts = {"missing": 2, "duplicates": 1, "late": 1, "wild": 1, "restarts": 1, "resets": 1, "malformed": 2}
    assert service.counters().items() >= counts.items()
    assert {name: n for name, n in service.counters("b").items() if n} == {"samples": 200}
    assert events(alarm for alarm in service.alarms() if alarm["stream"] == "b") == unbroken(Y)[1]


def test_the_feed_is_taken_up_again_after_an_oversize_frame(make_service, context):
    feed = Publisher(context)
    service = make_service({"a": {"feed": feed.address}}).start()
    feed.wait()
    feed.send(bytes(wire.MAX_FRAME + 1))
    feed.wait()
    feed.send([0.0] * 8)
    until(lambda: service.counters()["samples"] == 1)
    assert "oversize frame" in service.log


def test_a_quiet_feed_raises_its_own_alarm_once_even_across_a_crash(make_service):
    service = make_service({"a": {"stale_after": 0.3}, "b": {}}).start()
    with Subscriber(service.address) as subscriber, Producer(service.address, stream="a") as producer:
        (raised,) = take(subscriber, 1)
        assert (raised["stream"], raised["kind"], raised["state"]) == ("a", "stale", "raised")
        service.kill()
        assert service.start().status()["streams"]["a"]["stale"]
        time.sleep(0.5)
        producer.send([0.0] * 8)
        producer.flush()
        following = [(alarm["kind"], alarm["state"], alarm["index"]) for alarm in take(subscriber, 2)]
    assert following == [("stale", "cleared", 0), ("stale", "raised", 1)]


def test_a_flood_of_rubbish_is_counted_in_full_and_reported_in_brief(make_service, context):
    service, Y = make_service(["a", "b"]).start(), readings(200)
    raw = Raw(context, service.address)
    with Producer(service.address, stream="b") as producer:
        for k, y in enumerate(Y):
            producer.send(y)
            raw.send({"stream": "a", "session": "s", "seq": k, "y": {"\x1b[2J\n": 1}})
            raw.send({"stream": f"\x1b[2J{k}"})
            raw.send(b"\xc1")
    until(lambda: service.status()["unroutable"] == 400)
    assert service.counters("a")["malformed"] == 200
    assert events(service.alarms()) == unbroken(Y)[1]
    service.stop()
    assert "unknown sensor" in service.log and "more messages" in service.log
    assert len(service.log.splitlines()) <= 12 and "\x1b" not in service.log


@pytest.mark.parametrize("kind", [zmq.DEALER, zmq.REQ], ids=["DEALER", "REQ"])
def test_a_refusal_names_its_cause(make_service, context, kind):
    raw = Raw(context, make_service().start().address, kind)
    good = {"session": "s", "seq": 0, "y": [0.0] * 8}
    for message, cause in [
        (good | {"v": 2}, "v must be 1"),
        (good | {"tiem": 2}, "unknown field 'tiem'"),
        (good | {"session": None}, "need a session and a seq"),
        (good | {"stream": "b"}, "unknown stream 'b'; there are 'a'"),
        ({"session": "s", "seq": 0, "samples": [{"y": {}}] * 1001}, "1 to 1000"),
        ({"session": "s", "seq": 0, "samples": [{"y": {}}, {"y": 1}]}, "sample 1 of the message"),
        ({"type": "stats"}, "did you mean 'status'"),
        ({"type": "replay"}, "after must be"),
        (bytes(wire.MAX_MESSAGE + 1), "the limit is 1,048,576"),
    ]:
        assert cause in raw.ask(message)["reason"]
    assert raw.ask(good)["type"] == "ack"
    assert raw.ask({"type": "status"})["streams"]["a"]["counters"]["samples"] == 1


def test_metrics(make_service):
    parser = pytest.importorskip("prometheus_client.parser")
    name = 'tank "1" \\'
    service = make_service([name], metrics="127.0.0.1:*").start()
    with Producer(service.address) as producer:
        producer.send_many(readings(50))
    url = re.search(r"metrics on (http://127\.0\.0\.1:\S+)", service.log)[1]

    def scrape():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            families = parser.text_string_to_metric_families(page.read().decode())
        return {(s.name, s.labels.get("stream")): s.value for family in families for s in family.samples}

    values = until(lambda: (values := scrape())["streamslds_group_seconds_count", None] and values)
    assert values["streamslds_samples_total", name] == 50
    assert 0 < values["streamslds_unfamiliar_share", name] < 1
    assert values["streamslds_model_stale", name] == 0
    assert values["streamslds_open_alarms", name] == values["streamslds_alarm_events_total", None] == 1
