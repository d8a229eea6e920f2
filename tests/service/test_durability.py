"""No acknowledged sample and no alarm is lost or doubled, and a store that cannot be trusted is refused."""

import random
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from streamslds.estimators.as_dict import estimate_as_dict
from streamslds.service import Producer, Refused, Subscriber
from streamslds.service.storage.store import Store, StoreError
from tests.service.harness import (
    PATIENCE,
    PLANT,
    Raw,
    commit,
    engine_of,
    events,
    offer,
    readings,
    take,
    unbroken,
    until,
)


def send(service, Y, **options):
    with Producer(service.address, **options) as producer:
        producer.send_many(Y)


def sql(service, statement):
    with closing(sqlite3.connect(service.store)) as db, db:
        return db.execute(statement).fetchall()


def test_twenty_kills_lose_and_double_nothing(make_service):
    service = make_service(["a", "b"], checkpoint_every=150).start()
    data = {"a": readings(20_000, 1), "b": readings(20_000, 2)}
    producer = Producer(service.address)
    enough, finished = threading.Event(), threading.Event()

    def produce():
        """One stream a sample at a time, the other in batches, until the killing is over."""
        with producer:
            for start in range(0, 20_000, 10):
                for y in data["a"][start : start + 10]:
                    producer.send(y, stream="a")
                producer.send_many(data["b"][start : start + 10], stream="b")
                time.sleep(0.002)
                if producer.pending > 200:
                    producer.flush()
                if enough.is_set():
                    break
        return start + 10

    def listen():
        heard = []
        with Subscriber(service.address, kinds=["alarm", "filtered", "smoothed"]) as subscriber:
            while not finished.is_set() or subscriber.position < last:
                if message := subscriber.receive(0.1):
                    heard.append(message)
        return heard

    moments, last = random.Random(20), 0
    with ThreadPoolExecutor() as pool:
        try:
            produced, listened = pool.submit(produce), pool.submit(listen)
            for _ in range(20):
                seen = producer.acknowledged
                until(lambda seen=seen: producer.acknowledged > seen)
                time.sleep(moments.uniform(0, 0.08))
                assert service.kill() == -signal.SIGKILL
                acknowledged = producer.acknowledged
                if moments.random() < 0.3:  # and once more, while it recovers
                    service.launch()
                    time.sleep(moments.uniform(0, 0.08))
                    service.kill()
                streams = service.start().status()["streams"]
                assert sum(stream["index"] for stream in streams.values()) >= acknowledged
            enough.set()
            count = produced.result(PATIENCE)
            last = service.status()["last_alarm"]
        finally:
            enough.set()
            finished.set()
        heard = listened.result(PATIENCE)

    alarms = [message for message in heard if message["type"] == "alarm"]
    assert [alarm["number"] for alarm in alarms] == list(range(1, last + 1))
    for name, Y in data.items():
        steps, expected = unbroken(Y[:count])
        assert len(expected) >= 10
        assert events(alarm for alarm in alarms if alarm["stream"] == name) == expected
        assert service.counters(name)["samples"] == service.status()["streams"][name]["index"] == count
        for kind in ("filtered", "smoothed"):
            truth = {e.index: estimate_as_dict(e) for step in steps if (e := getattr(step, kind))}
            got = [m for m in heard if m["type"] == kind and m["stream"] == name]
            assert len(got) > count / 4
            assert all(truth[m["index"]].items() <= m.items() for m in got)
            assert sorted({m["index"] for m in got}) == [m["index"] for m in got]


def test_a_sample_is_durable_when_acknowledged_and_counts_once_when_resent(make_service, context):
    service, Y = make_service().start(), readings(50)
    raw = Raw(context, service.address)
    message = {"session": "s", "seq": 0, "samples": [{"y": y} for y in Y.tolist()]}
    assert raw.ask(message) == {"v": 1, "type": "ack", "durable": [[None, "s", 49]]}
    service.kill()
    assert service.start().counters()["samples"] == 50
    assert raw.ask(message)["durable"] == [[None, "s", 49]]
    assert (service.counters()["samples"], service.counters()["duplicates"]) == (50, 50)
    assert events(service.alarms()) == unbroken(Y)[1] != []


def test_a_message_that_overtook_a_lost_one_is_not_acknowledged(make_service, context):
    raw, y = Raw(context, make_service().start().address), [0.0] * 8
    assert raw.ask({"session": "s", "seq": 0, "y": y})["type"] == "ack"
    assert raw.ask({"session": "s", "seq": 2, "after": 1, "y": y})["code"] == "out_of_order"
    assert raw.ask({"session": "s", "seq": 1, "after": 0, "y": y})["type"] == "ack"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_clean_stop_leaves_one_file_and_an_empty_journal(make_service, how):
    service, Y = make_service().start(), readings(200)
    send(service, Y[:50])
    assert service.stop(how) == 0
    assert service.log.endswith("stopped\n")
    assert [path.name for path in service.folder.glob("*.sqlite*")] == ["service.sqlite"]
    assert sql(service, "SELECT count(*) FROM journal") == [(0,)]
    send(service.start(), Y[50:])
    assert events(service.alarms()) == unbroken(Y)[1]


