"""A store as version 1 left it in a crash, which every later release must go on from.

`python -m tests.service.test_stored_journal` writes the fixture. Once released, it is never written again.
"""

import math
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from streamslds import Model
from streamslds.service import Producer, config
from streamslds.service.engine import Engine
from streamslds.service.store import Store
from tests.service.harness import Service

FIXTURE = Path(__file__).parents[1] / "fixtures/store-v1.db"
MODEL = Model(A=[[0.5]], C=[[1], [1], [1]], Q=0.25, R=1, dt=1, sensors=["a", "b", "c"]).with_sensor_attacks()


def reading(k):
    """A bias of 20 on the sensor c from sample 20 to 59."""
    return [math.sin(k), math.sin(2 * k), math.sin(3 * k) + 20 * (20 <= k < 60)]


def configure(service):
    MODEL.save(service.folder / "plant.json")
    service.configure({"tank": {"method": "sbl"}})
    return service


def write_fixture():
    """Samples 0 to 29 in the checkpoint, with the alarm open, and 30 to 39 in the journal."""
    with tempfile.TemporaryDirectory() as folder:
        settings = config.load(configure(Service(Path(folder))).config)
        with closing(Store(settings.store, 10)) as store:
            engine = Engine(settings, store)
            lane = engine.lanes["tank"]
            for k in range(40):
                engine.offer(lane, [lane.stream.check(reading(k), k, k, None, "first")])
                engine.commit()
                if k == 29:
                    engine.save()
        FIXTURE.parent.mkdir(exist_ok=True)
        shutil.copy(settings.store, FIXTURE)


def test_a_version_1_store_is_taken_up_where_it_stopped(make_service):
    service = configure(make_service())
    shutil.copy(FIXTURE, service.store)
    tank = service.start().status()["streams"]["tank"]
    assert (tank["index"], [alarm["input"] for alarm in tank["alarms"]]) == (40, ["c"])

    with Producer(service.address, session="first") as producer:
        producer.send_many(map(reading, range(150)), times=range(150))
    assert service.counters("tank").items() >= {"samples": 150, "duplicates": 40}.items()
    raised, cleared = service.alarms()
    assert (raised["number"], raised["state"], raised["input"], raised["index"]) == (1, "raised", "c", 20)
    assert (cleared["number"], cleared["state"], cleared["input"], cleared["onset"]) == (
        2,
        "cleared",
        "c",
        20,
    )
    assert cleared["index"] >= 60


if __name__ == "__main__":
    write_fixture()
