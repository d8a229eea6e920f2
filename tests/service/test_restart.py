"""A fleet's restart waits for one stream of each kind, and checks the others without restoring them."""

import sqlite3
import threading
import time
from concurrent.futures import wait
from contextlib import closing
from zlib import crc32

import numpy as np
import pytest

from streamslds.service.storage.store import StoreError
from streamslds.service.streams import lifecycle, recovery
from tests.service.harness import commit, engine_of, events, offer, readings, unbroken

NAMES = ["a", "b", "c", "d"]
DATA = {name: readings(170, seed) for seed, name in enumerate(NAMES)}


@pytest.fixture
def crashed(make_service):
    """Each stream has 45 samples in its checkpoint and ten in the journal, and an attack in alarm."""
    service = make_service(NAMES)
    with engine_of(service) as engine:
        for start, stop in ((0, 45), (45, 55)):
            with engine.store.transaction():
                engine.save()
            for name, Y in DATA.items():
                offer(engine, name, Y[start:stop], start)
            commit(engine)
    return service


@pytest.mark.parametrize("then", ["go on", "stop", "crash"])
def test_streams_that_wait_to_be_restored_lose_nothing(crashed, then):
    if then != "go on":
        with engine_of(crashed) as engine, engine.store.transaction():
            engine.save() if then == "stop" else engine.checkpoint(engine.streams["c"])
    with engine_of(crashed) as engine:
        assert [name for name, served in engine.streams.items() if served.pending] == NAMES[1:]
        served = engine.streams["b"]
        stored = served.status() | {"quiet_for": 0}
        assert served.pending and not hasattr(served, "stream")
        served.restore()
        assert served.stream.monitor.index == stored["index"] == 55
        assert served.status() | {"quiet_for": 0} == stored
        offer(engine, "c", DATA["c"][55:], 55)
        commit(engine)
        assert not any(served.pending for served in engine.streams.values())
        for name in "abd":
            offer(engine, name, DATA[name][55:], 55)
        commit(engine)
        alarms = engine.store.history.replay(0, None)["alarms"]
        for name, Y in DATA.items():
            assert events(a for a in alarms if a["stream"] == name) == unbroken(Y, range(170))[1] != []
            assert engine.streams[name].trend.rows(0).columns()["readings"] == Y.tolist()


def restore_all(engine):
    for served in engine.streams.values():
        served.restore()


def replay_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("streamslds-replay")]


@pytest.mark.parametrize("ahead", [True, False])
def test_a_second_thread_restores_streams_as_the_first_would(crashed, ahead):
    def states(engine):
        restore_all(engine)
        return [crc32(s.stream.to_bytes() + s.trend.rows(0).data) for s in engine.streams.values()]

    with engine_of(crashed) as engine:
        commit(engine)  # its checkpoints, so that the journal keeps what follows
        for name, Y in DATA.items():
            offer(engine, name, np.tile(Y, (3, 1))[55:], 55)
        commit(engine)
    with engine_of(crashed) as engine:
        expected = states(engine)
    with engine_of(crashed) as engine, lifecycle.helping(engine):
        if ahead:
            wait([served.pending.in_background for served in engine.streams.values() if served.pending])
        assert states(engine) == expected
    assert not replay_threads()


def test_streams_that_the_second_thread_had_to_leave_are_restored_all_the_same(crashed, monkeypatch):
    def slowly(*arguments, replayed=recovery.SavedStream.replay):
        time.sleep(0.1)
        return replayed(*arguments)

    monkeypatch.setattr(recovery.SavedStream, "replay", slowly)
    with engine_of(crashed) as engine:
        with lifecycle.helping(engine):
            pass
        assert not replay_threads() and engine.streams["b"].pending.in_background.cancelled()
        restore_all(engine)
        assert [served.stream.monitor.index for served in engine.streams.values()] == [55] * 4


def test_a_failure_in_the_second_thread_stops_the_service(crashed, monkeypatch):
    with engine_of(crashed) as engine:
        monkeypatch.setattr(recovery.Stream, "from_bytes", lambda *_: int("no"))
        with lifecycle.helping(engine), pytest.raises(StoreError, match=r"'d'.* cannot be read"):
            wait([engine.streams["d"].pending.in_background])
            engine.streams["d"].restore()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("state = substr(state, 1, 9999)", "'d'.* damaged"),
        ("model = 'x'", "another model"),
        ("trend = x'00'", "checksum"),
    ],
)
def test_any_streams_damaged_checkpoint_is_refused_at_the_start(crashed, change, cause):
    with closing(sqlite3.connect(crashed.store)) as db, db:
        db.execute(f"UPDATE checkpoints SET {change} WHERE stream = 'd'")
    with pytest.raises((ValueError, OSError), match=cause), engine_of(crashed):
        pass


def test_any_streams_new_settings_are_seen_at_the_start(crashed):
    crashed.configure({"a": {}, "b": {}, "c": {}, "d": {"window": 7}})
    with pytest.raises(ValueError, match=r"'d'.* window 5, not 7"), engine_of(crashed):
        pass
    crashed.configure({name: {"false_alarm_rate": 1e-3} for name in NAMES})
    with engine_of(crashed) as engine:
        assert {served.stream.false_alarm_rate for served in engine.streams.values()} == {1e-3}
