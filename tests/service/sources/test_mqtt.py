"""The service behind a real Mosquitto."""

import itertools
import json
import logging
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.mosquitto import free_port
from streamslds import Monitor
from streamslds.feed.tidy import GRACE
from streamslds.plants import quadruple_tank
from streamslds.service import Producer
from streamslds.service.sources.mqtt import MqttSource
from tests.service.harness import PATIENCE, PLANT, events, readings, unbroken, until
from tests.service.sources.certificates import identity
from tests.service.sources.threaded import configure

START = 1.7e9
SECRET = "correct horse"


def feed(broker, name="a", **more):
    return {"feed": broker.address, "topic": f"plant/{name}/#"} | more


def by_channel(peer, Y, first=0, name="a", dt=1):
    for k, y in enumerate(Y.tolist(), first):
        for sensor, value in zip(PLANT.sensors, y, strict=True):
            peer.publish(f"plant/{name}/{sensor}", {"time": START + k * dt, "value": value})
    peer.flush()


def test_every_layout_of_topics_gives_the_same_samples(broker, serve, caplog, monkeypatch):
    # Bare values are put together by when they arrive, which must not depend on how busy the machine is.
    arrivals = itertools.count(time.time(), 1e-4)
    clock = SimpleNamespace(time=arrivals.__next__, monotonic=time.monotonic, sleep=time.sleep)
    monkeypatch.setattr("streamslds.service.sources.mqtt.source.time", clock)
    caplog.set_level(logging.INFO)
    tags = {sensor: f"plc/LT{i}/PV" for i, sensor in enumerate(PLANT.sensors)}
    streams = {name: feed(broker, name) for name in ("a", "bare", "whole")}
    streams["tagged"] = {"feed": broker.address, "tags": tags}
    streams["middle"] = {"feed": broker.address, "topic": "+/middle/+/value"}
    streams["twin"] = {"feed": broker.address, "topic": "plant/whole/sample"}  # within another's filter
    dt = 600  # so long that no sample's wait for its readings runs out
    service, peer, Y = serve(PLANT.replace(dt=dt), **streams).connected(), broker.client(), readings(20)
    stamps = [START + k * dt for k in range(len(Y))]
    peer.publish("plant/a/ambient", {"time": START, "value": 21.5})
    peer.publish(f"plant/a/{PLANT.sensors[0]}", b"{broken")
    by_channel(peer, Y, dt=dt)
    for stamp, y in zip(stamps, Y.tolist(), strict=True):
        named = dict(zip(PLANT.sensors, y, strict=True))
        peer.publish("plant/whole/sample", {"time": stamp} | named)
        for sensor, value in named.items():
            peer.publish(f"plant/bare/{sensor}", value, qos=0)
            peer.publish(tags[sensor], {"time": stamp, "value": value})
            peer.publish(f"site/middle/{sensor}/value", {"time": stamp, "value": value})
    for name in streams:
        times, found = service.rows(len(Y), name)
        np.testing.assert_array_equal(found, Y)
        assert name == "bare" or times.tolist() == stamps
        counters = service.status(name)["counters"]
        assert (counters["malformed"], counters["duplicates"], counters["late"]) == (name == "a", 0, 0)
    assert "'plant/a/ambient' names no channel of 'a'" in caplog.text
    assert broker.log.count(" as streamslds") == 1  # one connection serves them all


def test_a_reading_that_waits_for_a_busy_service_still_joins_its_sample(broker, serve):
    service = serve(PLANT, a=feed(broker)).connected()
    peer = broker.client()
    Y = readings(1)
    *early, last = zip(PLANT.sensors, Y[0].tolist(), strict=True)
    mailbox = service._server._mailbox
    inlet = service._server._engine.streams["a"].source.inlet

    def publish(sensor, value):
        peer.publish(f"plant/a/{sensor}", {"time": START, "value": value})

    def stall():
        """Hold the loop for longer than a sample waits, with other work queued before the last reading."""
        for _ in range(3):
            mailbox.post(lambda: time.sleep(0.2))
        publish(*last)
        until(lambda: not inlet.idle)
        time.sleep(GRACE + PLANT.dt)

    for reading in early:
        publish(*reading)
    peer.flush()
    until(lambda: service._server._engine.streams["a"].stream.open)
    time.sleep(0.3)  # for the other early readings to become durable
    mailbox.post(stall)
    np.testing.assert_array_equal(service.rows(1)[1], Y)


