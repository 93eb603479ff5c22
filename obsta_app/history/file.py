"""Opens, writes and prunes the history file. These calls may block on the disk, so they run in a worker thread.

Rows are passed as JSON and inserted by one statement. A thread that ran Python code for each row would wait for the GIL
each time, and would fall behind while the controller is busy.
"""

import fcntl
import glob
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from obsta_app.history import schema
from obsta_app.history.schema import build_column_sql, format_type_key
from obsta_app.history.timeline import Timeline
from obsta_app.reporting.events import FAULT_FILTER

_BUSY_TIMEOUT_SECONDS = 2.0
# A checkpoint blocks writes while it waits for readers, so it has a shorter timeout and is retried.
_CHECKPOINT_TIMEOUT_SECONDS = 0.05
_DELETE_BATCH_SIZE = 20_000
# The oldest rows are deleted once this fraction of the size limit is in use.
_PRUNE_THRESHOLD = 0.85
_MAX_WAL_BYTES = 4 << 20
_CACHE_KILOBYTES = 8000
_SIDECAR_SUFFIXES = "-wal", "-shm"
_CORRUPT_SUFFIX = ".damaged-"
_CORRUPTION_MESSAGES = "malformed", "not a database", "no such table", "no such column", "unsupported file format"


class HistoryError(Exception):
    """The history file is unavailable. The message states the cause for the operator."""


class CorruptFileError(HistoryError):
    """The file is corrupt, or lacks the expected schema."""


class Batch(NamedTuple):
    """JSON arrays of rows. Events are identified by their sequence numbers in the current run."""

    events: str
    subjects: str
    durations: str
    sightings: str
    # A snapshot of all memberships after these events, if the file may have missed joins or leaves.
    memberships: str | None = None


@contextmanager
def translate_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        is_corrupt = any(message in str(error) for message in _CORRUPTION_MESSAGES)
        raise (CorruptFileError if is_corrupt else HistoryError)(str(error)) from None
    except OSError as error:
        raise HistoryError(error.strerror or str(error)) from None


def list_corrupt_files(path: Path) -> list[Path]:
    return sorted(path.parent.glob(glob.escape(path.name + _CORRUPT_SUFFIX) + "*"))


def quarantine_file(path: Path, now: float) -> None:
    """Rename the corrupt file ``path``, so that a new one can be created. Raises HistoryError."""
    with translate_errors():
        path.rename(f"{path}{_CORRUPT_SUFFIX}{now:.0f}")
        for suffix in _SIDECAR_SUFFIXES:
            Path(f"{path}{suffix}").unlink(missing_ok=True)


def delete_expired_corrupt_files(path: Path, expiry_time: float) -> None:
    """Delete the quarantined files last modified before ``expiry_time``, if they have our application id."""
    for corrupt_path in list_corrupt_files(path):
        with suppress(OSError), corrupt_path.open("rb") as file:
            if corrupt_path.stat().st_mtime < expiry_time and file.read(72)[68:] == schema.APPLICATION_ID.to_bytes(
                4, "big"
            ):
                corrupt_path.unlink()


