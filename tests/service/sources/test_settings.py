"""What the MQTT and OPC UA sources refuse before they connect to anything."""

import itertools
import random
from types import SimpleNamespace

import pytest
from paho.mqtt.client import topic_matches_sub

from streamslds.service.sources import source_for
from streamslds.service.sources.mqtt.topics import disjoint
from tests.service.harness import PLANT
from tests.service.sources.threaded import configure

TAGS = {sensor: f"ns=2;s={sensor}" for sensor in PLANT.sensors}
FIRST = PLANT.sensors[0]
MQTT = {"feed": "mqtt://127.0.0.1", "topic": "plant/#"}
MQTTS = MQTT | {"feed": "mqtts://127.0.0.1"}
OPC = {"feed": "opc.tcp://127.0.0.1", "tags": TAGS}
SIGNED = OPC | {
    "certificate": "client.pem",
    "private_key": "client-key.pem",
    "server_certificate": "server.pem",
}


def made(folder, streams, model=PLANT, **settings):
    """A source that is never started."""
    config = configure(folder, model, streams, **settings)
    return source_for(config.streams["a"].feed)(config.streams, SimpleNamespace(installation="s"))


@pytest.mark.parametrize(
    ("stream", "reason"),
    [
        ({"feed": MQTT["feed"]}, "needs a topic"),
        (MQTT | {"feed": "mqtt://127.0.0.1:port"}, "not an address like mqtt://127.0.0.1:1883"),
        (MQTT | {"feed": "mqtt://broker.invalid"}, "not on a loopback address. Use TLS"),
        (MQTT | {"feed": "mqtt://me:hunter2@127.0.0.1"}, "must not hold a password"),
        (MQTT | {"topic": "plant/#/level"}, "# the whole last level"),
        (MQTT | {"topic": "plant/a+"}, "must be a whole level"),
        (MQTT | {"topic": "$share/group/plant/#"}, "only some of the readings"),
        (MQTT | {"alarm_topic": "alarms/#"}, "cannot hold"),
        (MQTT | {"topic": "plant", "alarm_topic": "plant"}, "brings the readings"),
        (MQTT | {"tags": {"levle": "a/b"}}, "tags: .*'levle'"),
        (MQTT | {"ca_file": "server.pem"}, "must begin with mqtts://"),
        (MQTTS | {"ca_file": "plant.json"}, "certificates in PEM"),
        (MQTTS | {"ca_file": "absent.pem"}, "absent.pem: No such file"),
        (MQTTS | {"certificate": "client.pem", "private_key": "server-key.pem"}, "a certificate and its key"),
        (MQTT | {"password": "hunter2"}, "password_"),
        (MQTT | {"password_env": "PATH"}, "needs a username"),
        (MQTT | {"username": "me", "password_env": "hunter2"}, "password_env names holds no password"),
        (OPC | {"username": "me", "password_file": "hunter2"}, "password_file names: No such file"),
        (OPC | {"username": "me", "password_file": "a", "password_env": "b"}, "not both"),
        (OPC | {"feed": "opc.tcp://plc.invalid"}, "not on a loopback address. Sign and encrypt"),
        (OPC | {"topic": "plant"}, "has tags, and no topic"),
        (OPC | {"tags": {FIRST: "i=1"}}, f"needs a node id for '{PLANT.sensors[1]}'"),
        (OPC | {"tags": TAGS | {FIRST: 7}}, "must be text"),
        (OPC | {"tags": TAGS | {FIRST: "level1"}}, "'level1' is not a node id"),
        (OPC | {"tags": TAGS | {FIRST: "ns=70000;i=1"}}, "is not a node id"),
        (OPC | {"tags": TAGS | {FIRST: "nsu=urn:plc;ns=2;s=level1"}}, "is not a node id"),
        (OPC | {"tags": TAGS | {FIRST: "srv=1;ns=2;s=level1"}}, "is not a node id"),
        (OPC | {"certificate": "client.pem"}, "give private_key and server_certificate too"),
        (SIGNED | {"security_policy": "Basic128Rsa15"}, "security_policy"),
        (SIGNED | {"private_key": "server-key.pem"}, "is not the RSA key of"),
        (SIGNED | {"server_certificate": "client-key.pem"}, "is not a certificate"),
    ],
)
def test_wrong_settings_are_refused_without_showing_a_secret(tmp_path, identities, stream, reason):
    files = {
        f"{name}{end}.pem": path
        for name, made in identities.items()
        for end, path in zip(("", "-key"), made, strict=False)
    }
    stream = {name: files.get(str(value), value) for name, value in stream.items()}
    with pytest.raises(ValueError, match=reason) as refusal:
        made(tmp_path, {"a": stream})
    assert "hunter2" not in str(refusal.value)


def test_the_network_can_be_trusted(tmp_path):
    for stream in (MQTT | {"feed": "mqtt://broker.invalid"}, OPC | {"feed": "opc.tcp://plc.invalid"}):
        assert configure(tmp_path, PLANT, {"a": stream}, insecure=True).streams["a"].feed == stream["feed"]


def test_opc_ua_needs_a_period(tmp_path):
    with pytest.raises(ValueError, match="needs a period"):
        made(tmp_path, {"a": OPC}, PLANT.replace(dt=None))


def test_streams_on_one_session_must_agree(tmp_path, identities):
    with pytest.raises(ValueError, match="share a connection but differ in ca_file"):
        made(tmp_path, {"a": MQTTS, "b": MQTTS | {"ca_file": identities["server"].certificate}})


def test_subscriptions_cover_each_wanted_topic_exactly_once():
    choose = random.Random(1)
    topics = [
        "/".join(levels) for n in (1, 2, 3) for levels in itertools.product(["a", "ab", "$s"], repeat=n)
    ]
    for _ in range(100):
        wanted = [
            "/".join([*choose.choices(["a", "ab", "$s", "+"], k=choose.randint(0, 2)), choose.choice("aa+#")])
            for _ in range(choose.randint(1, 5))
        ]
        filters = disjoint(wanted)
        counts = [
            [sum(topic_matches_sub(f, topic) for f in some) for some in (wanted, filters)] for topic in topics
        ]
        assert all(min(asked, 1) <= got <= 1 for asked, got in counts), wanted
        if all(asked <= 1 for asked, _ in counts):
            assert filters == sorted(wanted)
