"""Outages, copies of a store, and the limits and habits of MQTT brokers."""

import math
import shutil
import struct
from contextlib import closing

import numpy as np
import pytest
from paho.mqtt.client import MQTTMessage

from streamslds.feed.stream import Stream
from streamslds.plants import quadruple_tank, simulate
from streamslds.service import Producer
from streamslds.service.sources.mqtt import subscriptions
from streamslds.service.sources.mqtt.redelivery import Unconfirmed
from streamslds.service.storage.backup import backup
from streamslds.service.storage.store import Store
from tests.service.harness import PLANT, readings, until
from tests.service.sources.mock_broker import MockBroker
from tests.service.sources.test_mqtt import START, by_channel, feed

TANK = quadruple_tank().with_sensor_attacks()


@pytest.fixture
def make_mock():
    made = []

    def make(**limits):
        made.append(MockBroker(**limits))
        return made[-1]

    yield make
    for mock in made:
        mock.close()


@pytest.fixture
def seeds(monkeypatch):
    """The values that the source gives the held channels outside any sample. An unknown one is None."""
    given = []
    check_seed = Stream.check_seed

    def record(stream, values):
        given.extend((name, None if math.isnan(value) else value) for name, value in values.items())
        return check_seed(stream, values)

    monkeypatch.setattr(Stream, "check_seed", record)
    return given


def tank_sample(k, y=None):
    values = [0.0] * TANK.p if y is None else y.tolist()
    return {"time": START + k * TANK.dt} | dict(zip(TANK.sensors, values, strict=True))


def catch_up(peer, service):
    """Wait until the service has taken all that the broker had for it."""
    before = service.status()["counters"]["malformed"]
    peer.publish("plant/a/sample", b"{the last")
    until(lambda: service.status()["counters"]["malformed"] > before)


@pytest.mark.parametrize("lost_by", ["QoS 0", "a full queue"])
def test_a_command_that_changed_unseen_in_an_outage_raises_no_attack(make_broker, serve, lost_by):
    broker = make_broker(f"max_queued_messages {100 if lost_by == 'QoS 0' else 10}")
    peer = broker.client()
    commands = np.full((160, 2), 3.0)
    commands[53:, 0] = 5.0
    Y = simulate(TANK, len(commands), commands=commands, seed=1)[1]
    qos = 0 if lost_by == "QoS 0" else 1

    def run_plant(start, stop):
        for k in range(start, stop):
            if k == 53:
                peer.publish("plant/a/pump1", {"time": START + k * TANK.dt, "value": 5}, retain=True, qos=qos)
            peer.publish("plant/a/sample", tank_sample(k, Y[k]))
            peer.flush()

    for pump in TANK.commands:
        peer.publish(f"plant/a/{pump}", {"time": START, "value": 3}, retain=True, qos=qos)
    peer.flush()
    service = serve(TANK, a=feed(broker)).connected()
    run_plant(0, 40)
    catch_up(peer, service)
    service.stop()
    run_plant(40, 61)
    service.start().connected()
    catch_up(peer, service)
    run_plant(61, 160)
    until(lambda: service.status()["time"] >= START + 158 * TANK.dt)
    assert [alarm for alarm in service.ask("replay", after=0)["alarms"] if alarm["kind"] == "attack"] == []


def test_what_each_command_is_told_after_an_outage(broker, serve, seeds):
    peer = broker.client()
    peer.publish("plant/a/pump1", 1.0, retain=True, qos=0)
    peer.publish("plant/a/pump2", {"time": START, "value": 1.0}, retain=True)
    peer.flush()
    service = serve(TANK, a=feed(broker)).connected()

    def told_after(*messages, broker_forgets=False):
        catch_up(broker.client(), service)
        service.stop()
        if broker_forgets:
            broker.kill()
            broker.start()
        seeds.clear()
        publisher = broker.client()
        for pump, body, options in messages:
            publisher.publish(f"plant/a/{pump}", body, **options)
        publisher.publish("elsewhere", 0)
        publisher.flush()
        catch_up(publisher, service.start().connected())
        return {pump: [value for name, value in seeds if name == pump] for pump in TANK.commands}

    # The session keeps no message of QoS 0, so pump1 is unknown until its retained message comes.
    assert told_after(("pump1", 2.0, {"retain": True, "qos": 0})) == {"pump1": [None, 2.0], "pump2": [1.0]}
    # A change that the session brought in its place is not given a second time.
    assert told_after(("pump2", {"time": START + 1, "value": 3.0}, {"retain": True}))["pump2"] == []
    # A retained message does not undo a later one that was not retained.
    assert told_after(("pump2", {"time": START + 2, "value": 4.0}, {}))["pump2"] == []
    assert told_after()["pump2"] == []
    assert told_after(broker_forgets=True) == {"pump1": [None], "pump2": [None]}


