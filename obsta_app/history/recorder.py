"""Consumes the controller's journal, and runs the history file's reads and writes in worker threads.

The controller never blocks on this. A slow, full or corrupt disk loses history and raises a finding.
"""

import logging
import math
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from obsta_app.config.options import Config
from obsta_app.controller.core import Controller
from obsta_app.history import file as history_file
from obsta_app.history.file import Batch, CorruptFileError, HistoryError, HistoryFile
from obsta_app.history.queries import Reader, open_reader
from obsta_app.history.rows import BatchBuilder, Membership
from obsta_app.history.timeline import MAX_BRIDGED_SECONDS, ClockReading, Timeline
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.events import MAX_JOURNAL_ITEMS, Impact, JournalItem
from obsta_app.runtime.component import Component, Context

log = logging.getLogger(__name__)

ROUND_SECONDS = 0.5
RETRY_SECONDS = 2.0
# A write that takes longer raises a finding.
SLOW_WRITE_SECONDS = 5.0
# The interval at which `run.alive` is updated when there are no events.
_HEARTBEAT_SECONDS = 10.0
# After a start, hosts have this long to report again before their membership intervals are closed.
_REPORT_GRACE_SECONDS = 30.0
_MAX_PRUNE_INTERVAL_SECONDS = 60.0
_MAX_PRUNE_BATCHES = 10
_ROWS_PER_BATCH = 2000
_MAX_UNWRITTEN_BYTES = 32 << 20
_MAX_READERS = 2


def _read_uptime() -> float:
    """Return the seconds since the boot. Unlike ``time.monotonic``, they include the time in suspend."""
    return time.clock_gettime(time.CLOCK_BOOTTIME if sys.platform == "linux" else time.CLOCK_MONOTONIC)


