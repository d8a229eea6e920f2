"""Running a service for years: backups, reloads, heavy streams and the limits of the machine."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest
import zmq

from streamslds import Monitor
from streamslds.service import Producer, security
from streamslds.service.server import Server
from streamslds.service.streams import lifecycle, served
from streamslds.service.streams.backlog import Delivery
from tests.service.harness import (
    OPTIONS,
    PATIENCE,
    PLANT,
    Raw,
    commit,
    engine_of,
    events,
    offer,
    readings,
    running,
    unbroken,
    until,
)
from tests.service.test_commands import invoke
from tests.service.test_durability import send
from tests.service.test_feeds import Publisher


class Follower:
    """Follows the wire format's rule for alarm numbers, on the replays alone."""

    def __init__(self):
        self.p, self.store = 0, None

    def catch_up(self, engine):
        self.p, self.store, handled = self.p if self.store == engine.store.id else 0, engine.store.id, []
        while self.p < engine.store.last_alarm:
            page = engine.store.history.replay(self.p, None)
            handled += [alarm for alarm in page["alarms"] if alarm["number"] > self.p]
            self.p = max(self.p, page["through"])
        return handled


@pytest.mark.parametrize("what", ["backup", "file", "folder"])
def test_alarm_numbers_are_not_used_again_after_a_copy_is_put_back(make_service, tmp_path, what):
    service, Y, follower, copy = make_service(keep_alarms=6), readings(300), Follower(), tmp_path / "copy"
    with engine_of(service) as engine:
        offer(engine, "a", Y[:100])
        commit(engine)
        if what == "backup":
            invoke("backup", service.config, copy)
    if what != "backup":
        shutil.copy2(service.store, copy) if what == "file" else shutil.copytree(service.folder, copy)
    with engine_of(service) as engine:
        offer(engine, "a", Y[100:], 100)
        commit(engine)
        assert [alarm["number"] for alarm in follower.catch_up(engine)] == [1, 2, 3, 4, 5, 6]
    for seed in (1, 2):
        if what == "folder":
            time.sleep(0.02)  # past the file system's clock tick
            shutil.copytree(copy, service.folder, dirs_exist_ok=True)
        else:
            shutil.copy2(copy, service.store)
        Y[100:] = readings(300, seed)[100:]
        with engine_of(service) as engine:
            offer(engine, "a", Y[100:], 100)
            commit(engine)
            assert events(follower.catch_up(engine)) == unbroken(Y)[1][2:]
            assert events(Follower().catch_up(engine)) == unbroken(Y)[1]
        with engine_of(service) as engine:  # a plain restart leaves no hole
            assert engine.store.last_alarm == follower.p


def test_a_backup_of_a_running_service_holds_all_that_was_acknowledged(make_service, tmp_path):
    service, other, Y = make_service().start(), make_service(), readings(150)
    send(service, Y)
    invoke("backup", service.store, other.store)
    assert "--replace" in invoke("backup", service.store, other.store, code=1).stderr
    assert "the store itself" in invoke("backup", service.store, service.store, "--replace", code=1).stderr
    assert "cannot write" in invoke("backup", service.store, tmp_path / "no/where", code=1).stderr
    assert "is damaged" in invoke("backup", service.folder / "log", tmp_path / "copy", code=1).stderr
    send(service, Y[:5])
    service.kill()
    shutil.copy(other.store, service.store)
    with pytest.raises(OSError, match="log of the store that it replaced"), engine_of(service):
        pass
    with engine_of(other) as engine:
        assert engine.streams["a"].stream.monitor.index == 150
        assert events(Follower().catch_up(engine)) == unbroken(Y)[1]


