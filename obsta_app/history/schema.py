"""The format of the history file.

Times are seconds of history time, which ``timeline.py`` defines. A switch is its datapath id in 16 hex digits.
"""

from collections.abc import Container

from obsta_app.addressing.addresses import SwitchPort, format_dpid

# SQLite stores both in the file header.
APPLICATION_ID = 0x4F425354  # "OBST"
VERSION = 2

TABLES = f"""
BEGIN IMMEDIATE;

-- One row. A run is the time for which one controller leads, and `base` + n is the id of its event number n.
-- `alive` is the latest time at which it was known to be writing.
-- `timeline` is a Timeline as JSON. While it is NULL, history time equals Unix time.
CREATE TABLE run (token TEXT, base INTEGER NOT NULL, alive REAL NOT NULL, timeline TEXT);
INSERT INTO run VALUES (NULL, 0, 0, NULL);

-- A join or a leave has no `text`. It has the columns from `switch` on, from which its text is made when it is read.
-- `since` and `lasted` are those of the finding that has begun or ended. It is `unfinished` if it outlasted its run.
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, code TEXT, text TEXT, cause TEXT,
    since REAL, lasted REAL,
    switch TEXT, port INTEGER, address TEXT, vlan INTEGER, source TEXT, host TEXT,
    unfinished INTEGER
);
CREATE INDEX events_by_time ON events (time);

-- What each event is about: 'SWITCH:PORT', 'SWITCH:', a group's address, or 'kind KIND'.
-- `begins` says that the event is the beginning of a finding.
CREATE TABLE subjects (
    event INTEGER NOT NULL, subject TEXT NOT NULL, begins INTEGER NOT NULL, time REAL NOT NULL,
    PRIMARY KEY (event, subject)
) WITHOUT ROWID;
CREATE INDEX subjects_by_time ON subjects (subject, begins, time);

-- The open and the closed membership intervals. `address` is the group's, and `vlan` is 0 for none.
CREATE TABLE watching (
    switch TEXT NOT NULL, port INTEGER NOT NULL, address TEXT NOT NULL, vlan INTEGER NOT NULL,
    source TEXT, host TEXT, began REAL NOT NULL,
    PRIMARY KEY (switch, port, address, vlan)
) WITHOUT ROWID;
CREATE TABLE watched (
    switch TEXT NOT NULL, port INTEGER NOT NULL, address TEXT NOT NULL, vlan INTEGER NOT NULL,
    source TEXT, host TEXT, began REAL NOT NULL, ended REAL NOT NULL
);
CREATE INDEX watched_by_time ON watched (ended);
CREATE INDEX watched_by_port ON watched (switch, port, ended);

-- The port on which an IP or MAC address was seen. A row is valid until the next one for that address.
CREATE TABLE sightings (
    address TEXT NOT NULL, time REAL NOT NULL, switch TEXT NOT NULL, port INTEGER NOT NULL,
    PRIMARY KEY (address, time)
) WITHOUT ROWID;
CREATE INDEX sightings_by_time ON sightings (time);

-- A leave closes a membership interval, and so does a join with a different source.
CREATE TRIGGER viewings AFTER INSERT ON events WHEN new.text IS NULL BEGIN
    INSERT INTO subjects
        VALUES (new.id, new.switch || ':' || new.port, 0, new.time), (new.id, new.address, 0, new.time);
    INSERT INTO watched SELECT *, max(began, new.time) FROM watching
        WHERE (switch, port, address, vlan) = (new.switch, new.port, new.address, new.vlan)
        AND (new.kind = 'leave' OR source IS NOT new.source);
    DELETE FROM watching
        WHERE (switch, port, address, vlan) = (new.switch, new.port, new.address, new.vlan)
        AND (new.kind = 'leave' OR source IS NOT new.source);
    INSERT OR IGNORE INTO watching
        SELECT new.switch, new.port, new.address, new.vlan, new.source, new.host, new.time WHERE new.kind = 'join';
END;

PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""

_LAST_WRITE_SQL = "(SELECT alive FROM run)"
# For each earlier version, the script that converts it to the next.
MIGRATIONS = {
    # Version 1 stores Unix times. A row that is later than the last write is from a clock that was ahead. It is moved
    # to the last write, or it would expire late and sort after newer rows.
    1: f"""
BEGIN IMMEDIATE;
ALTER TABLE run ADD COLUMN timeline TEXT;
UPDATE subjects SET time = {_LAST_WRITE_SQL} WHERE event IN (SELECT id FROM events WHERE time > {_LAST_WRITE_SQL});
UPDATE events SET time = {_LAST_WRITE_SQL}, since = since - time + {_LAST_WRITE_SQL} WHERE time > {_LAST_WRITE_SQL};
UPDATE watched SET ended = {_LAST_WRITE_SQL}, began = began - ended + {_LAST_WRITE_SQL} WHERE ended > {_LAST_WRITE_SQL};
UPDATE watching SET began = {_LAST_WRITE_SQL} WHERE began > {_LAST_WRITE_SQL};
UPDATE OR REPLACE sightings SET time = {_LAST_WRITE_SQL} WHERE time > {_LAST_WRITE_SQL};
PRAGMA user_version = 2;
COMMIT;
""",
}


def format_resource_key(resource: SwitchPort | int | str) -> str:
    """Return the value of ``subjects.subject`` for ``resource``: a port, a dpid or a group."""
    if isinstance(resource, SwitchPort):
        return f"{format_dpid(resource.switch)}:{resource.port}"
    return resource if isinstance(resource, str) else f"{format_dpid(resource)}:"


def format_type_key(event_type: str) -> str:
    return f"kind {event_type}"


def build_column_sql(count: int, separator: str = ", ", time_indexes: Container[int] = ()) -> str:
    """Return SQL that extracts ``count`` columns from a ``json_each`` row, adding ``:shift`` at ``time_indexes``."""
    return separator.join(
        f"json_extract(value, '$[{index}]'){' + :shift' * (index in time_indexes)}" for index in range(count)
    )