def test_the_journal_is_bounded(make_service):
    service = make_service(checkpoint_every=100, keep_alarms=5).start()
    with Producer(service.address) as producer:
        for rows in readings(2000).reshape(-1, 50, PLANT.p):
            producer.send_many(rows)
            producer.flush()
    service.kill()
    assert sql(service, "SELECT count(*) FROM journal")[0][0] <= 3
    assert sql(service, "SELECT count(*), max(number) > 30 FROM alarms") == [(5, 1)]


def test_a_second_service_on_the_store_is_refused(make_service):
    first = make_service().start()
    assert "in use by another service" in make_service().refusal("--store", first.store)
    send(first, readings(5))
    assert first.counters()["samples"] == 5


def test_another_model_or_option_is_refused_until_the_stream_is_reset(make_service):
    service = make_service().start()
    send(service, readings(50))
    service.kill()
    assert "made with window 5, not 7" in service.refusal("--window", 7)
    PLANT.replace(R=2).save(service.folder / "plant.json")
    assert "made for another model" in service.refusal()
    assert "no stream 'b' to reset" in service.refusal("--reset", "b")
    assert service.start("--reset", "a").counters()["samples"] == 0
    assert [alarm["state"] for alarm in service.alarms()] == ["raised", "cleared"]


def test_samples_of_a_stream_taken_out_of_the_configuration_are_not_dropped_silently(make_service):
    service = make_service(["a", "b"]).start()
    send(service, readings(5), stream="b")
    service.kill()
    service.configure(["a"])
    assert "unfinished samples of the stream 'b'" in service.refusal()
    service.configure(["a", "b"])
    assert service.start().counters("b")["samples"] == 5


def overwrite(service, start, data):
    old = service.store.read_bytes()
    service.store.write_bytes(old[:start] + data + old[start + len(data) :])


DAMAGE = {
    "header": (lambda s: overwrite(s, 0, b"nonsense"), "is damaged"),
    "pages": (lambda s: overwrite(s, 4096, b"\xa5" * 8192), "is damaged"),
    "cut short": (lambda s: s.store.write_bytes(s.store.read_bytes()[:20_000]), "is damaged"),
    "journal record": (lambda s: sql(s, "UPDATE journal SET body = zeroblob(99)"), "checksum"),
    "journal gap": (lambda s: sql(s, "DELETE FROM journal WHERE batch = 1"), "journal is missing"),
    "alarm": (lambda s: sql(s, "UPDATE alarms SET body = zeroblob(99)"), "checksum"),
    "checkpoint": (lambda s: sql(s, "UPDATE checkpoints SET state = substr(state, 1, 99)"), "damaged"),
    "no checkpoint": (lambda s: sql(s, "DELETE FROM checkpoints"), "checkpoint of 'a' is missing"),
    "newer": (lambda s: sql(s, "PRAGMA user_version = 99"), "format version 99"),
    "foreign": (lambda s: sql(s, "PRAGMA application_id = 0"), "not a streamslds store"),
}