def test_a_retained_message_is_no_sample_but_tells_a_commands_value(broker, serve):
    tank, peer = quadruple_tank().with_sensor_attacks(), broker.client()
    for name, value in ({"pump1": 3.0, "pump2": 2.0} | dict.fromkeys(tank.sensors, 999.0)).items():
        peer.publish(f"plant/a/{name}", {"time": START - 1, "value": value}, retain=True)
    peer.flush()
    service, Y = serve(tank, a=feed(broker)).connected(), np.full((8, tank.p), 0.01)
    for k, y in enumerate(Y.tolist()):
        peer.publish(
            "plant/a/sample",
            {"time": START + k * tank.dt, **dict(zip(tank.sensors, y, strict=True))},
            retain=True,
        )
    np.testing.assert_array_equal(service.rows(len(Y))[1], Y)
    plain = Monitor(tank, false_alarm_rate=1e-6)
    plain.update_many(Y, commands=np.tile([3.0, 2.0], (len(Y), 1)))
    assert service.status()["score"] == pytest.approx(plain.score, rel=1e-12)

    service.stop()
    service.start().connected()  # which brings the retained messages again
    peer.publish("plant/a/sample", b"{the last")
    counters = until(lambda: (found := service.status()["counters"])["malformed"] and found)
    assert {name: n for name, n in counters.items() if n} == {"samples": len(Y), "malformed": 1}


def test_only_what_is_durable_is_acknowledged_and_only_the_rest_is_taken_again(broker, tmp_path):
    """The test plays the service, to stop it on either side of a commit. Each reading is a bare 1."""
    streams, peer = configure(tmp_path, PLANT, {"a": feed(broker)}).streams, broker.client()

    def life(remembered, publish, expect):
        got = []
        inlet = SimpleNamespace(installation="s", remembered=remembered)
        inlet.deliver = lambda stream, body, receipt: got.append((stream, body, receipt))
        inlet.offer = lambda stream, make, receipt: got.append((stream, make.args[1].payload, receipt))
        source = MqttSource(streams, inlet)
        source.start()
        until(lambda: source.state.connected)
        for body in publish:
            peer.publish(f"plant/a/{PLANT.sensors[0]}", body)
        until(lambda: len(got) >= expect)
        return source, [(stream, body) for stream, body, _ in got], [receipt for *_, receipt in got]

    source, taken, receipts = life(None, [1] * 6, 6)
    remembered = source.remember(receipts[:4])
    source.durable(receipts[:1])
    source.close()

    source, taken, receipts = life(remembered, [2], 6)
    assert taken == [(None, None)] * 3 + [("a", b"1")] * 2 + [("a", b"2")]
    source.durable(receipts)
    source.close()

    source, taken, _ = life(None, [3], 1)
    source.close()
    assert taken == [("a", b"3")]


def test_killing_the_service_and_the_broker_in_mid_feed_loses_and_doubles_nothing(broker, make_service):
    service, Y = make_service({"a": feed(broker, alarm_topic="plant/a/alarms")}).start(), readings(400)

    def source():
        return service.status()["streams"]["a"]["source"]

    until(lambda: source()["connected"])
    peer = broker.client()
    by_channel(peer, Y[:100])
    service.kill()
    by_channel(peer, Y[100:200], 100)
    broker.save()  # with all of those queued, so that they come a second time after its crash
    service.start()
    until(lambda: service.counters()["samples"] >= 150)
    broker.kill()
    until(lambda: source()["detail"] == "connection refused")
    peer = broker.start().client()
    by_channel(peer, Y[200:300], 200)
    service.kill()
    broker.save()
    broker.kill()
    service.start()
    by_channel(broker.start().client(), Y[300:], 300)

    until(lambda: service.status()["streams"]["a"]["time"] == START + len(Y) - 1)
    counters = service.counters()
    assert (counters["samples"], counters["missing"], counters["resets"], counters["malformed"]) == (
        400,
        0,
        0,
        0,
    )
    expected = unbroken(Y, START + np.arange(len(Y)))[1]
    assert expected and events(service.alarms()) == expected


