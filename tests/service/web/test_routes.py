"""What the page is told, without a browser."""

import csv
import io
import re

import numpy as np

from streamslds import Monitor
from streamslds.service.web.download import samples_csv
from streamslds.service.web.fleet import Fleet
from streamslds.service.web.paging import Query
from streamslds.service.web.trend_views import Choice, concerned, episodes_of, trends_view
from tests.service.harness import until
from tests.service.web.plant import START, TANKS, fetch


def alarm(number, kind="attack", input="a", **more):
    event = {
        "number": number,
        "kind": kind,
        "input": input,
        "stream": "s",
        "state": "raised",
        "logged": number,
    }
    return event | {"index": 0, "onset": 0, "time": None} | more


def stream(*alarms, **more):
    calm = {"index": 9, "quiet_for": 0.1, "counters": {}, "source": None, "unacknowledged": [], "shelves": []}
    return calm | {"alarms": list(alarms), "unacknowledged_incidents": min(len(alarms), 1)} | more


def test_the_worst_come_first_and_calm_streams_keep_their_order():
    streams = {
        "line10": stream(),
        "line2": stream(),
        "new": stream(index=0),
        "shelved": stream(alarm(1, shelved_until=9.0), shelves=[alarm(1, until=9.0)]),
        "shelved and cleared": stream(shelves=[alarm(2, until=9.0)]),
        "missed": stream(unacknowledged=[alarm(3)]),
        "unplugged": stream(source={"connected": False}),
        "without samples": stream(alarm(4, "stale", None)),
        "refit": stream(model_stale=True, unfamiliar=0.9),
        "drifting": stream(alarm(9, "drift", acknowledged=1.0)),
        "half blind": stream(unwatched=["a"]),
        "odd": stream(alarm(5, "unexplained", None)),
        "known": stream(alarm(6, acknowledged=1.0)),
        "under attack": stream(alarm(7, "stuck"), alarm(8)),
    }
    fleet = Fleet({"streams": streams})
    assert [(row["name"], row["state"]) for row in fleet.find_streams(Query())["items"]] == [
        ("under attack", "Attack on a"),
        ("known", "Attack on a"),
        ("odd", "Unexplained readings"),
        ("without samples", "No samples"),
        ("refit", "The model no longer fits"),
        ("unplugged", "Source disconnected"),
        ("missed", "Cleared: Attack on a"),
        ("drifting", "a has drifted"),
        ("half blind", "Not watching a"),
        ("shelved", "Shelved: Attack on a"),
        ("shelved and cleared", "Shelved: Attack on a"),
        ("new", "Waiting for samples"),
        ("line2", "Normal"),
        ("line10", "Normal"),
    ]
    assert [fleet.summary[name] for name in ("abnormal", "shelved")] == [6, 2]
    assert fleet.streams["refit"]["warnings"][0].startswith("The model no longer fits: 90% of recent samples")
    found = fleet.find_streams(Query("LINE", streams=7))
    assert (found["total"], found["page"]) == (2, 0)


def test_the_very_name_is_found_first_and_resends_are_no_trouble():
    counters = {"samples": 9, "duplicates": 7, "resent": 7, "late": 1}
    fleet = Fleet({"streams": {"line1": stream(counters=counters), "line10": stream(alarm(1))}})
    assert [row["name"] for row in fleet.find_streams(Query("Line1"))["items"]] == ["line1", "line10"]
    assert fleet.streams["line1"]["troubles"] == {"late": 1}
    names = {"sensors": ["L_T10", "xL_T1", "L_T1"], "inputs": []}
    assert Choice.of(names, ["L_T10"], Query("l_t1")).sensors["items"] == ["L_T1", "L_T10", "xL_T1"]


