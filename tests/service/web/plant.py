"""A service and its page inside the test's process, with tanks to feed them."""

import json
import shutil
import threading
import urllib.error
import urllib.request
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamslds.plants import quadruple_tank, simulate
from streamslds.service import Producer, config
from streamslds.service.server import Server
from streamslds.service.web import Site
from streamslds.service.web.settings import WebSettings

TANKS = quadruple_tank().with_sensor_attacks()
START = 1_800_000_000.0
PATIENCE = 60


def launch(playwright):
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    return playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


class Response(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        assert self.status == 200, self.body
        return json.loads(self.body, parse_constant=lambda name: 1 / 0)  # a browser refuses NaN


def fetch(url, body=None, headers=(), tls=None):
    """GET, or with a body POST."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json", **dict(headers)})
    direct = urllib.request.ProxyHandler({})
    opener = urllib.request.build_opener(direct, urllib.request.HTTPSHandler(context=tls))
    try:
        response = opener.open(request, timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return Response(response.status, dict(response.headers), response.read())


class Plant:
    def __init__(self, folder, *streams, model=TANKS, more="", rate=1e-9, **web):
        self.model, self.readings = model, {}
        model.save(folder / "plant.json")
        tables = "".join(f"[streams.{json.dumps(name)}]\n" for name in streams)
        defaults = f"[defaults]\nmodel = 'plant.json'\nstale_after = 3600\nfalse_alarm_rate = {rate}\n"
        (folder / "service.toml").write_text(defaults + tables + more)
        self._config = config.load(folder / "service.toml", listen="tcp://127.0.0.1:*")
        self._server = Server(self._config)
        self.site = Site(WebSettings(address="127.0.0.1:0", **web), self._server.console)
        self.url = self.site.url
        self._thread = threading.Thread(target=self._server.run, daemon=True)
        self._thread.start()
        self._producer = Producer(self._server.address)

    @cached_property
    def _run(self):
        return simulate(self.model, 1500, commands=[3, 3], seed=0)[1]

    @property
    def address(self):
        return self._server.address

    def close(self):
        if not self._thread.is_alive():
            return
        self._producer.close()
        self.site.close()
        self._server.stop()
        self._thread.join(PATIENCE)
        assert not self._thread.is_alive(), "the service did not stop"
        self._server.close()

    def reopen_site(self):
        self.site = Site(WebSettings(address=self.url.split("/")[2]), self._server.console)

    def hang(self):
        """Hold up the service's loop until the event that is returned is set."""
        held, go = threading.Event(), threading.Event()

        def wait(_):
            if threading.current_thread() is self._thread:
                held.set()
                go.wait(2 * PATIENCE)

        while not held.is_set():  # an answer that is there already calls back in this thread
            self._server.console.ask({"type": "status"}).add_done_callback(wait)
            held.wait(1)
        return go

    def feed(self, stream, count, bias=0.0, sensor=0):
        """Send the run's next samples, with a bias on one sensor, and wait until they are durable."""
        sent = self.readings.setdefault(stream, [])
        rows = self._run[len(sent) : len(sent) + count].copy()
        rows[:, sensor] += bias
        times = START + len(sent) + np.arange(count)
        self._producer.send_many(rows, times=times, commands=[[3, 3]] * count, stream=stream)
        self._producer.flush()
        sent += rows.tolist()

    def attack(self, stream, sensor=0):
        """Return the number of the alarm that an attack raises."""
        self.feed(stream, 60)
        self.feed(stream, 20, 3.0, sensor)
        alarms = self.ask("status")["streams"][stream]["alarms"]
        (number,) = (alarm["number"] for alarm in alarms if alarm["kind"] == "attack")
        return number

    def ask(self, kind, **fields):
        return self._server.console.ask({"type": kind, **fields}).result(PATIENCE)

    def actions(self):
        return [
            (a["action"], a["alarms"], a["comment"], a["by"]) for a in self.ask("history")["actions"][::-1]
        ]