class HistoryFile:
    """The only writer of a history file. All methods raise HistoryError.

    ``token`` identifies the current run. ``gap_start`` is the time from which events may be missing. ``timeline`` is
    stored with each write. ``needs_checkpoint`` is true while deleted rows may still be on disk.
    """

    def __init__(self, path: Path, token: str) -> None:
        self.path = path
        self.token = token
        self.needs_checkpoint = True  # The previous writer may have ended between a deletion and its checkpoint.
        self._cleanup = ExitStack()
        with ExitStack() as on_failure, translate_errors():
            on_failure.callback(self.close)
            self._open_database()
            self._begin_run(token)
            on_failure.pop_all()

    def close(self) -> None:
        with suppress(sqlite3.Error, OSError):
            self._cleanup.close()

    def is_same_inode(self) -> bool:
        """Return whether ``path`` still refers to the open file."""
        try:
            return self.path.stat().st_ino == self._inode
        except OSError:
            return False

    def _open_database(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.open(f"{self.path}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        self._cleanup.callback(os.close, lock)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HistoryError("another controller writes to it") from None
        if not self.path.exists():
            for suffix in _SIDECAR_SUFFIXES:  # They would belong to a file that has been deleted.
                Path(f"{self.path}{suffix}").unlink(missing_ok=True)
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
        if not self.path.is_file():
            raise HistoryError("it is not a regular file")
        self._inode = self.path.stat().st_ino
        connection = sqlite3.connect(
            self.path, timeout=_BUSY_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
        )
        self._database = self._cleanup.enter_context(closing(connection))
        version = self._read_version()
        for suffix in ("", *_SIDECAR_SUFFIXES):
            with suppress(FileNotFoundError):
                os.chmod(f"{self.path}{suffix}", 0o600)
        if not version:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        settings = "journal_mode = WAL", "synchronous = NORMAL", "secure_delete = ON", "temp_store = MEMORY"
        for setting in (*settings, f"journal_size_limit = {_MAX_WAL_BYTES}", f"cache_size = -{_CACHE_KILOBYTES}"):
            connection.execute(f"PRAGMA {setting}")
        if not version:
            connection.executescript(schema.TABLES)
        for old_version in range(version or schema.VERSION, schema.VERSION):
            connection.executescript(schema.MIGRATIONS[old_version])

    def _read_version(self) -> int:
        """Return the format version, or 0 for an empty file. Raises HistoryError for a foreign or a later format."""
        application, version = self._query_scalar("PRAGMA application_id"), self._query_scalar("PRAGMA user_version")
        if not (application or version or self._query_scalar("SELECT count(*) FROM sqlite_master")):
            return 0
        if application != schema.APPLICATION_ID:
            raise HistoryError("it is another program's database")
        if not 1 <= version <= schema.VERSION:
            raise HistoryError(f"it has format version {version}, and this release knows version {schema.VERSION}")
        return version

    def _begin_run(self, token: str) -> None:
        with self._begin_transaction():
            run = self._database.execute("SELECT token, base, alive, timeline FROM run").fetchone()
            if run is None:
                raise CorruptFileError("its table `run` is empty")
            previous_token, self._base_event_id, self.gap_start, timeline = run
            try:
                self.timeline = Timeline.from_json(timeline) if timeline else Timeline(self.gap_start)
            except ValueError, TypeError, KeyError:
                raise CorruptFileError("its column `run.timeline` is invalid") from None
            if previous_token != token:
                self._database.execute(_END_RUN_SQL, {"alive": self.gap_start})
                self._base_event_id = max(
                    self._base_event_id, self._query_scalar("SELECT coalesce(max(id), 0) FROM events")
                )
                self._database.execute("UPDATE run SET token = ?, base = ?", (token, self._base_event_id))

    def _query_scalar(self, statement: str, *values: object) -> int:
        return self._database.execute(statement, values).fetchone()[0]

    @contextmanager
    def _begin_transaction(self) -> Iterator[None]:
        with translate_errors():
            self._database.execute("BEGIN IMMEDIATE")
            with self._database:
                yield

    def write_batch(self, batch: Batch, now: float, shift: float = 0.0) -> None:
        """Store ``batch`` atomically at history time ``now``. ``shift`` converts its times to history time."""
        timeline = self.timeline.to_json() if self.timeline.boot_id else None
        values = {**batch._asdict(), "base": self._base_event_id, "now": now, "gap_began": self.gap_start}
        values.update(shift=shift, timeline=timeline)
        with self._begin_transaction():
            for statement in (*_WRITE_SQL, *(_RECONCILE_SQL if batch.memberships else ())):
                self._database.execute(statement, values)

    def close_intervals(self) -> None:
        """Close all open membership intervals at ``gap_start``, since their later state is unknown."""
        self.write_batch(Batch("[]", "[]", "[]", "[]", "[]"), self.gap_start)

    def prune_rows(self, expiry_time: float, max_bytes: float) -> bool:
        """Delete one batch of rows before ``expiry_time`` or in excess of ``max_bytes``. Return whether any existed."""
        with translate_errors():
            page_size = self._query_scalar("PRAGMA page_size")
            used_pages = self._query_scalar("PRAGMA page_count") - self._query_scalar("PRAGMA freelist_count")
            if used_pages * page_size > _PRUNE_THRESHOLD * max_bytes:
                expiry_time = max(expiry_time, self._get_size_cutoff())
            changes = self._database.total_changes
            with self._begin_transaction():
                for statement in _PRUNE_SQL:
                    self._database.execute(statement, {"expiry_time": expiry_time, "limit": _DELETE_BATCH_SIZE})
            if self._database.total_changes == changes:
                return False
            self.needs_checkpoint = True
            self._database.executescript("PRAGMA incremental_vacuum")
            return True

    def run_checkpoint(self) -> None:
        """Overwrite the deleted rows and empty the write-ahead log. An open reader leaves ``needs_checkpoint`` set."""
        with translate_errors():
            self._database.execute(f"PRAGMA busy_timeout = {1000 * _CHECKPOINT_TIMEOUT_SECONDS:.0f}")
            try:
                self.needs_checkpoint = bool(self._query_scalar("PRAGMA wal_checkpoint(TRUNCATE)"))
            finally:
                self._database.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_TIMEOUT_SECONDS:.0f}")

    def _get_size_cutoff(self) -> float:
        """Return the time that cuts off the oldest 5% of ``events`` or ``sightings``, whichever table is larger."""
        cutoffs = []
        for table in ("events", "sightings"):
            row_count = self._query_scalar(
                f"SELECT count(*) FROM (SELECT 1 FROM {table} LIMIT ?)", 20 * _DELETE_BATCH_SIZE
            )
            if row_count:
                cutoffs.append(
                    (
                        row_count,
                        self._query_scalar(f"SELECT time FROM {table} ORDER BY time LIMIT 1 OFFSET ?", row_count // 20),
                    )
                )
        return max(cutoffs, default=(0, 0.0))[1] + 1e-3


_END_RUN_SQL = f"""UPDATE events SET lasted = max(0, :alive - since), unfinished = 1 WHERE lasted IS NULL AND id IN (
    SELECT event FROM subjects
    WHERE subject IN ('{format_type_key(FAULT_FILTER)}', '{format_type_key("notice")}') AND begins = 1)"""
_WRITE_SQL = (
    f"INSERT OR IGNORE INTO events SELECT :base + {build_column_sql(15, time_indexes=(1, 6))} FROM json_each(:events)",
    """INSERT OR IGNORE INTO subjects SELECT events.id, json_extract(value, '$[1]'), json_extract(value, '$[2]'), time
        FROM json_each(:subjects) CROSS JOIN events ON events.id = :base + json_extract(value, '$[0]')""",
    """REPLACE INTO events (id, time, kind, code, text, cause, since, lasted)
        SELECT events.id, time, kind, code, text, cause, since, json_extract(value, '$[1]')
        FROM json_each(:durations) CROSS JOIN events ON events.id = :base + json_extract(value, '$[0]')""",
    f"INSERT OR REPLACE INTO sightings SELECT {build_column_sql(4, time_indexes=(1,))} FROM json_each(:sightings)",
    "UPDATE run SET alive = :now, timeline = :timeline",
)
_CONCAT_WITH_SPACE = " || ' ' || "
_CURRENT_MEMBERSHIPS_SQL = f"SELECT {build_column_sql(4, _CONCAT_WITH_SPACE)} FROM json_each(:memberships)"
# Compares one concatenated string, since SQLite would compare a row value with every row of the subquery.
_HAS_ENDED_SQL = f"switch || ' ' || port || ' ' || address || ' ' || vlan NOT IN ({_CURRENT_MEMBERSHIPS_SQL})"
_RECONCILE_SQL = (
    f"INSERT INTO watched SELECT *, max(began, :gap_began) FROM watching WHERE {_HAS_ENDED_SQL}",
    f"DELETE FROM watching WHERE {_HAS_ENDED_SQL}",
    f"INSERT OR IGNORE INTO watching SELECT {build_column_sql(6)}, :now FROM json_each(:memberships)",
)
_EXPIRED_EVENTS_SQL = "SELECT id FROM events WHERE time < :expiry_time ORDER BY time LIMIT :limit"
_PRUNE_SQL = (
    f"DELETE FROM subjects WHERE event IN ({_EXPIRED_EVENTS_SQL})",
    f"DELETE FROM events WHERE id IN ({_EXPIRED_EVENTS_SQL})",
    "DELETE FROM watched WHERE rowid IN (SELECT rowid FROM watched WHERE ended < :expiry_time LIMIT :limit)",
    """DELETE FROM sightings
        WHERE (address, time) IN (SELECT address, time FROM sightings WHERE time < :expiry_time LIMIT :limit)""",
)