def test_of_many_sensors_those_in_alarm_come_first_and_no_alarm_marks_another_run():
    names = [f"s{k}" for k in range(200)]
    recent = {"sensors": names, "inputs": names, "index": list(range(50)), "time": list(range(900, 950))}
    series = ("readings", "cleaned", "probability", "expected", "expected_std")
    recent |= dict.fromkeys(series, np.zeros((50, 200)).tolist())
    standing = alarm(9, input="s150", index=30, onset=28, time=930)
    events = [
        alarm(6, input="s70", state="cleared", index=20, time=920),
        alarm(5, input="s70", index=10, onset=9, time=910),
        alarm(2, input="s80", state="cleared", index=20, time=20),  # before a reset
        alarm(1, input="s80", index=10, time=10),
    ]
    episodes = episodes_of(events, [standing])
    choice = Choice.of(recent, concerned(episodes, recent), Query())
    sensors = trends_view(recent, episodes, choice, {})["sensors"]["items"]
    assert [sensor["name"] for sensor in sensors[:4]] == ["s150", "s70", "s0", "s1"] and len(sensors) == 12
    spans = [(span["onset"], span["start"], span["stop"]) for sensor in sensors for span in sensor["spans"]]
    assert spans == [(28, 30, 50), (9, 10, 20)]


def test_every_alarm_in_a_trend_is_marked_however_many_there_are(make_plant):
    plant = make_plant("north")
    plant.feed("north", 20)
    plant.feed("north", 280, np.tile([3.0, 0, 0, 0, 0, 0, 0], 40))
    raised = [each["index"] for each in plant.ask("history")["alarms"] if each["state"] == "raised"]
    assert len(raised) > 30
    sensors = fetch(plant.url + "api/stream?stream=north").json["trends"]["sensors"]["items"]
    assert sorted(span["start"] for sensor in sensors for span in sensor["spans"]) == sorted(raised)


def test_the_export_has_every_record_and_no_formula(make_plant):
    names = ["=1+1", *TANKS.sensors[1:]]
    plant = make_plant("@north", model=TANKS.replace(sensors=names, inputs=names))
    for sensor in (0, 1):
        plant.attack("@north", sensor)
    comments = ["=cmd|x", " +1;-2", 'a;"@b', "c\n=1", "d,=1\t=2"]
    for comment in comments:
        plant.ask("comment", incident=1, comment=comment)

    def export(query=""):
        return fetch(f"{plant.url}api/history.csv?{query}").body.decode("utf-8-sig")

    rows = list(csv.DictReader(io.StringIO(export())))
    assert [(row["record"], row["incident"]) for row in rows] == [
        *[(record, id_) for id_ in "21" for record in ("incident", "alarm")],
        *[("action", "1")] * len(comments),
    ]
    assert (rows[2]["channels"], rows[2]["start"], rows[4]["comment"]) == (
        "'=1+1",
        "2027-01-15 08:01:00Z",
        "'=cmd|x",
    )
    for delimiter in ",;\t":
        for cells in csv.reader(io.StringIO(export()), delimiter=delimiter):
            assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells), cells
    assert [row["incident"] for row in csv.DictReader(io.StringIO(export("channel=level2")))] == ["2", "2"]


def test_trends_and_the_download_are_the_monitors_own_numbers(make_plant):
    plant = make_plant("north")
    plant.feed("north", 100)
    plant.feed("north", 1, np.nan, 2)
    number = plant.attack("north")
    plant.feed("north", 119)
    Y, monitor = np.array(plant.readings["north"]), Monitor(TANKS, false_alarm_rate=1e-9)
    steps = [monitor.update(y, commands=[3, 3], time=START + k) for k, y in enumerate(Y)]
    cleaned = np.array([step.cleaned for step in steps])
    chances = np.array([step.filtered.probability for step in steps])

    trends = fetch(plant.url + "api/stream?stream=north").json["trends"]
    sensors, inputs = trends["sensors"]["items"], trends["inputs"]["items"]
    np.testing.assert_array_equal(np.array([sensor["readings"] for sensor in sensors], float).T, Y)
    np.testing.assert_allclose(np.transpose([sensor["cleaned"] for sensor in sensors]), cleaned, rtol=1e-9)
    np.testing.assert_allclose(np.transpose([each["probability"] for each in inputs]), chances, atol=6e-4)
    assert {sensor["name"]: sensor["drift"] for sensor in sensors} == monitor.drift

    download = fetch(f"{plant.url}api/alarm.csv?alarm={number}")
    assert download.headers["Content-Disposition"] == f'attachment; filename="alarm-{number}.csv"'
    headings, *rows = csv.reader(io.StringIO(download.body.decode("utf-8-sig")))
    assert headings[:3] == ["index", "time", "reading.level1"] and headings[13] == "probability.level4"
    raised = next(event.index for step in steps for event in step.events if event.kind == "attack")
    assert [int(row[0]) for row in rows] == list(range(raised - 120, raised + 121))
    assert rows[120 - raised + 100][1] == "2027-01-15 08:01:40Z"
    table = [[float(cell or "nan") for cell in row[2:14]] for row in rows]
    np.testing.assert_allclose(
        table, np.hstack([Y, cleaned, chances])[raised - 120 : raised + 121], 1e-9, 1e-12
    )


