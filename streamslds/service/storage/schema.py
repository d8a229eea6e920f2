"""The store's tables, as the steps from each format version to the next. A new store takes them all."""

import sqlite3

APPLICATION = int.from_bytes(b"SLDS")

_BY_POINT = "stream TEXT NOT NULL, kind TEXT NOT NULL, input TEXT NOT NULL, body BLOB NOT NULL"
_STEPS = (
    f"""
    PRAGMA application_id = {APPLICATION};
    CREATE TABLE store (id TEXT NOT NULL, trimmed INTEGER NOT NULL);
    CREATE TABLE checkpoints (
        stream TEXT PRIMARY KEY, batch INTEGER NOT NULL, model TEXT NOT NULL, state BLOB NOT NULL);
    CREATE TABLE journal (batch INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE alarms (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, body BLOB NOT NULL);
    CREATE TABLE open_alarms ({_BY_POINT}, PRIMARY KEY (stream, kind, input))
    """,
    f"""
    ALTER TABLE store ADD COLUMN forgotten INTEGER NOT NULL DEFAULT 0;
    UPDATE store SET forgotten = coalesce((SELECT min(number) - 1 FROM alarms), 0);
    ALTER TABLE checkpoints ADD COLUMN trend BLOB;
    ALTER TABLE checkpoints ADD COLUMN summary BLOB;
    ALTER TABLE journal ADD COLUMN summaries BLOB;
    CREATE INDEX alarms_by_stream ON alarms (stream, number);
    CREATE TABLE returned_alarms ({_BY_POINT}, PRIMARY KEY (stream, kind, input));
    CREATE TABLE shelves ({_BY_POINT}, PRIMARY KEY (stream, kind, input));
    CREATE TABLE actions (
        number INTEGER PRIMARY KEY, stream TEXT NOT NULL, token TEXT UNIQUE, body BLOB NOT NULL);
    CREATE INDEX actions_by_stream ON actions (stream, number);
    CREATE TABLE acted_on (alarm INTEGER, action INTEGER, PRIMARY KEY (alarm, action)) WITHOUT ROWID;
    CREATE TABLE excerpts (
        alarm INTEGER PRIMARY KEY, stream TEXT NOT NULL, awaits INTEGER, body BLOB NOT NULL);
    CREATE TABLE restores (last INTEGER NOT NULL, resumed INTEGER PRIMARY KEY);
    CREATE TABLE sources (name TEXT PRIMARY KEY, body BLOB NOT NULL)
    """,
    # `migration` then fills these from what an older store holds.
    """
    CREATE TABLE incidents (
        number INTEGER PRIMARY KEY, stream TEXT NOT NULL, id INTEGER NOT NULL, gravity INTEGER NOT NULL,
        since REAL NOT NULL, until REAL, channels TEXT NOT NULL, words TEXT NOT NULL, body BLOB NOT NULL,
        UNIQUE (stream, id));
    CREATE INDEX open_incidents ON incidents (number) WHERE until IS NULL;
    CREATE TABLE incident_log (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, body BLOB NOT NULL);
    CREATE TABLE incident_actions (
        stream TEXT, incident INTEGER, action INTEGER, PRIMARY KEY (stream, incident, action)) WITHOUT ROWID;
    ALTER TABLE actions ADD COLUMN words TEXT NOT NULL DEFAULT '';
    ALTER TABLE alarms ADD COLUMN incident INTEGER;
    ALTER TABLE alarms ADD COLUMN raised INTEGER;
    CREATE INDEX alarms_by_incident ON alarms (stream, incident, raised, number);
    CREATE TABLE unacknowledged (
        alarm INTEGER PRIMARY KEY, stream TEXT NOT NULL, incident INTEGER NOT NULL, kind TEXT NOT NULL,
        input TEXT NOT NULL, cleared INTEGER NOT NULL, body BLOB NOT NULL);
    CREATE INDEX unacknowledged_by_incident ON unacknowledged (stream, incident, kind, input, cleared);
    CREATE TABLE recordings (
        incident INTEGER PRIMARY KEY, stream TEXT NOT NULL, first INTEGER NOT NULL, running INTEGER NOT NULL,
        body BLOB NOT NULL);
    CREATE TABLE recorded (
        incident INTEGER, sample INTEGER, body BLOB NOT NULL, PRIMARY KEY (incident, sample))
    """,
)
VERSION = len(_STEPS)


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """Take a store from this version, or 0 if it is new, to the current one, in the open transaction."""
    for step in _STEPS[version:]:
        for statement in step.split(";"):
            db.execute(statement)
    db.execute(f"PRAGMA user_version = {VERSION}")
