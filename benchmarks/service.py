"""The service beside a bare relay: samples a second, latency, and memory over a million samples.

    python -m benchmarks.service [--quick]

Both get the same messages from the same driver over loopback TCP. Needs Linux, for /proc.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict, deque
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.common import table
from streamslds import Model
from streamslds.plants import simulate

IN_FLIGHT = 10_000  # samples, as in Producer
WARM = 200  # samples for each stream before anything is timed
PACE = 1000  # samples a second while latency is measured
ANY_PORT = "tcp://127.0.0.1:*"

RELAY = f"""
import sys, msgpack, zmq
context = zmq.Context()
inlet, outlet = context.socket(zmq.PULL), context.socket(zmq.PUB)
inlet.rcvhwm, outlet.sndhwm = {IN_FLIGHT}, 0
inlet.bind("{ANY_PORT}")
outlet.bind("{ANY_PORT}")
addresses = inlet.last_endpoint.decode(), outlet.last_endpoint.decode()
print("listening on %s, publishing on %s" % addresses, file=sys.stderr, flush=True)
receive, send, pack, more = inlet.recv, outlet.send, msgpack.Packer().pack, int(zmq.SNDMORE)
while True:
    message = msgpack.unpackb(receive())
    send(message["stream"].encode(), more)
    send(pack(message))
"""


def small_plant():
    """Four states, four sensors, and six unknown inputs: one on each sensor and two on the state."""
    random = np.random.default_rng(0)
    A = random.normal(size=(4, 4))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    plant = Model(A=A, B=random.normal(size=(4, 2)), C=random.normal(size=(4, 4)), Q=0.01, R=1, dt=1.0)
    return plant.with_sensor_attacks()


class Driver:
    """Feeds a running service or relay, and reads all that it publishes."""

    def __init__(self, process, context, streams, readings, folder):
        self.pid, self.streams, self.readings, self.folder = process.pid, streams, readings, folder
        self.is_service, self.next = folder is not None, 0
        ready = (re.match(r"listening on (\S+), publishing on (\S+)", line) for line in process.stderr)
        listen, publish = next(filter(None, ready)).groups()
        self.inlet = context.socket(zmq.DEALER if self.is_service else zmq.PUSH)
        self.outlet = context.socket(zmq.SUB)
        self.inlet.hwm = self.outlet.hwm = 0
        self.inlet.connect(listen)
        self.outlet.connect(publish)
        self.outlet.subscribe(b"")
        self.acknowledged = defaultdict(int)
        time.sleep(0.5)  # for the subscription to arrive
        self.throughput(self.messages(WARM * streams, 10), 10)

    def messages(self, count, batch):
        """The next `count` samples, packed beforehand, with the streams taking turns."""
        bodies, start = [], self.next
        self.next += count // self.streams
        for k in range(start, self.next, batch):
            rows = enumerate(self.readings[k : k + batch].tolist(), k)
            samples = [{"time": float(time), "y": y} for time, y in rows]
            content = samples[0] if batch == 1 else {"samples": samples}
            head = {"v": 1, "session": "benchmark", "seq": k} | ({"after": k - 1} if k else {})
            bodies += [msgpack.packb(head | {"stream": f"s{i}"} | content) for i in range(self.streams)]
        return bodies

    def throughput(self, bodies, batch):
        """Return samples a second, and samples a second of the other process's CPU time."""
        poller = zmq.Poller()
        poller.register(self.outlet, zmq.POLLIN)
        poller.register(self.inlet, zmq.POLLIN)
        total, sent, done = len(bodies) * batch, 0, 0
        send, receive, noblock = self.inlet.send, self.outlet.recv, int(zmq.NOBLOCK)
        began, cpu = time.perf_counter(), self.cpu()
        while done < total:
            stop = min(len(bodies), (done + IN_FLIGHT) // batch)
            for body in bodies[sent:stop]:
                send(body)
            sent = stop
            if not poller.poll(60_000):
                raise TimeoutError("no answer")
            published = 0
            try:
                while self.is_service or published < 1000:
                    receive(noblock), receive()
                    published += 1
            except zmq.Again:
                pass
            done += self.acknowledgements() if self.is_service else published * batch
        return total / (time.perf_counter() - began), total / max(self.cpu() - cpu, 0.01)

    def acknowledgements(self):
        count = 0
        while self.inlet.poll(0):
            for stream, _, seq in msgpack.unpackb(self.inlet.recv())["durable"]:
                count += seq + 1 - self.acknowledged[stream]
                self.acknowledged[stream] = seq + 1
        return count

    def latency(self, count):
        """Milliseconds from when each sample was sent to its publication. Sending never waits for answers."""
        first, bodies = self.next, self.messages(count, 1)
        sent, delays = defaultdict(deque), []

        def pace():
            start = time.perf_counter()
            for k, body in enumerate(bodies):
                time.sleep(max(0, start + k / PACE - time.perf_counter()))
                sent[f"s{k % self.streams}"].append(time.perf_counter())
                self.inlet.send(body)

        sender = threading.Thread(target=pace)
        sender.start()
        while len(delays) < count:
            if not self.outlet.poll(60_000):
                raise TimeoutError("no answer")
            topic, body, now = self.outlet.recv(), self.outlet.recv(), time.perf_counter()
            if topic.startswith(b"filtered/") or not self.is_service:
                message = msgpack.unpackb(body)
                rows = sum(index >= first for index in message["index"]) if self.is_service else 1
                delays += [now - sent[message["stream"]].popleft() for _ in range(rows)]
        sender.join()
        if self.is_service:
            self.acknowledgements()
        return 1000 * np.percentile(delays, [50, 99])

    def cpu(self):
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def megabytes(self):
        """Resident memory, and the size of the store with its log."""
        resident = int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1])
        return resident * 1024 / 1e6, sum(path.stat().st_size for path in self.folder.glob("*.sqlite*")) / 1e6


