"""The same readings give the same alarms by every route, however they are stamped and split."""

import json
import math
from importlib.util import find_spec

import numpy as np
import pytest
from click.testing import CliRunner

from streamslds import Monitor
from streamslds.cli import main
from streamslds.feed.bodies import decode
from streamslds.model import ChannelKind
from streamslds.plants import quadruple_tank, simulate
from streamslds.service import Producer
from streamslds.stream import Stream
from tests.service.harness import OPTIONS, Service, until

START, COUNT = 1_700_000_000, 240
PLAIN = quadruple_tank().with_sensor_attacks()
SPEEDS = {"SLOW": 2.8, "FAST": 3.2}
KINDS = PLAIN.replace(
    kinds={
        "level1": ChannelKind(totaliser=True),
        "level2": ChannelKind(angle=(0, 12.7), unwrapped=(6, 20)),
        "level3": ChannelKind(period=4),
        "level4": ChannelKind(on_change=True),
        "pump2": ChannelKind(states=SPEEDS),
    }
)
NAMES = PLAIN.sensors + PLAIN.commands


def readings(model, rng):
    """Return each sample's values by name, with two attacks, a gap and some readings missing."""
    commands = rng.choice(list(SPEEDS.values()), (COUNT // 20, 2)).repeat(20, axis=0)
    Y = simulate(PLAIN, COUNT, commands=commands, seed=rng)[1]
    for start in (70, 170):
        Y[start : start + 30, rng.integers(4)] += 1.5
    table = np.hstack([Y, commands])
    table[1:, 4:][np.diff(commands, axis=0) == 0] = math.nan
    if model is KINDS:
        table[:, 0], table[:, 1] = Y[:, 0].cumsum() % 2000, Y[:, 1] % 12.7
        table[np.arange(COUNT) % 4 > 0, 2] = math.nan
        table[:, 3] = Y[:, 3].round(1)
        table[1:, 3][np.diff(table[:, 3]) == 0] = math.nan
    table[rng.integers(10, COUNT, 8), rng.integers(2, size=1)] = math.nan
    gap = range(start := rng.integers(121, 128), start + rng.integers(2, 12))
    rows = {
        k: dict(zip(NAMES, table[k].round(4).tolist(), strict=True)) for k in range(COUNT) if k not in gap
    }
    return {k: {name: None if math.isnan(x) else x for name, x in row.items()} for k, row in rows.items()}


def messages(rows, form, rng):
    """Stamp the samples by a clock that is fast or slow: as whole rows, or one reading at a time."""
    phase, rate, found = rng.random(), 1 + rng.choice([-1e-3, 1e-3]), []
    for k, row in rows.items():
        time = START + phase + k * rate
        if form == "rows":
            found.append((row, round(time + rng.uniform(-0.3, 0.3), 3)))
        else:
            names = [name for name in rng.permutation(NAMES).tolist() if row[name] is not None]
            spread = 0.2 * (form == "scattered tags")
            found += [({name: row[name]}, round(time + rng.uniform(-spread, spread), 3)) for name in names]
    return found


def worded(model, row):
    words = {value: word for word, value in SPEEDS.items()} if model is KINDS else {}
    return {name: words.get(value, value) if name == "pump2" else value for name, value in row.items()}


def log_of(model, sent):
    if len(sent[0][0]) == 1:
        lines = (f"{time},{name},{x}" for row, time in sent for name, x in worded(model, row).items())
        return "\n".join(["time,tag,value", *lines, ""])
    lines = (",".join(map(str, [time, *worded(model, row).values()])) for row, time in sent)
    return "\n".join([",".join(["time", *NAMES]), *lines, ""]).replace("None", "")


def run(*arguments, stdin=None):
    result = CliRunner().invoke(main, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert "skipped" not in result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def by_command(model, folder, log, stdin=None):
    model.save(folder / "model.json")
    options = [part for name, value in OPTIONS.items() for part in (f"--{name.replace('_', '-')}", value)]
    return run("monitor", folder / "model.json", log, "--alarms-only", *options, stdin=stdin)


def by_file(model, sent, folder):
    (folder / "log.csv").write_text(log_of(model, sent))
    return by_command(model, folder, folder / "log.csv")


def by_pipe(model, sent, folder):
    lines = (json.dumps({"time": time} | worded(model, row)) + "\n" for row, time in sent)
    return by_command(model, folder, "-", "".join(lines))


def by_stream(model, sent, folder):
    stream, events = Stream(Monitor(model, **OPTIONS)), []
    for k, (row, time) in enumerate(sent):
        events += stream.push(worded(model, row), time=time).events
        if k % 97 == 0:
            stream = Stream.from_bytes(stream.to_bytes(), model)
    return events + stream.flush().events


def by_bodies(model, sent, folder):
    stream = Stream(Monitor(model, **OPTIONS))
    for row, time in sent:
        body = json.dumps({"timestamp": round(1000 * time), "fields": worded(model, row)}).encode()
        for entry in stream.check_body(decode(body)):
            stream.offer(entry)
    return stream.flush().events


def served(model, folder, send):
    service = Service(folder)
    model.save(folder / "plant.json")
    with service.in_thread():
        send(service.address)
        until(lambda: service.counters()["samples"] + service.counters()["missing"] >= COUNT - 3)
        return service.alarms()


def by_service(model, sent, folder):
    def send(address):
        with Producer(address) as producer:
            for row, time in sent:
                producer.send(worded(model, row), time=np.datetime64(round(1000 * time) * 10**6, "ns"))

    return served(model, folder, send)


def by_feed_command(model, sent, folder):
    return served(
        model, folder, lambda address: run("feed", "-", "--connect", address, stdin=log_of(model, sent))
    )


def by_river(model, sent, folder):
    from streamslds.river import AttackDetector

    detector, events = AttackDetector(model, time="time", **OPTIONS), []
    for row, time in sent:
        detector.learn_one(worded(model, row) | {"time": time})
        events += detector.step.events if detector.step else ()
    return events


def by_spark(model, sent, folder):
    from tests.spark.test_processor import Fleet

    fleet, rows = Fleet(model, emit=("alarm",), **OPTIONS), [row | {"time": time} for row, time in sent]
    return [
        row.asDict()
        for start in range(0, len(rows), 83)
        for row in fleet.batch("a", rows[start : start + 83])
    ]


def needing(module, route):
    return pytest.param(route, marks=pytest.mark.skipif(not find_spec(module), reason=f"needs {module}"))


ROUTES = [by_file, by_pipe, by_stream, by_bodies, by_service, by_feed_command]
ROUTES += [needing("river", by_river), needing("pyspark", by_spark)]
FORMS = ("rows", "tags", "scattered tags")


def essence(events):
    """What the alarms say, but for their times. The last samples of a live feed may still be open."""
    fields = ("index", "kind", "state", "input", "onset", "size")
    found = [[e[name] if isinstance(e, dict) else getattr(e, name) for name in fields] for e in events]
    return [(*event[:-1], event[-1] and round(event[-1], 6)) for event in found if event[0] < COUNT - 3]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(6))
def test_every_route_gives_the_alarms_of_tidy_rows(seed, route, tmp_path):
    rng, model = np.random.default_rng(seed), (PLAIN, KINDS)[seed % 2]
    rows, monitor, last, expected = readings(model, rng), Monitor(model, **OPTIONS), {}, []
    for k, row in rows.items():
        last |= {name: row[name] for name in model.commands if row[name] is not None}
        expected += monitor.update([row[name] for name in model.sensors], time=k, commands=last).events
    assert any(event.kind == "attack" for event in expected)
    assert essence(route(model, messages(rows, FORMS[seed % 3], rng), tmp_path)) == essence(expected)


def tank_run(count):
    """Whole samples by name, with level2 forged from sample 150 on."""
    commands = np.random.default_rng(0).uniform(2.5, 3.5, (count // 20, 2)).repeat(20, axis=0)
    Y = simulate(PLAIN, count, commands=commands, seed=0)[1]
    Y[150:, 1] += 1.5
    return [dict(zip(NAMES, row, strict=True)) for row in np.hstack([Y, commands]).tolist()]


@pytest.mark.parametrize("route", ROUTES[:-1])  # Spark needs numbers too, and has its own test
def test_every_route_follows_a_channel_whose_clock_is_ahead(route, tmp_path):
    sent = [
        ({name: value}, START + k + 7.0 * (name == "level1" and k >= 50))
        for k, row in enumerate(tank_run(COUNT))
        for name, value in row.items()
    ]
    assert [event[:4] for event in essence(route(PLAIN, sent, tmp_path))] == [
        (150, "attack", "raised", "level2")
    ]


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_brings_a_fast_feed_to_the_models_period(route, tmp_path):
    """The rows between the periods are rubbish, which would raise alarms if it were used."""
    sent = [
        ({name: value + third for name, value in row.items()}, START + k + third / 3)
        for k, row in enumerate(tank_run(COUNT))
        for third in range(3)
    ]
    assert [event[:4] for event in essence(route(PLAIN, sent, tmp_path))] == [
        (150, "attack", "raised", "level2")
    ]
