"""A client that needs only ZeroMQ and msgpack: it sends samples, each exactly once, and prints alarms.

    streamslds serve services/streamslds.toml
    python examples/bare_client.py tcp://127.0.0.1:5570 north

docs/wire-format.md describes the messages.
"""

import random
import sys
import uuid

import msgpack
import zmq

address = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5570"
stream = sys.argv[2] if len(sys.argv) > 2 else "north"
context = zmq.Context()
context.linger = 0
service = context.socket(zmq.DEALER)
service.connect(address)


def ask(request, answers):
    """Send a request again and again until a reply `answers` it. Any request is safe to repeat."""
    for _ in range(30):
        service.send(msgpack.packb({"v": 1, **request}))
        while service.poll(1000):
            reply = msgpack.unpackb(service.recv())
            if reply["type"] == "error" and reply["code"] != "unavailable":
                sys.exit(reply["reason"])
            if answers(reply):
                return reply
    sys.exit(f"no answer from {address}")


def send(seq, y, commands):
    """Return once the sample is on the service's disk."""
    request = {"stream": stream, "session": session, "seq": seq, "y": y, "commands": commands}
    ask(request, lambda reply: [stream, session, seq] in reply.get("durable", []))


def print_alarms(after):
    """Print the alarms after a number, and return the number to go on from."""
    while True:
        request = {"type": "replay", "after": after, "streams": [stream]}
        page = ask(request, lambda reply, after=after: reply.get("after") == after)
        if page["too_old"]:
            print(f"alarms before {page['oldest']} are no longer kept")
        for alarm in page["alarms"]:
            print(alarm["state"], alarm["kind"], alarm["input"], "at sample", alarm["index"])
        after = page["through"]
        if after >= page["last_alarm"]:
            return after


session = uuid.uuid4().hex
position = ask({"type": "status"}, lambda reply: reply["type"] == "status")["last_alarm"]

# The tanks at rest, with 1 cm added to the first level sensor from sample 100 to 149.
noise = random.Random(1)
for seq in range(200):
    levels = [level + noise.gauss(0, 0.05) for level in (12.4, 12.7, 1.8, 1.4)]
    levels[0] += 1.0 if 100 <= seq < 150 else 0.0
    send(seq, levels, {"pump1": 3.0, "pump2": 3.0})
    position = print_alarms(position)