def _read_boot_id() -> str:
    """Return the kernel's id of this boot, or else a random id, with which every restart counts as a reboot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return secrets.token_hex(8)


@dataclass
class RecorderDependencies:
    """The clocks and scheduling functions that the host process supplies to the recorder."""

    # The controller's clock, and the wall clock.
    clock: Callable[[], float] = time.monotonic
    unix_time: Callable[[], float] = time.time
    # Calls a function in a worker thread, and yields to the event loop until it returns.
    run_in_thread: Callable[[Callable[[], Any]], Any] = lambda function: function()
    # Yields to the event loop for the given seconds.
    sleep: Callable[[float], object] = lambda seconds: None
    yield_periodically: Callable[[Iterable[Any]], Iterator[Any]] = iter
    uptime: Callable[[], float] = _read_uptime
    boot_id: str = field(default_factory=_read_boot_id)


class Recorder:
    """One per process. Call ``attach_controller`` for each new controller, and ``run_round`` every ROUND_SECONDS."""

    def __init__(self, dependencies: RecorderDependencies) -> None:
        self._dependencies = dependencies
        self._file: HistoryFile | None = None
        self._unwritten: deque[Batch] = deque()
        self._busy_since: float | None = None
        self._round_count = self._reader_count = self._batches_since_pruning = 0
        self._error: str | None = None
        self._corruption_error: CorruptFileError | None = None
        self._corrupt_files: list[Path] = []
        self._next_retry = self._next_pruning = self._next_heartbeat = self._last_loss_time = -math.inf
        self._next_reconciliation = math.inf
        # By the controller's clock.
        self._oldest_unwritten_time = math.inf

    def attach_controller(self, controller: Controller) -> None:
        """Start a new run for ``controller``. The previous controller, if any, is not the leader."""
        self._controller = controller
        self._token = secrets.token_hex(8)
        self._next_pruning = self._dependencies.clock() + _MAX_PRUNE_INTERVAL_SECONDS
        controller.add_components(_RecorderMonitor(controller.context, self))

    @property
    def _config(self) -> Config:
        return self._controller.config

    def _update_timeline(self, file: HistoryFile) -> Timeline:
        dependencies = self._dependencies
        backlog_seconds = max(0.0, dependencies.clock() - self._oldest_unwritten_time) if self._unwritten else 0.0
        clock_reading = ClockReading(dependencies.boot_id, dependencies.uptime(), dependencies.unix_time())
        file.timeline = file.timeline.advance_to(clock_reading, backlog_seconds)
        return file.timeline

    def get_conditions(self, now: float) -> Iterator[Condition]:
        path = self._config.history_path
        if path is None:
            return
        if self._is_slow:
            yield finding_types.HISTORY_NOT_KEPT.create_condition(name=str(path), cause="the disk does not answer")
        elif self._error or now < self._last_loss_time + _HEARTBEAT_SECONDS:
            yield finding_types.HISTORY_NOT_KEPT.create_condition(
                name=str(path), cause=self._error or "the disk could not keep up"
            )
        for corrupt_path in self._corrupt_files:
            yield finding_types.HISTORY_DAMAGED.create_condition(name=str(corrupt_path))

    # Reading

    def run_query[Answer](self, query: Callable[[Reader], Answer], wait_for_flush: bool = False) -> Answer:
        """Return the result of ``query``. Raises HistoryError if the file is unavailable.

        With ``wait_for_flush``, first wait briefly for the pending journal items to be written.
        """
        if self._config.history_path is None:
            raise HistoryError("history_file is empty")
        if wait_for_flush or not (self._file or self._error):
            target_round = self._round_count + (2 if self._busy_since is not None else 1)
            self._wait_until(lambda: self._round_count >= target_round, 3 * ROUND_SECONDS)
        if not self._is_slow and not self._wait_until(lambda: self._reader_count < _MAX_READERS, 5.0):
            raise HistoryError("other queries are still running")
        if self._file is None or self._is_slow:
            raise HistoryError(self._error or "the disk does not answer")
        self._reader_count += 1
        try:
            return self._run_in_thread(
                partial(_execute_query, self._file.path, self._token, self._update_timeline(self._file), query)
            )
        except CorruptFileError as error:
            self._corruption_error = error
            raise
        finally:
            self._reader_count -= 1

    @property
    def _is_slow(self) -> bool:
        return self._busy_since is not None and self._dependencies.clock() > self._busy_since + SLOW_WRITE_SECONDS

    def _wait_until(self, condition: Callable[[], bool], timeout: float) -> bool:
        for _ in range(round(timeout / 0.02)):
            if condition():
                return True
            self._dependencies.sleep(0.02)
        return condition()

    def _run_in_thread[Answer](self, function: Callable[[], Answer]) -> Answer:
        """Call ``function`` in a worker thread. Errors cross threads as values, or the pool would print them."""

        def capture_error() -> Any:
            try:
                return function()
            except HistoryError as error:
                return error
            except Exception as error:
                log.exception("unexpected error in the history's thread")
                return HistoryError(f"{type(error).__name__}: {error}")

        result = self._dependencies.run_in_thread(capture_error)
        if isinstance(result, HistoryError):
            raise result
        return result

    # Writing

    def run_round(self) -> None:
        """Write the journal items since the previous round, unless that round is still running."""
        if self._busy_since is not None:
            return
        now = self._busy_since = self._dependencies.clock()
        try:
            self._close_stale_file()
            if self._controller.context.is_leader and self._config.history_path:
                self._consume_journal(now)
                if now >= self._next_retry:
                    self._write_batches(now)
            else:
                self._run_standby_round(now)
        except HistoryError as error:
            self._handle_error(error, now)
        finally:
            self._busy_since = None
            self._round_count += 1

    def flush_and_close(self) -> None:
        if self._wait_until(lambda: self._busy_since is None, 1.0):
            self._next_heartbeat = self._next_retry = -math.inf
            self.run_round()
            self._close_file()

    def _close_stale_file(self) -> None:
        if self._file and (self._file.path, self._file.token) != (self._config.history_path, self._token):
            self._unwritten.clear()
            self._close_file()

    def _run_standby_round(self, now: float) -> None:
        """Discard the journal and prune expired rows. The file is then closed, since the leader may share it."""
        self._controller.events.journal.clear()
        self._unwritten.clear()
        self._error = None
        path = self._config.history_path
        if path and now >= self._next_pruning and self._run_in_thread(path.exists):
            self._next_pruning = now + _MAX_PRUNE_INTERVAL_SECONDS
            try:
                file = self._open_file(path, now)
                self._run_in_thread(file.close_intervals)
                self._prune_file(file, now)
            except HistoryError:
                pass  # The error is reported if this controller becomes the leader.
            finally:
                self._close_file()

    def _consume_journal(self, now: float) -> None:
        journal = self._controller.events.journal
        if len(journal) == MAX_JOURNAL_ITEMS:
            self._record_loss(now)
        items: list[JournalItem] = list(journal)
        journal.clear()
        memberships = None
        if now >= self._next_reconciliation and not self._error:
            self._next_reconciliation = math.inf
            memberships = self._list_memberships()
        if not self._unwritten:
            self._oldest_unwritten_time = next((item.time for item in items if not isinstance(item, Impact)), now)
        epoch = self._dependencies.uptime() - self._dependencies.clock()
        builder = BatchBuilder(self._controller.names, epoch)
        for item in self._dependencies.yield_periodically(items):
            builder.add_item(item)
            if len(builder) >= _ROWS_PER_BATCH:
                self._unwritten.append(builder.build_batch())
                builder = BatchBuilder(self._controller.names, epoch)
        if builder or memberships is not None or (now >= self._next_heartbeat and not self._unwritten):
            self._unwritten.append(
                builder.build_batch(None if memberships is None else self._dependencies.yield_periodically(memberships))
            )
        size = sum(map(_get_batch_size, self._unwritten))
        while size > _MAX_UNWRITTEN_BYTES:
            size -= _get_batch_size(self._unwritten.popleft())
            self._record_loss(now)

    def _record_loss(self, now: float) -> None:
        self._last_loss_time = now
        if self._file:
            self._file.gap_start = self._update_timeline(self._file).now
        self._next_reconciliation = min(self._next_reconciliation, now)

    def _list_memberships(self) -> list[Membership]:
        memberships = self._controller.memberships
        rows: list[Membership] = [(s.endpoint, s.group, None, s.source, None) for s in memberships.static_members]
        for domain, lan in memberships.lans.items():
            for group, members in lan.querier.groups.items():
                rows += ((port, group, domain.vlan, m.only_source, m.reporter) for port, m in members.items())
        return rows

    def _write_batches(self, now: float) -> None:
        path = self._config.history_path
        assert path
        if error := self._corruption_error:
            raise error
        if self._file and self._unwritten and not self._run_in_thread(self._file.is_same_inode):
            self._close_file()
        file = self._file or self._open_file(path, now)
        while self._unwritten:
            self._busy_since = self._dependencies.clock()
            timeline = self._update_timeline(file)
            self._run_in_thread(partial(file.write_batch, self._unwritten[0], timeline.now, timeline.boot_time))
            self._unwritten.popleft()
            self._next_heartbeat = now + _HEARTBEAT_SECONDS
            self._batches_since_pruning += 1
            if self._batches_since_pruning >= self._config.history_megabytes / 10:
                self._prune_file(file, now)
        if now >= self._next_pruning:
            self._prune_file(file, now)
        self._error = None

    def _open_file(self, path: Path, now: float) -> HistoryFile:
        file = self._file = self._run_in_thread(partial(HistoryFile, path, self._token))
        timeline = self._update_timeline(file)
        if timeline.to_unix_time(timeline.now) > timeline.to_unix_time(file.gap_start) + MAX_BRIDGED_SECONDS:
            self._run_in_thread(file.close_intervals)
        self._next_reconciliation = now + _REPORT_GRACE_SECONDS
        self._next_pruning = now
        return file

    def _prune_file(self, file: HistoryFile, now: float) -> None:
        config = self._config
        self._batches_since_pruning = 0
        retention_seconds = 86400 * config.history_days
        timeline = self._update_timeline(file)
        expiry_time = timeline.get_expiry_time(retention_seconds)
        for _ in range(_MAX_PRUNE_BATCHES):
            self._busy_since = self._dependencies.clock()
            if not self._run_in_thread(partial(file.prune_rows, expiry_time, 1e6 * config.history_megabytes)):
                file.timeline = file.timeline.drop_boots_before(expiry_time)
                self._next_pruning = now + min(_MAX_PRUNE_INTERVAL_SECONDS, 8640 * config.history_days)
                break
            self._run_in_thread(file.run_checkpoint)
        if file.needs_checkpoint:
            self._run_in_thread(file.run_checkpoint)
        # The age of a quarantined file is known only from the wall clock.
        if timeline.is_offset_confirmed:
            unix_expiry_time = timeline.to_unix_time(timeline.now) - retention_seconds
            self._run_in_thread(partial(history_file.delete_expired_corrupt_files, file.path, unix_expiry_time))
        self._corrupt_files = self._run_in_thread(partial(history_file.list_corrupt_files, file.path))
        # The operator may delete those files at any time.
        if file.needs_checkpoint or self._corrupt_files:
            self._next_pruning = min(self._next_pruning, now + RETRY_SECONDS)

    def _handle_error(self, error: HistoryError, now: float) -> None:
        self._error = str(error)
        self._corruption_error = None
        self._next_retry = now + RETRY_SECONDS
        path = self._config.history_path
        if isinstance(error, CorruptFileError) and path:
            self._close_file()
            try:
                self._run_in_thread(partial(history_file.quarantine_file, path, self._dependencies.unix_time()))
            except HistoryError as rename_error:
                self._error = f"it is damaged, and cannot be renamed: {rename_error}"

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file:
            self._run_in_thread(file.close)


class _RecorderMonitor(Component):
    """The component that reports the recorder's conditions to a controller."""

    def __init__(self, context: Context, recorder: Recorder) -> None:
        super().__init__(context)
        self._recorder = recorder

    def get_conditions(self, now: float) -> Iterator[Condition]:
        return self._recorder.get_conditions(now)


def _get_batch_size(batch: Batch) -> int:
    return sum(len(json_array or "") for json_array in batch)


def _execute_query[Answer](path: Path, token: str, timeline: Timeline, query: Callable[[Reader], Answer]) -> Answer:
    with open_reader(path, token, timeline) as reader:
        return query(reader)