@pytest.mark.parametrize(("damage", "cause"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_store_is_refused(make_service, damage, cause):
    service = make_service().start()
    for rows in readings(100).reshape(2, 50, -1):
        send(service, rows)
    service.kill()
    sql(service, "PRAGMA wal_checkpoint(TRUNCATE)")
    damage(service)
    assert cause in service.refusal()


def test_a_full_disk_stops_the_service_and_loses_nothing(make_service):
    service, Y = make_service().start(file_limit=400_000), readings(3000)
    with Producer(service.address, timeout=1) as producer:
        with pytest.raises(TimeoutError, match="disk is full"):
            for start in range(0, len(Y), 10):
                producer.send_many(Y[start : start + 10])
                producer.flush()
        assert service.wait() == 1
        assert "disk is full" in service.log and "Traceback" not in service.log
        assert service.start().counters()["samples"] >= producer.acknowledged > 0
        producer.timeout = PATIENCE
        producer.send_many(Y[start + 10 :])
    assert events(service.alarms()) == unbroken(Y)[1]


def test_sqlites_own_full_error_is_explained_and_rolled_back(tmp_path):
    with closing(Store(tmp_path / "store", 10)) as store:
        with store.transaction():
            store.execute("PRAGMA max_page_count = 40")
        with pytest.raises(StoreError, match="disk is full"), store.transaction():
            store.add_batch({"a": [b"small"]}, {})
            store.add_batch({"a": [bytes(10**6)]}, {})
        assert (store.batch, list(store.batches())) == (0, [])


def test_a_monitor_that_fails_is_rebuilt_and_leaves_the_others_alone(make_service, monkeypatch):
    Y = readings(150)
    with engine_of(make_service(["a", "b"])) as engine:
        offer(engine, "a", Y[:50])
        alarms = commit(engine)
        offer(engine, "a", Y[50:100], 50)
        offer(engine, "b", Y[:20])
        monkeypatch.setattr(engine.streams["a"].stream, "advance_blocks", lambda: 1 / 0)
        engine.commit(group := engine.work())
        assert [served.name for served in group.failures] == ["a"]
        offer(engine, "a", Y[50:], 50)
        assert events(alarms + commit(engine)) == unbroken(Y)[1]
        assert engine.streams["b"].stream.monitor.index == 20


def test_an_acknowledged_reading_survives_a_kill_while_its_sample_is_open(make_service):
    service, Y = make_service().start(), readings(70)
    parts = [
        (k, name, value)
        for k, y in enumerate(Y.tolist())
        for name, value in zip(PLANT.sensors, y, strict=True)
    ]
    with Producer(service.address) as producer:
        for count, (k, name, value) in enumerate(parts):
            producer.send({name: value}, time=k)
            if count == 40 * PLANT.p + 2:
                producer.flush()
                service.kill()
                service.start()
    with Subscriber(service.address) as client:
        assert client.recent(timeout=PATIENCE)["readings"] == Y.tolist()
    assert events(service.alarms()) == unbroken(Y)[1] != []


def test_a_producer_takes_tables_by_name_and_refuses_what_it_cannot_send(make_service):
    pandas = pytest.importorskip("pandas")
    service, Y = make_service().start(), readings(50)
    table = pandas.DataFrame(Y, columns=PLANT.sensors).iloc[:, ::-1]
    with Producer(service.address) as producer:
        producer.send_many(table[:40])
        for _, row in table[40:].iterrows():
            producer.send(row)
        for sample, cause in [
            ({1: 2.0}, "must be text"),
            ({"y" * 2**20: 0.0}, "the limit"),
            ([0.0] * 20_000, "the limit"),
        ]:
            with pytest.raises(ValueError, match=cause):
                producer.send(sample)
        with pytest.raises(ValueError, match="every sample or for none"):
            producer.send(Y[0], stream="a")
    assert events(service.alarms()) == unbroken(Y)[1]


def test_a_producer_takes_dates_as_times(make_service):
    pandas, polars = pytest.importorskip("pandas"), pytest.importorskip("polars")
    service, Y = make_service(), readings(60)
    dates = pandas.date_range("2024-03-01", periods=60, freq="s", unit="ns")
    table = pandas.DataFrame(Y, columns=PLANT.sensors).iloc[:, ::-1]
    with service.in_thread(), Producer(service.address) as producer:
        producer.send_many(table[:10], times=dates[:10].to_numpy())
        producer.send_many(
            table[10:20].astype("Float64"), times=dates[10:20].tz_localize("UTC").tz_convert("Asia/Tokyo")
        )
        producer.send_many(table[20:25].assign(when=dates[20:25]))
        producer.send_many(table[25:30].assign(time_ms=dates[25:30].asi8 // 10**6))
        producer.send_many(polars.DataFrame(table[30:40].to_dict("list") | {"when": dates[30:40].to_numpy()}))
        spellings = [
            pandas.Timestamp.to_numpy,
            pandas.Timestamp.to_pydatetime,
            pandas.Timestamp.isoformat,
            lambda t: t,
        ]
        for k, row in enumerate(table[40:].itertuples(index=False), 40):
            producer.send(row, time=spellings[k % 4](dates[k]))
        producer.flush()
        recent = producer.recent(timeout=PATIENCE)
    assert (recent["time"], recent["readings"]) == ([1709251200.0 + k for k in range(60)], Y.tolist())


def test_a_refused_sample_is_reported_and_the_rest_go_on(make_service):
    service, Y = make_service().start(), readings(30)
    with (
        Subscriber(service.address, kinds=["heartbeat"]) as subscriber,
        Producer(service.address) as producer,
    ):
        producer.send_many(Y[:10])
        producer.send([1.0, 2.0])
        with pytest.raises(Refused, match="sample 10: y must have 8 values") as refusal:
            producer.send_many(Y[11:])
            producer.flush()
        assert refusal.value.seqs == range(10, 11)
        if producer.acknowledged + producer.pending == 10:  # the refusal came before the rest was sent
            producer.send_many(Y[11:])
        producer.flush()
        beat = until(lambda: (beat := take(subscriber, 1)[0])["index"] == 30 and beat)
    assert (beat["counters"]["samples"], beat["counters"]["missing"]) == (29, 1)