@contextmanager
def running(subject, streams, readings, place):
    with tempfile.TemporaryDirectory(dir=place) as name:
        folder = Path(name)
        command = [sys.executable, "-c", RELAY]
        if subject == "service":
            small_plant().save(folder / "plant.json")
            tables = "".join(f"[streams.s{i}]\n" for i in range(streams))
            (folder / "service.toml").write_text(
                f'[defaults]\nmodel = "plant.json"\nstale_after = inf\n{tables}'
            )
            command = [
                sys.executable,
                "-m",
                "streamslds",
                "serve",
                folder / "service.toml",
                "--listen",
                ANY_PORT,
            ]
        context, environment = zmq.Context(), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
            try:
                yield Driver(process, context, streams, readings, folder if subject == "service" else None)
            finally:
                process.terminate()
                context.destroy(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one short run of each case")
    parser.add_argument("--folder", default=".", help="where the store goes: a real disk, not a tmpfs")
    options = parser.parse_args()
    runs, count, long_run = (1, 100_000, 100_000) if options.quick else (3, 100_000, 1_000_000)
    readings = simulate(small_plant(), max(long_run, 2 * runs * count) + 20_000, seed=1)[1]

    rates, delays = [], []
    for streams in (1, 1000):
        with (
            running("service", streams, readings, options.folder) as service,
            running("relay", streams, readings, options.folder) as relay,
        ):
            for batch in (1, 100):
                # The two take turns, so that a change in the machine's load hits both.
                trials = [
                    [driver.throughput(driver.messages(count, batch), batch) for driver in (service, relay)]
                    for _ in range(runs)
                ]
                wall, cpu = (
                    (f"{a:,.0f}", f"{b:,.0f}", f"{a / b:.2f}") for a, b in np.median(trials, axis=0).T
                )
                rates.append([f"{streams:,}", batch, *wall, *cpu])
            for subject, driver in (("service", service), ("relay", relay)):
                delays.append([f"{streams:,}", subject, *(f"{ms:.2f}" for ms in driver.latency(count // 20))])
    per_second = [
        f"{subject}, a {unit}" for unit in ("second", "CPU second") for subject in ("service", "relay")
    ]
    table(["streams", "samples a message", *per_second[:2], "ratio", *per_second[2:], "ratio"], rates)
    table(["streams", "through", "p50, ms", "p99, ms"], delays)

    sizes = []
    with running("service", 1, readings, options.folder) as driver:
        for part in range(1, 6):
            driver.throughput(driver.messages(long_run // 5, 100), 100)
            sizes.append([f"{part * long_run // 5:,}", *(f"{size:.1f}" for size in driver.megabytes())])
    table(["samples", "resident memory, MB", "store, MB"], sizes)


if __name__ == "__main__":
    main()