def test_a_restored_backup_beside_production_leaves_it_its_session(broker, make_service):
    production = make_service({"a": feed(broker)}).start()
    until(lambda: production.status()["streams"]["a"]["source"]["connected"])
    trial = make_service({"a": feed(broker)})
    backup(production.store, trial.store)
    trial.start()
    until(lambda: trial.status()["streams"]["a"]["source"]["connected"])
    peer = broker.client()
    Y = readings(300)
    by_channel(peer, Y[:150])
    trial.stop()
    by_channel(peer, Y[150:], 150)
    trial.start()  # the copy keeps a session of its own
    for service in (production, trial):
        until(lambda service=service: service.status()["streams"]["a"]["time"] == START + 299)
        assert (service.counters()["samples"], service.counters()["missing"]) == (300, 0)
    assert "taken over" not in broker.log + production.log


def test_only_a_copy_in_another_place_is_another_installation(tmp_path):
    def installation(folder):
        with closing(Store(tmp_path / folder / "plant.sqlite", 10)) as store, store.transaction():
            return store.installation, store.id

    (tmp_path / "production").mkdir()
    first, store_id = installation("production")
    assert first == store_id  # which is what earlier releases made their client identifiers from
    shutil.copytree(tmp_path / "production", tmp_path / "trial")
    second, _ = installation("trial")
    assert second != first
    backup(tmp_path / "trial/plant.sqlite", tmp_path / "production/plant.sqlite", replace=True)
    assert installation("production")[0] == first
    (tmp_path / "trial").rename(tmp_path / "renamed")
    assert installation("renamed")[0] == second


def raise_alarms(service):
    with Producer(service.address) as producer:
        producer.send_many(readings(500), times=START + np.arange(500))
    alarms = service.ask("replay", after=0)["alarms"]
    assert len(alarms) > 6
    return alarms


def test_no_more_alarms_are_in_flight_than_the_broker_allows(make_mock, serve):
    mock = make_mock(ReceiveMaximum=3)
    mock.withholding = True
    service = serve(PLANT, a=feed(mock, alarm_topic="alarms")).connected()
    alarms = raise_alarms(service)

    def all_came():
        mock.release()
        return len(mock.received) >= len(alarms)

    until(all_came)
    assert mock.received == alarms
    assert mock.most_in_flight == 3


def test_alarms_go_out_at_qos_0_if_the_broker_takes_no_other(make_broker, serve):
    broker = make_broker("max_qos 0")
    service = serve(PLANT, a=feed(broker, alarm_topic="alarms")).connected()
    listener = broker.client("alarms")
    alarms = raise_alarms(service)
    until(lambda: listener.received == alarms)
    assert service.status()["source"]["detail"] == "the broker grants only QoS 0"
    assert broker.log.count(" as streamslds") == 1


def test_an_alarm_too_large_for_the_broker_is_logged_and_not_sent(make_mock, serve, caplog):
    mock = make_mock(MaximumPacketSize=100)
    last = raise_alarms(serve(PLANT, a=feed(mock, alarm_topic="alarms")).connected())[-1]
    until(lambda: f"refused alarm {last['number']} on 'alarms': it takes no packet over 100" in caplog.text)
    assert mock.received == []


def test_the_brokers_keep_alive_is_kept(make_mock, serve):
    mock = make_mock(ServerKeepAlive=1)
    serve(PLANT, a=feed(mock)).connected()
    until(lambda: mock.pings >= 5)  # at the keep-alive that the service asks for, this would time out


@pytest.mark.parametrize(
    ("seconds", "detail"),
    [
        (3600, "the broker keeps messages for only 1:00:00 while the service is away"),
        (0, "the broker keeps no messages while the service is away"),
        (30 * 86400, ""),
    ],
)
def test_a_short_session_expiry_is_reported(make_mock, serve, seconds, detail):
    service = serve(PLANT, a=feed(make_mock(SessionExpiryInterval=seconds))).connected()
    assert service.status()["source"]["detail"] == detail


