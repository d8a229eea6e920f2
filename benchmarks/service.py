"""The service beside a bare relay: samples a second, latency, restarts, and memory over a million samples.

    python -m benchmarks.service [--quick] [PART...]

Both get the same samples from the same driver over loopback TCP. Needs Linux, for /proc.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict, deque
from contextlib import closing, contextmanager
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.common import table
from streamslds import Model
from streamslds.plants import simulate
from streamslds.service import Producer

IN_FLIGHT = 10_000  # samples, as in Producer
WARM = 200  # samples for each stream before anything is timed
APART = 200  # samples between the streams' places in one run, so that their false alarms do not coincide
PACE = 1000  # samples a second while latency is measured
ANY_PORT = "tcp://127.0.0.1:*"
JOURNAL = 1000  # samples that each stream of a fleet takes between checkpoints, and so in a round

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
        listen, publish = addresses(process)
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
        """The next `count` samples, with the streams taking turns. The service gets batches packed."""
        bodies, start = [], self.next
        self.next += count // self.streams
        for k in range(start, self.next, batch):
            head = {"v": 1, "session": "benchmark", "seq": k} | ({"after": k - 1} if k else {})
            for i in range(self.streams):
                rows = self.readings[k + APART * i :][:batch]
                if batch == 1:
                    content = {"time": float(k), "y": rows[0].tolist()}
                elif not self.is_service:
                    content = {
                        "samples": [{"time": float(t), "y": y} for t, y in enumerate(rows.tolist(), k)]
                    }
                else:
                    times = np.arange(k, k + batch, dtype="<f8")
                    content = {"count": batch, "time": times.tobytes(), "y": rows.astype("<f8").tobytes()}
                bodies.append(msgpack.packb(head | {"stream": f"s{i}"} | content))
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


def addresses(process):
    ready = (re.match(r"listening on (\S+), publishing on (\S+)", line) for line in process.stderr)
    return next(filter(None, ready)).groups()


@contextmanager
def configured(models, place):
    """A folder with the configuration of a service that has a stream for each of these models, by name."""
    with tempfile.TemporaryDirectory(dir=place) as name:
        folder, tables = Path(name), []
        for model in {id(model): model for model in models.values()}.values():
            model.save(folder / f"{id(model)}.json")
        for stream, model in models.items():
            tables.append(f'[streams.{stream}]\nmodel = "{id(model)}.json"\nstale_after = inf\n')
        (folder / "service.toml").write_text("".join(tables))
        yield folder


@contextmanager
def launched(folder, stop=signal.SIGTERM):
    """The service of a folder, or with None the relay."""
    serve = ["-m", "streamslds", "serve", f"{folder}/service.toml", "--listen", ANY_PORT]
    command = [sys.executable, *(serve if folder else ["-c", RELAY])]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.send_signal(stop)


def fleet(streams, model=None):
    return dict.fromkeys((f"s{i}" for i in range(streams)), model or small_plant())


@contextmanager
def running(subject, streams, readings, place, model=None):
    with configured(fleet(streams, model), place) as made:
        folder, context = made if subject == "service" else None, zmq.Context()
        try:
            with launched(folder) as process:
                yield Driver(process, context, streams, readings, folder)
        finally:
            context.destroy(0)


def throughput(rounds, readings, place):
    rates, delays = [], []
    for streams in (1, 1000):
        with (
            running("service", streams, readings, place) as service,
            running("relay", streams, readings, place) as relay,
        ):
            for batch in (1, 100):
                count = max(100_000, streams * JOURNAL)
                # The two take turns, so that a change in the machine's load hits both.
                trials = np.array(
                    [
                        [
                            driver.throughput(driver.messages(count, batch), batch)
                            for driver in (service, relay)
                        ]
                        for _ in range(rounds)
                    ]
                )
                (ours, theirs), ratios = (
                    np.median(trials, axis=0),
                    np.median(trials[:, 0] / trials[:, 1], axis=0),
                )
                wall, cpu = (
                    (f"{a:,.0f}", f"{b:,.0f}", f"{r:.2f}")
                    for a, b, r in zip(ours, theirs, ratios, strict=True)
                )
                rates.append([f"{streams:,}", batch, *wall, *cpu])
            for subject, driver in (("service", service), ("relay", relay)):
                delays.append(
                    [f"{streams:,}", subject, *(f"{ms:.2f}" for ms in driver.latency(1000 * rounds))]
                )
    per_second = [
        f"{subject}, a {unit}" for unit in ("second", "CPU second") for subject in ("service", "relay")
    ]
    table(["streams", "samples a message", *per_second[:2], "ratio", *per_second[2:], "ratio"], rates)
    table(["streams", "through", "p50, ms", "p99, ms"], delays)


def restart(rounds, readings, place):
    """Seconds from starting the process to a status and an acknowledgement, and to one from every stream."""

    def timed(folder, streams, stop):
        began = time.perf_counter()
        with launched(folder, stop) as process, Producer(addresses(process)[0]) as producer:
            producer.status(timeout=60)
            producer.send(readings[0], stream="s0")
            producer.flush()
            seconds = [time.perf_counter() - began]
            for stream in range(1, streams):
                producer.send(readings[0], stream=f"s{stream}")
            producer.flush()
            seconds.append(time.perf_counter() - began)
            for stream in range(streams):
                producer.send_many(readings[1 : 1 + JOURNAL // 2], stream=f"s{stream}")
        return seconds

    rows = []
    with configured(fleet(1), place) as one, configured(fleet(1000), place) as many:
        for name, stop in (("SIGTERM", signal.SIGTERM), ("SIGKILL", signal.SIGKILL)):
            # The first round only leaves the stores as this signal does.
            trials = np.array([[timed(one, 1, stop), timed(many, 1000, stop)] for _ in range(1 + rounds)])[1:]
            for until, pairs in zip(
                ("it is serving", "every stream has taken a sample"), trials.T, strict=True
            ):
                figures = *np.median(pairs, axis=1), np.median(pairs[1] / pairs[0])
                rows.append([name, until, *(f"{figure:.2f}" for figure in figures)])
    table(["stopped by", "until", "1 stream, s", "1,000 streams, s", "ratio"], rows)


def fairness(rounds, readings, place):
    """How long a light stream's acknowledgement takes while a heavy one, under attack, has a backlog."""
    random, (n, m, p) = np.random.default_rng(0), (100, 300, 60)
    A = random.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    heavy = Model(A=A, B=random.normal(size=(n, m)), C=random.normal(size=(p, n)), Q=0.01, R=1)
    inputs = np.zeros((10_000, m))
    inputs[np.arange(10_000), np.arange(10_000) // 25 % m] = 20
    attacked = simulate(heavy, 10_000, inputs=inputs, seed=1)[1]
    with configured({"heavy": heavy, "light": small_plant()}, place) as folder, launched(folder) as process:
        address, waits = addresses(process)[0], []
        with Producer(address, stream="light") as light, closing(Producer(address, stream="heavy")) as flood:
            flood.send_many(attacked)
            began = time.perf_counter()
            for y in readings[: 20 * rounds]:
                sent = time.perf_counter()
                light.send(y)
                light.flush()
                waits.append(1000 * (time.perf_counter() - sent))
                if (done := light.status()["streams"]["heavy"]["index"]) == len(attacked):
                    break
            each = 1000 * (time.perf_counter() - began) / done
    row = [f"{each:.2f}", len(waits), f"{np.median(waits):.0f}", f"{max(waits):.0f}"]
    table(["a heavy sample, ms", "light samples", "median wait, ms", "longest wait, ms"], [row])


def memory(rounds, readings, place):
    sizes, step = [], 40_000 * rounds
    with running("service", 1, readings, place) as driver:
        for part in range(1, 6):
            driver.throughput(driver.messages(step, 100), 100)
            sizes.append([f"{part * step:,}", *(f"{size:.1f}" for size in driver.megabytes())])
    table(["samples", "resident memory, MB", "store, MB"], sizes)


def main():
    parts = {part.__name__: part for part in (throughput, restart, fairness, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="one round of each case, not five")
    parser.add_argument("--folder", default=".", help="where the store goes: a real disk, not a tmpfs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    rounds = 1 if options.quick else 5
    readings = simulate(small_plant(), 200_000 * rounds + 20_000, seed=1)[1]
    for name in options.parts or parts:
        parts[name](rounds, readings, options.folder)


if __name__ == "__main__":
    main()
