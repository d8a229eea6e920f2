"""Compiled code reads the producers' socket as pyzmq does."""

import ctypes
import json
import math
from contextlib import closing

import msgpack
import pytest
import zmq

from streamslds.service import wire
from streamslds.service.server import Server
from streamslds.service.sources import receiving
from streamslds.service.sources.producers import Producers
from tests.service.harness import PATIENCE, Raw, commit, readings, until

needs_libzmq = pytest.mark.skipif(not receiving.available(), reason="libzmq cannot be called here")


def message(k, Y):
    return {"v": 1, "session": "s", "seq": k, "samples": [{"y": y} for y in Y.tolist()]}


def answers(server, raw):
    """Have the server read all that was sent, and return the frames of its replies."""
    raw.send({"type": "describe"})
    found = []
    while not found or b"describe" not in found[-1][-1]:
        server._producers.read(math.inf)
        found += [raw.socket.recv_multipart()] if raw.socket.poll(1) else []
    return found[:-1]


@needs_libzmq
def test_any_messages_are_taken_as_they_are_through_pyzmq(make_service, context, monkeypatch):
    def outcome():
        with closing(Server(make_service().load())) as server:
            raw, Y = Raw(context, server.address), readings(2500)
            for k in range(1500):
                single = {"v": 1, "session": "s", "seq": k, "y": Y[k].tolist()}
                body = json.dumps(single).encode() if k % 97 == 0 else msgpack.packb(single)
                raw.socket.send_multipart([b"hop"] * (k % 301 == 0) + [body])
                if k % 400 == 0:
                    for hops in (0, 1, 2, wire.MAX_FRAMES - 1, wire.MAX_FRAMES, 50):
                        raw.socket.send_multipart([b"hop"] * hops + [b""])
                    raw.send(bytes(wire.MAX_FRAME))
            raw.send(message(1500, Y[1500:]))
            replies, served = answers(server, raw), server._engine.streams["a"]
            commit(server._engine)
            assert served.stream.monitor.index == 2500 and len(replies) == 20
            return bool(server._producers._receiver), replies, served.stream.monitor.to_bytes()

    compiled = outcome()
    monkeypatch.setattr(receiving, "available", lambda: False)
    plain = outcome()
    same = compiled[1:] == plain[1:]
    assert same and (compiled[0], plain[0]) == (True, False)


@pytest.mark.parametrize("error", [OSError, AttributeError])
def test_without_libzmqs_functions_there_is_no_receiver(monkeypatch, error):
    def refuse(*_):
        raise error

    monkeypatch.setattr(ctypes.CDLL, "__init__" if error is OSError else "__getitem__", refuse)
    assert not receiving.available.__wrapped__()


@needs_libzmq
def test_a_receiver_waits_for_nothing_and_refuses_a_closed_socket(context):
    router = context.socket(zmq.ROUTER)
    router.bind("tcp://127.0.0.1:*")
    receiver = receiving.Receiver(router)
    assert receiver.receive()[0].tolist() == [0]
    (raw := Raw(context, router.last_endpoint.decode())).send(b"body")
    assert router.poll(1000 * PATIENCE) and until(lambda: len(receiver.receive()[0]) == 3)
    assert receiver.frame(1) == b"body"
    raw.socket.close()
    router.close()
    with pytest.raises(zmq.ZMQError):
        receiver.receive()


def test_a_full_lane_is_emptied_and_goes_on(make_service, context, monkeypatch):
    def handle(self, peer, found, really=Producers._handle):
        checked.append(found.get("seq"))
        really(self, peer, found)

    checked, Y = [], readings(1000)
    monkeypatch.setattr(Producers, "_handle", handle)
    with closing(Server(make_service().load())) as server:
        raw = Raw(context, server.address)
        for k in range(0, 1000, 50):
            raw.send(message(k, Y[k : k + 50]))
        assert not answers(server, raw) and checked == [0, None]
        commit(server._engine)
        assert server._engine.streams["a"].trend.rows(700).columns()["readings"] == Y[700:].tolist()