def begin_a_sample(broker, service, Y):
    """Send every row but the last, and that one's first reading. Return the messages with the rest of it."""
    peer, last = broker.client(), len(Y) - 1
    by_channel(peer, Y[:last])
    first, *rest = (
        (f"plant/a/{sensor}", {"time": START + last, "value": value})
        for sensor, value in zip(PLANT.sensors, Y[last].tolist(), strict=True)
    )
    peer.publish(*first)
    peer.publish(first[0], b"{the last")
    until(lambda: service.status()["counters"]["malformed"])
    return rest


@pytest.mark.parametrize("outage", ["killed", "frozen", "killed while the service restarts"])
def test_a_sample_waits_out_the_brokers_outage_while_its_feed_goes_stale(broker, serve, outage):
    # The feed goes stale only after the sample's usual wait, of 2.5 seconds.
    service, Y = serve(PLANT, a=feed(broker, stale_after=3.5)).connected(), readings(6)
    rest = begin_a_sample(broker, service, Y)
    if outage == "frozen":  # as with a cut cable, the connection seems to last
        broker.process.send_signal(signal.SIGSTOP)
    else:
        broker.save()
        broker.kill()
    if "restarts" in outage:
        service.stop()
        service.start()
    assert until(lambda: (found := service.status())["stale"] and found)["index"] == 5
    if outage == "frozen":
        broker.process.send_signal(signal.SIGCONT)
    else:
        broker.start()
    peer = broker.client()
    for message in rest:
        peer.publish(*message)
    np.testing.assert_array_equal(service.rows(6)[1], Y)
    assert not service.status()["stale"] and service.status()["counters"]["late"] == 0


def test_a_sample_closes_without_the_readings_that_a_working_broker_does_not_bring(broker, serve):
    service, Y = serve(PLANT, a=feed(broker)).connected(), readings(6)
    begin_a_sample(broker, service, Y)
    Y[-1, 1:] = np.nan
    np.testing.assert_array_equal(service.rows(6)[1], Y)
    assert broker.log.count(" as streamslds") == 1


def test_alarms_are_published_as_json_and_wait_for_the_broker(broker, serve):
    service, Y = serve(PLANT, a=feed(broker)).connected(), readings(300)
    by_channel(broker.client(), Y[:100])
    service.rows(100)
    history = service.ask("status")["last_alarm"]
    service.stop()
    service.reconfigure(a=feed(broker, alarm_topic="alarms/a"))
    listener = broker.client("alarms/#")
    service.start().connected()
    by_channel(listener, Y[100:200], 100)
    service.rows(200)
    stored = service.ask("replay", after=history)["alarms"]
    until(lambda: len(listener.received) >= len(stored))
    assert history and stored and listener.received == stored

    broker.kill()
    with Producer(service.address) as producer:
        producer.send_many(Y[200:], times=START + np.arange(200, 300))
    service.stop()
    listener = broker.start().client("alarms/#")
    missed = service.start().ask("replay", after=stored[-1]["number"])["alarms"]
    until(lambda: missed[-1] in listener.received)
    assert listener.received[-len(missed) :] == missed
    assert listener.received[0]["number"] > history


