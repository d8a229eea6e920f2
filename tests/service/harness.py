"""Real services on loopback, and a plant to feed them."""

import json
import multiprocessing
import os
import re
import resource
import signal
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import msgpack
import numpy as np
import zmq

from streamslds import Monitor
from streamslds.estimators.as_dict import event_as_dict
from streamslds.plants import simulate
from streamslds.service import Subscriber, config
from streamslds.service.server import Server
from streamslds.service.storage.store import Store
from streamslds.service.streams import lifecycle
from streamslds.service.streams.backlog import Delivery
from streamslds.service.streams.engine import Engine
from tests.reference import redundant_plant

PLANT = redundant_plant(np.random.default_rng(5)).replace(dt=1.0)
OPTIONS = {"window": 5, "false_alarm_rate": 1e-6}
PATIENCE = 60  # seconds; only a failing test waits this long
LIFETIME = 5 * PATIENCE  # of a child process, which may first have to compile the monitor

# Each service is a process of its own, forked from one that has already loaded the code.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.service.warm"])


def readings(count, seed=0, *, attacked=True):
    """Readings with a bias on some sensor for 20 samples in every 100."""
    inputs = np.zeros((count, PLANT.m))
    for start in range(40, count if attacked else 0, 100):
        inputs[start : start + 20, start // 100 % PLANT.m] = 15
    return simulate(PLANT, count, inputs=inputs, seed=seed)[1]


def unbroken(Y, times=None):
    """The steps and the alarms of a plain monitor."""
    monitor = Monitor(PLANT, **OPTIONS)
    steps = [monitor.update(y, time=None if times is None else times[k]) for k, y in enumerate(Y)]
    return steps, [as_sent(event) for step in steps for event in step.events]


def as_sent(event):
    """An event's fields as a client receives them."""
    fields = msgpack.unpackb(msgpack.packb(event_as_dict(event)))
    return {name: value for name, value in fields.items() if name != "reason" or value}


def events(alarms):
    """Alarms without what the service adds to them."""
    added = {"v", "type", "stream", "store", "number", "logged"}
    received = msgpack.unpackb(msgpack.packb(list(alarms)))
    return [{name: value for name, value in alarm.items() if name not in added} for alarm in received]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def take(subscriber, count):
    messages = [until(lambda: subscriber.receive(0.1)) for _ in range(count)]
    assert len(messages) == count
    return messages


@contextmanager
def engine_of(service):
    """An engine with no sockets. Leaving the block is a crash: nothing is checkpointed."""
    settings = config.load(service.config)
    with closing(Store(settings.store, settings.keep_alarms)) as store:
        engine = Engine(settings, store)
        lifecycle.start(engine)
        yield engine


def offer(engine, name, Y, first=0):
    """Rows as a message each, numbered and timed from `first`."""
    served = engine.streams[name]
    served.restore()
    for k, y in enumerate(Y, first):
        engine.offer(served, Delivery([served.stream.check(list(y), k, float(k), None, "first")], 1))


def commit(engine):
    """Work off the backlogs, and return the alarms and actions."""
    announced = []
    while engine.busy:
        engine.commit(group := engine.work())
        announced += [message for message in group.announcements if message["type"] != "incident"]
    return announced


@contextmanager
def running(server):
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.stop()
        thread.join(PATIENCE)
        assert not thread.is_alive(), "the service did not stop"


@contextmanager
def child(command, **options):
    """A `Popen` that is killed if it lives too long, which ends every wait for it or for its output."""
    process = subprocess.Popen(command, **options)
    watchdog = threading.Timer(LIFETIME, process.kill)
    watchdog.start()
    try:
        with process:
            yield process
    finally:
        watchdog.cancel()


def _serve(arguments, log, file_limit):
    from streamslds.cli import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    main(["serve", *arguments])


class Service:
    """A configuration in a folder. It keeps its port and its store from one start to the next."""

    def __init__(self, folder, streams=("a",), **settings):
        self.folder, self.process, self.address = folder, None, "tcp://127.0.0.1:*"
        self.publish = self.address
        self.config, self.store = folder / "service.toml", folder / "service.sqlite"
        folder.mkdir(exist_ok=True)
        PLANT.save(folder / "plant.json")
        self.configure(streams, **settings)

    def configure(self, streams, **settings):
        def lines(table):
            return [f"{name} = {json.dumps(value)}" for name, value in table.items()]

        text = [
            *lines(settings),
            "[defaults]",
            *lines({"model": "plant.json", "stale_after": 3600, **OPTIONS}),
        ]
        for name in streams:
            text += [
                f"[streams.{json.dumps(name)}]",
                *lines(streams[name] if isinstance(streams, dict) else {}),
            ]
        self.config.write_text("\n".join(text))

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def launch(self, *arguments, file_limit=None):
        (self.folder / "log").write_text("")
        arguments = [self.config, "--listen", self.address, "--publish", self.publish, *arguments]
        self.process = _FORKS.Process(
            target=_serve, args=(list(map(str, arguments)), self.folder / "log", file_limit), daemon=True
        )
        self.process.start()

    def start(self, *arguments, **limits):
        self.launch(*arguments, **limits)
        ready = re.compile(r"listening on (\S+), publishing on (\S+)\n")
        until(lambda: ready.search(self.log) or not self.process.is_alive())
        assert self.process.is_alive(), self.log
        self.address, self.publish = ready.search(self.log).groups()
        return self

    @contextmanager
    def in_thread(self):
        """Serve from this process, which saves the cost of starting one."""
        with closing(Server(self.load())) as server, running(server):
            self.address = server.address
            yield server

    def load(self):
        return config.load(self.config, listen="tcp://127.0.0.1:*")

    def reload(self):
        """Send SIGHUP, and return what the service says about it."""
        before = len(self.log)
        os.kill(self.process.pid, signal.SIGHUP)
        return until(lambda: re.search(r".*reloaded.*\n", self.log[before:]))[0]

    def refusal(self, *arguments):
        """Start, expecting to be refused, and return the one line that says why."""
        self.launch(*arguments)
        assert self.wait() == 1, self.log
        (line,) = self.log.splitlines()
        return line

    def wait(self):
        self.process.join(PATIENCE)
        return self.process.exitcode

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.is_alive():
            os.kill(self.process.pid, how)
            return self.wait()
        return None

    def kill(self):
        return self.stop(signal.SIGKILL)

    def status(self, **keys):
        with Subscriber(self.address, **keys) as client:
            return client.status(timeout=PATIENCE)

    def counters(self, stream="a", **keys):
        return self.status(**keys)["streams"][stream]["counters"]

    def alarms(self):
        """Every alarm that is kept."""
        with Subscriber(self.address) as subscriber:
            last, found = subscriber.status(timeout=PATIENCE)["last_alarm"], []
            while subscriber.position < last:
                found += take(subscriber, 1)
        return found


class Raw:
    """A socket that sends whatever it is told to."""

    def __init__(self, context, address, kind=zmq.DEALER):
        self.socket = context.socket(kind)
        self.socket.connect(address)

    def send(self, message):
        self.socket.send(message if isinstance(message, bytes) else msgpack.packb({"v": 1} | message))

    def reply(self):
        assert self.socket.poll(1000 * PATIENCE)
        body = self.socket.recv_multipart()[-1]
        return json.loads(body) if body.startswith(b"{") else msgpack.unpackb(body)

    def ask(self, message):
        self.send(message)
        return self.reply()