def test_serve_gives_the_page_with_no_way_to_attack(make_service):
    service = make_service().start("--web", "127.0.0.1:0")
    url = re.search(r"live page on (\S+)", service.log)[1]
    assert b"<title>streamslds</title>" in fetch(url).body
    answer = fetch(url + "api/stream?stream=a").json
    assert (answer["stream"]["state"], answer["attacks"]) == ("Waiting for samples", {})
    assert service.stop() == 0 and "Traceback" not in service.log


def test_no_name_starts_a_cell_in_a_spreadsheet():
    names = ["=1+1", "@SUM(A1)", "a;=1+1", 'b",=1+1', "c\t=1+1", "d\r\n=1+1", "e,-1+1"]
    rows = {"sensors": names, "inputs": names, "index": [], "time": []}
    text = samples_csv(rows).decode("utf-8-sig")
    for delimiter in ",;\t":
        (cells,) = csv.reader(io.StringIO(text), delimiter=delimiter)
        assert all(cell[0].isalpha() for cell in cells)


def test_bad_requests_are_explained_and_a_repeated_action_counts_once(make_plant):
    plant = make_plant("north")
    number = plant.attack("north")
    order = {"action": "shelve", "numbers": [number], "seconds": 60, "comment": "why", "token": "t"}
    for path, body, reason in [
        ("stream?stream=south", None, "no stream 'south'"),
        ("alarm?alarm=999", None, "999"),
        ("alarm.csv?alarm=%C2%B2", None, "alarm must be a whole number"),
        ("overview?streams=-1", None, "streams must be a whole number"),
        ("incident?stream=north&incident=9", None, "no incident 9"),
        ("history.csv?stream=south", None, "unknown stream 'south'"),
        ("history?since=yesterday", None, "since must be a whole number"),
        ("act", order | {"incidents": [{"stream": "north"}]}, "incidents must be"),
        ("act", b"[" * 10_000, "JSON object"),
        ("act", order | {"action": "status"}, "action must be"),
        ("act", order | {"numbers": []}, "numbers must be"),
        ("act", order | {"numbers": [None]}, "numbers must be"),
        ("act", order | {"token": None}, "token must be"),
        ("act", order | {"seconds": "long"}, "seconds must be"),
        ("act", order | {"comment": "x" * 1001}, "comment must be"),
    ]:
        response = fetch(f"{plant.url}api/{path}", body)
        assert response.status == 400 and reason in response.body.decode(), (path, response)
    assert fetch(plant.url + "api/act", order | {"comment": "x" * 20_000}).status == 413
    assert fetch(plant.url + "api/attack", {"attack": "Forge level1", "on": True}).status == 404
    assert plant.actions() == []
    assert [fetch(plant.url + "api/act", order).status for _ in range(2)] == [200, 200]
    assert plant.actions() == [("shelve", [number], "why", "page")]

    # A shelf stays in sight, and can be lifted, after its alarm has cleared.
    plant.feed("north", 300)
    until(lambda: fetch(plant.url + "api/overview").json["incidents"]["total"] == 0)
    assert fetch(plant.url + "api/overview").json["shelves"]["total"] == 1
    assert (
        fetch(plant.url + "api/act", {"action": "unshelve", "numbers": [number], "token": "u"}).status == 200
    )
    assert fetch(plant.url + "api/overview").json["shelves"]["items"] == []