def test_a_light_stream_does_not_wait_for_a_heavy_ones_backlog(make_service, monkeypatch):
    """The clock is moved only by the heavy monitor, whose samples cost 30 ms each."""
    Y, now = readings(300), [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    with engine_of(make_service(["heavy", "light"])) as engine:
        heavy = engine.streams["heavy"]
        advance = heavy.stream.advance_blocks

        def slowly():
            now[0] += 0.03 * heavy.stream.ready
            return advance()

        monkeypatch.setattr(heavy.stream, "advance_blocks", slowly)
        offer(engine, "heavy", Y[:1])
        alarms = commit(engine)
        block = heavy.stream.check_block(Y[1:], range(1, 300), 1, "first")
        engine.offer(heavy, Delivery([block], 299, None, "whole"))
        engine.commit(engine.work())
        for k in range(20):
            began = now[0]
            offer(engine, "light", [Y[k]], k)
            engine.commit(group := engine.work())
            assert engine.streams["light"].stream.monitor.index == k + 1
            assert now[0] - began <= served.TURN + 0.06 and "whole" not in group.receipts[None]
            alarms += [message for message in group.announcements if message["type"] == "alarm"]
        assert events(alarms + commit(engine)) == unbroken(Y)[1]


def test_a_full_backlog_sheds_only_the_stream_that_is_behind_and_loses_nothing(
    make_service, monkeypatch, context
):
    monkeypatch.setattr("streamslds.service.streams.engine._BACKLOG_BYTES", 1)
    monkeypatch.setattr("streamslds.service.streams.engine._SHARE_BYTES", 1)
    service, Y = make_service(["a", "b"]), readings(3).tolist()
    with closing(Server(service.load())) as server:
        raw = Raw(context, server.address)
        messages = [{"stream": "a", "session": "s", "seq": k, "samples": [{"y": y}]} for k, y in enumerate(Y)]
        for message in (*messages, messages[0] | {"stream": "b"}, {"type": "describe", "stream": "a"}):
            raw.send(message)
        until(lambda: server._producers.read(time.monotonic() + 1) or raw.socket.poll(0))
        assert raw.reply()["type"] == "describe"
        with running(server):
            assert raw.reply()["durable"] == [["a", "s", 0], ["b", "s", 0]]
            assert raw.ask(messages[2])["code"] == "out_of_order"
            assert [raw.ask(message)["durable"] for message in messages[1:]] == [
                [["a", "s", 1]],
                [["a", "s", 2]],
            ]


def test_sighup_changes_streams_rates_and_models_and_loses_no_sample(make_service, context):
    feed, Y = Publisher(context), readings(150)
    fed = {"feed": feed.address, "topic": "fed"}
    service = make_service({"rate": {}, "model": {}, "gone": {}, "fed": fed}).start()
    PLANT.replace(R=2).save(service.folder / "other.json")
    feed.wait()
    with Producer(service.address) as producer:
        for name in ("rate", "model", "gone"):
            producer.send_many(Y[:50], stream=name)
        producer.flush()
        service.configure({"rate": {"window": 0}})
        assert "not reloaded" in service.reload()
        service.configure({"rate": {}}, store="elsewhere.sqlite")
        assert "store can be changed only by a restart" in service.reload()
        new = {
            "rate": {"false_alarm_rate": 1e-3},
            "model": {"model": "other.json"},
            "new": fed | {"topic": "new"},
            "fed": fed,
        }
        service.configure(new)
        for y in Y[:50].tolist():
            feed.send(y, b"fed")
        assert service.reload() == "reloaded; added 'new'; removed 'gone'; changed the model of 'model'\n"
        for y in Y[50:].tolist():
            feed.send(y, b"fed")
        until(lambda: service.counters("fed")["samples"] == 150)
        service.kill()
        service.start()
        for name in ("rate", "model", "new"):
            producer.send_many(Y[50:], stream=name)
    counts = {name: (s["counters"]["samples"], s["index"]) for name, s in service.status()["streams"].items()}
    assert counts == {"rate": (150, 150), "model": (150, 150), "new": (100, 100), "fed": (150, 150)}
    alarms = service.alarms()
    assert [(a["stream"], a["reason"]) for a in alarms if "reason" in a] == [("gone", "removed")]
    monitor = Monitor(PLANT, **OPTIONS)
    monitor.update_block(Y[:50])
    monitor.false_alarm_rate = 1e-3
    raw = Raw(context, service.address)
    assert raw.ask({"type": "describe", "stream": "rate"})["threshold"] == monitor.threshold
    assert (
        raw.ask({"type": "recent", "stream": "rate"})["cleaned"][50:]
        == monitor.update_block(Y[50:]).cleaned.tolist()
    )


def test_a_new_rate_needs_no_reset_and_a_long_gap_does_not_end_an_attack(make_service):
    service, Y = make_service(), readings(50)
    with engine_of(service) as engine:
        offer(engine, "a", Y)
        commit(engine)
    service.configure({"a": {"false_alarm_rate": 1e-5}})
    with engine_of(service) as engine:
        monitor = engine.streams["a"].stream.monitor
        assert (monitor.index, monitor.false_alarm_rate, len(monitor.alarms)) == (50, 1e-5, 1)
        offer(engine, "a", Y[45:], 100_000)
        assert commit(engine) == []
        status = engine.streams["a"].status()
        assert (status["counters"]["resets"], len(status["alarms"])) == (1, 1)


@pytest.mark.parametrize("change", [{"model": "other.json"}, {"prune": False}])
def test_a_new_model_gets_to_judge_an_open_alarm_and_new_options_start_afresh(make_service, change):
    service, Y = make_service(), readings(200, attacked=False)
    Y[40:150, 2] += 15
    PLANT.replace(R=1.01 * PLANT.R).save(service.folder / "other.json")
    with engine_of(service) as engine:
        offer(engine, "a", Y[:50])
        (raised,) = commit(engine)
        service.configure({"a": change})
        at_reload = lifecycle.Reload(engine, service.load()).apply().announcements
        assert engine.streams["a"].stream.monitor.prune == change.get("prune", True)
        if "prune" in change:
            assert [alarm["reason"] for alarm in at_reload if alarm["type"] == "alarm"] == ["reset"]
            return
        offer(engine, "a", Y[50:150], 50)
        assert at_reload + commit(engine) == []
        offer(engine, "a", Y[150:], 150)
        (cleared,) = commit(engine)
        assert (cleared["state"], cleared["input"], cleared.get("reason")) == (
            "cleared",
            raised["input"],
            None,
        )


def test_the_status_and_the_log_tell_of_a_channels_clock_and_of_a_fast_feed(make_service, caplog):
    with engine_of(make_service(["ahead", "fast"])) as engine:
        ahead, fast = engine.streams.values()
        for k, y in enumerate(readings(30).tolist()):
            parts = [
                ahead.stream.check({name: value}, time=k + 5.0 * (name == "y3"))
                for name, value in zip(PLANT.sensors, y, strict=True)
            ]
            engine.offer(ahead, Delivery(parts, len(parts)))
            engine.offer(fast, Delivery([fast.stream.check(y, time=k / 3)], 1))
            commit(engine)
        assert ahead.status()["clock_offsets"] == {"y3": 5}
        assert fast.status()["counters"]["surplus"] == 20
    assert sorted(caplog.messages) == [
        "stream 'ahead': the clock of 'y3' is 5 s ahead",
        "stream 'fast': the feed is faster than the model's period, so its surplus samples are left out",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_sigterm_during_start_up_is_a_clean_stop(make_service):
    service = make_service()
    model = service.folder / "plant.json"
    model.unlink()
    os.mkfifo(model)  # reading it holds the start up
    service.launch()

    def writing_end():
        with suppress(OSError):  # until the service opens the other end
            return os.open(model, os.O_WRONLY | os.O_NONBLOCK)

    def is_asleep():
        return "\nState:\tS" in Path(f"/proc/{service.process.pid}/status").read_text()

    with open(until(writing_end), "wb"):
        # Python handles a signal that comes just before a read only after that read, and this one never ends.
        until(is_asleep)
        assert service.stop(signal.SIGTERM) == 0


def test_too_low_a_limit_on_open_files_is_explained(make_service):
    run = subprocess.run(
        [sys.executable, "-m", "streamslds", "serve", make_service().config, "--listen", "tcp://127.0.0.1:*"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (16, 16)),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert run.returncode == 1 and run.stderr.startswith("Error: the limit on open files is 16")


def test_an_ipc_address_that_cannot_work_is_explained(context, tmp_path, monkeypatch):
    (tmp_path / ("x" * 110)).mkdir()
    monkeypatch.chdir(tmp_path / ("x" * 110))
    with pytest.raises(ValueError, match="is too long"):
        security.bind(context, zmq.ROUTER, "ipc://short", None)
    monkeypatch.setattr(zmq, "has", lambda capability: False)
    with pytest.raises(ValueError, match="has no ipc:// addresses"):
        Producer("ipc://short")