def test_a_new_message_under_a_reused_identifier_is_no_duplicate(make_mock, serve):
    mock = make_mock()
    service = serve(PLANT, a=feed(mock)).connected()
    same = [0.0] * PLANT.p

    def count_after_reconnecting():
        connections = mock.connections
        mock.cut()
        until(lambda: mock.connections > connections and not mock.unacknowledged)
        return service.status()["counters"]["samples"]

    mock.publish("plant/a/sample", same)
    until(lambda: mock.pings >= 2)  # one follows the acknowledgement, and one the pause
    mock.publish("plant/a/sample", same, lost=True)
    assert list(mock.unacknowledged) == [1]
    assert count_after_reconnecting() == 2

    mock.deaf = True  # now the acknowledgement is lost, so the same message is a true repeat
    mock.publish("plant/a/sample", same)
    until(lambda: service.status()["counters"]["samples"] == 3)
    assert count_after_reconnecting() == 3


def test_the_ring_of_marks_that_a_version_2_store_holds_is_read():
    ring = struct.pack("<HI", 7, 1234).ljust(60_000, b"\0")
    message = MQTTMessage(7)
    message.dup = True
    assert Unconfirmed([ring, (6).to_bytes(4)]).arrived(message, [1234]).taken == {1234}


@pytest.mark.parametrize(
    ("settings", "topic"),
    [
        ({"topic": "plant/a/#"}, "plant/a/{}"),
        ({"topic": "plant/+/value"}, "plant/{}/value"),
        (
            {"topic": "plant/#", "tags": {pump: f"plant/plc/{pump}/SP" for pump in TANK.commands}},
            "plant/plc/{}/SP",
        ),
    ],
)
def test_a_steady_command_gets_its_value_where_a_wildcard_brings_none(
    make_mock, serve, seeds, monkeypatch, settings, topic
):
    monkeypatch.setattr(subscriptions, "TIMEOUT", 0)
    mock = make_mock()
    mock.retained = {topic.format("pump1"): 3.0, topic.format("pump2"): 2.0}
    serve(TANK, a={"feed": mock.address} | settings).connected()
    until(lambda: sorted(seeds) == [("pump1", 3.0), ("pump2", 2.0)])
    until(lambda: mock.filters == {settings["topic"]})


def test_a_command_that_two_subscriptions_bring_counts_once(make_mock, serve):
    mock = make_mock()
    service = serve(TANK, a=feed(mock)).connected()
    assert len(mock.filters) == 3
    for k in range(5):
        for pump in TANK.commands:
            mock.publish(f"plant/a/{pump}", {"time": START + k * TANK.dt, "value": 0.0})
        mock.publish("plant/a/sample", tank_sample(k))
    service.rows(5)
    assert service.status()["counters"]["duplicates"] == 0


def test_a_broker_that_hangs_up_on_the_exact_topics_is_read_without_them(make_mock, serve):
    mock = make_mock()
    mock.strict = True
    serve(TANK, a=feed(mock)).connected()
    assert (mock.connections, mock.filters) == (2, {"plant/a/#"})


def test_incidents_have_a_topic_of_their_own_and_wait_for_the_broker(broker, serve):
    stream = feed(broker, alarm_topic="plant/a/alarms", incident_topic="plant/a/incidents")
    of_alarms, of_incidents = broker.client("plant/a/alarms"), broker.client("plant/a/incidents")
    service = serve(PLANT, a=stream).connected()
    alarms = raise_alarms(service)
    changes = service.ask("incident_replay", after=0)["changes"]
    assert [change["state"] for change in changes] == ["opened", "ended"] * 5
    until(lambda: of_incidents.received == changes and of_alarms.received == alarms)
    assert service.status()["counters"]["malformed"] == 0  # the stream's own filter covers both topics

    broker.kill()
    with Producer(service.address) as producer:
        producer.send_many(readings(100), times=START + np.arange(500, 600))
    service.stop()
    listener = broker.start().client("plant/a/incidents")
    missed = service.start().ask("incident_replay", after=10)["changes"]
    until(lambda: len(missed) == 2 and listener.received[-2:] == missed)
