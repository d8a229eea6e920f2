"""Bringing what a store of version 1 or 2 holds into the tables of version 3. `schema` has made those."""

from collections import defaultdict
from dataclasses import replace

from streamslds.alarms.incidents import Incidents
from streamslds.estimators.as_dict import event_from_dict
from streamslds.formats.trend_rows import widened
from streamslds.service.storage.database import Database, seal
from streamslds.service.storage.history import words_of
from streamslds.service.storage.incidents import IncidentTables, StoredIncident
from streamslds.service.storage.unacknowledged import Unacknowledged
from streamslds.service.wire import Message


def migrate(db: Database) -> None:
    """Give the old alarms their incidents, and the stored samples their new columns."""
    listed = {
        table: list(db.records(f"SELECT body FROM {table}")) for table in ("open_alarms", "returned_alarms")
    }
    ids = _fold_alarms(db, listed["open_alarms"], listed["returned_alarms"])
    unacknowledged = Unacknowledged(db)
    for table, alarms in listed.items():
        for old in alarms:
            alarm = old | {"incident": ids[old["number"]]}
            if table == "open_alarms":
                key = alarm["stream"], alarm["kind"], alarm["input"] or ""
                db.execute("REPLACE INTO open_alarms VALUES (?, ?, ?, ?)", *key, seal(alarm))
            if not alarm.keys() & {"acknowledged", "shelved_until"}:
                unacknowledged.put(alarm)
    db.execute("DROP TABLE returned_alarms")

    for action in list(db.records("SELECT body FROM actions")):
        db.execute("UPDATE actions SET words = ? WHERE number = ?", words_of(action), action["number"])
        for id_ in {ids[number] for number in action["alarms"] if number in ids}:
            db.execute(
                "INSERT INTO incident_actions VALUES (?, ?, ?)", action["stream"], id_, action["number"]
            )

    # A summary only lets a start answer before its replay, and the old ones lack what is now asked.
    db.execute("UPDATE checkpoints SET summary = NULL")
    db.execute("UPDATE journal SET summaries = NULL")

    for table, column in (("checkpoints", "trend"), ("excerpts", "body")):
        for (row,) in list(db.rows(f"SELECT rowid FROM {table} WHERE {column} NOT NULL")):
            (rows,) = db.records(f"SELECT {column} FROM {table} WHERE rowid = ?", row)
            db.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", seal(widened(rows)), row)


def _fold_alarms(db: Database, open_alarms: list[Message], returned: list[Message]) -> dict[int, int]:
    """Store the incidents of all the alarms, and return each alarm's incident by the alarm's number.

    The log is left empty, so that nobody is notified of the past.
    """
    tables = IncidentTables(db)
    folds: dict[str, Incidents] = defaultdict(Incidents)
    incidents: dict[tuple[str, int], StoredIncident] = {}
    ids = {}
    for alarm in _paired(list(db.records("SELECT body FROM alarms ORDER BY number")), open_alarms, returned):
        stream = alarm["stream"]
        fold = folds[stream]
        event = event_from_dict(alarm)
        if event.kind == "stale":
            # Its time is the service's clock, and an incident's times are the plant's.
            event = replace(event, time=None)
        if event.state == "raised":
            fold.end_before(event.index)
        id_ = fold.add(event).incident
        assert id_ is not None
        if (stream, id_) not in incidents:
            assert fold.current
            incidents[stream, id_] = tables.begin(stream, fold.current, alarm.get("logged", 0.0))
        incidents[stream, id_].add_alarm(alarm)
        ids[alarm["number"]] = id_
        query = "UPDATE alarms SET incident = ?, raised = ?, body = ? WHERE number = ?"
        db.execute(query, id_, event.state == "raised", seal(alarm | {"incident": id_}), alarm["number"])
    for fold in folds.values():
        fold.finish()
    for incident in incidents.values():
        incident.announced = True
        tables.put(incident)
    return ids


def _paired(history: list[Message], open_alarms: list[Message], returned: list[Message]) -> list[Message]:
    """Return the events in order, such that each clearing follows its raising.

    The history may have forgotten its oldest events, though their alarms are still listed.
    """
    first_kept = history[0]["number"] if history else float("inf")
    events = [alarm for alarm in open_alarms + returned if alarm["number"] < first_kept]
    events.sort(key=lambda alarm: alarm["number"])
    mentioned = {_place(alarm) for alarm in history}
    paired = []
    raised: set[tuple[str, str, str | None]] = set()
    for event in events + history:
        place = _place(event)
        if event["state"] == "cleared" and place not in raised:
            continue
        paired.append(event)
        raised ^= {place}
        if "cleared" in event and place not in mentioned:
            # Its clearing has been forgotten too.
            paired.append(event | {"state": "cleared"})
            raised.remove(place)
    return paired


def _place(alarm: Message) -> tuple[str, str, str | None]:
    return alarm["stream"], alarm["kind"], alarm["input"]