def test_a_reload_changes_the_subscriptions_and_loses_nothing(broker, serve):
    service, peer, Y = (
        serve(PLANT, a=feed(broker), b=feed(broker, "b")).connected(),
        broker.client(),
        readings(60),
    )
    by_channel(peer, Y[:30])
    service.reload(a=feed(broker), c=feed(broker, "c"))
    by_channel(peer, Y[30:], 30)
    service.connected("c")
    by_channel(peer, Y, name="c")
    for name in "ac":
        np.testing.assert_array_equal(service.rows(60, name)[1], Y)


@pytest.fixture
def guarded(make_broker, identities, tmp_path):
    """The settings of a stream on a broker that wants TLS, a client's certificate and a password."""
    passwords, port, server, client = (
        tmp_path / "passwords",
        free_port(),
        identities["server"],
        identities["client"],
    )
    subprocess.run(
        ["mosquitto_passwd", "-c", "-b", passwords, "monitor", SECRET], check=True, timeout=PATIENCE
    )
    tls = [f"certfile {server.certificate}", f"keyfile {server.key}", f"cafile {client.certificate}"]
    broker = make_broker(
        f"password_file {passwords}", f"listener {port} 127.0.0.1", *tls, "require_certificate true"
    )
    (tmp_path / "secret").write_text(f"{SECRET}\n")
    return broker, {
        "feed": f"mqtts://127.0.0.1:{port}",
        "topic": "plant/a/#",
        "ca_file": server.certificate,
        "certificate": client.certificate,
        "private_key": client.key,
        "username": "monitor",
    }


def test_tls_and_passwords(guarded, make_broker, serve, identities, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("RIGHT", SECRET)
    monkeypatch.setenv("WRONG", f"{SECRET}!")
    broker, stream = guarded
    other, port = identity(tmp_path, "other", host="127.0.0.2"), free_port()
    make_broker(f"listener {port} 127.0.0.1", f"certfile {other.certificate}", f"keyfile {other.key}")
    streams = {
        "a": stream | {"password_file": str(tmp_path / "secret")},
        "env": stream | {"password_env": "RIGHT", "client_id": "env"},
        "wrong": stream | {"password_env": "WRONG", "client_id": "wrong"},
        "untrusted": stream | {"ca_file": identities["stranger"].certificate, "client_id": "untrusted"},
        "misnamed": {"feed": f"mqtts://127.0.0.1:{port}", "topic": "a", "ca_file": other.certificate},
    }
    service, Y = serve(PLANT, **streams).connected().connected("env"), readings(100)
    by_channel(broker.client(), Y)
    for name in ("a", "env"):
        np.testing.assert_array_equal(service.rows(len(Y), name)[1], Y)
    assert service.trouble("wrong") == "the broker refused the connection: not authorized"
    assert service.trouble("untrusted").startswith("the broker's certificate is not trusted: self")
    assert "certificate is not valid for '127.0.0.1'" in service.trouble("misnamed")
    said = json.dumps(service.ask("status")) + caplog.text
    service.stop()
    assert "not authorized" in caplog.text and SECRET not in said
    assert not any(SECRET.encode() in path.read_bytes() for path in tmp_path.glob("service*/*"))


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_a_broker_that_knows_only_version_3(broker, serve, refusal):
    def pipe(source, sink):
        with suppress(OSError), source, sink:
            while data := source.recv(65536):
                sink.sendall(data)

    def gateway():
        while True:
            near = listener.accept()[0]
            if b"MQTT\x05" not in near.recv(64, socket.MSG_PEEK):
                break
            with near:
                near.recv(4096)
                near.sendall(refusal)
        far = socket.create_connection(("127.0.0.1", broker.port))
        threading.Thread(target=pipe, args=(far, near), daemon=True).start()
        pipe(near, far)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=gateway, daemon=True).start()
        address, Y = f"mqtt://127.0.0.1:{listener.getsockname()[1]}", readings(20)
        service = serve(PLANT, a=feed(broker) | {"feed": address}).connected()
    by_channel(broker.client(), Y)
    np.testing.assert_array_equal(service.rows(len(Y))[1], Y)
    assert "(p2, c0," in broker.log  # version 3.1.1, and a session that lasts
