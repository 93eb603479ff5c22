"""Privacy of the history file, and its behaviour on slow, full or corrupt storage."""

import fcntl
import json
import os
import random
import signal
import sqlite3
import stat
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from subprocess import PIPE

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, SOURCE
from emulator.tcp_network import TcpNetwork
from mininet_scripts.isolation import wait_until
from obsta_app.history import queries, recorder
from obsta_app.history.file import Batch, HistoryFile
from obsta_app.history.queries import Filter
from obsta_app.history.timeline import CONFIRMATION_SECONDS
from tests.support.environment import skip_or_fail

PRIVATE_GROUP = "239.77.77.77"
READER_SCRIPT = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], autocommit=True)
database.execute("BEGIN")
print(database.execute("SELECT count(*) FROM watched").fetchall(), flush=True)
input()
database.execute("COMMIT")
print(len(database.execute("SELECT * FROM watched").fetchall()), flush=True)
sys.stdin.read()
"""


def read_database_files(path):
    return b"".join(other.read_bytes() for other in path.parent.glob(f"{path.name}*"))


def generate_churn(harness, round_count):
    for index in range(round_count):
        for host in harness.network.hosts:
            harness.network.join_group(host, group := f"239.5.{index // 250}.{index % 250 + 1}")
            harness.network.leave_group(host, group)
        harness.run(0.5)


def test_file_is_private_and_expired_rows_are_erased(harness):
    original_umask = os.umask(0)
    try:
        harness = harness(LINE, history_days=100 / 86400)
        harness.send_arp((2, 1), "10.77.77.77", b"\2secre")
        harness.network.join_group((2, 1), PRIVATE_GROUP)
        harness.run(5)
    finally:
        os.umask(original_umask)
    assert {stat.S_IMODE(path.stat().st_mode) for path in harness.path.parent.glob("history*")} == {0o600}
    harness.network.leave_group((2, 1), PRIVATE_GROUP)
    harness.run(60)
    harness.network.join_group((3, 1), GROUP)
    harness.run(1)
    assert PRIVATE_GROUP.encode() in read_database_files(harness.path) and b"10.77.77.77" in read_database_files(
        harness.path
    )
    harness.run(60)
    assert b"77.77.77" not in read_database_files(harness.path)
    assert [row["group"] for row in harness.get_audience()] == [GROUP] and not harness.get_events(
        f"group={PRIVATE_GROUP}"
    )


def test_standby_writes_nothing_and_deletes_expired_rows(harness):
    harness = harness(LINE, history_days=100 / 86400)
    harness.network.join_group((2, 1), PRIVATE_GROUP)
    harness.run(5)
    harness.network.controller.context.is_leader = False
    harness.recorder.attach_controller(harness.network.controller)
    harness.network.join_group((2, 1), GROUP)
    harness.run(150)
    assert b"239." not in read_database_files(harness.path)


@pytest.mark.parametrize("role", ["leader", "restarted leader", "standby"])
def test_rows_deleted_under_an_open_reader_are_overwritten_after_it_ends(harness, role):
    harness = harness(LINE, history_days=100 / 86400)
    harness.network.join_group((2, 1), PRIVATE_GROUP)
    harness.run(1)
    harness.network.leave_group((2, 1), PRIVATE_GROUP)
    harness.run(1)
    if role == "standby":
        harness.network.controller.context.is_leader = False
        harness.recorder.attach_controller(harness.network.controller)
    # In a subprocess, since closing any descriptor of the file would release this process's locks on it.
    with subprocess.Popen([sys.executable, "-c", READER_SCRIPT, harness.path], stdin=PIPE, stdout=PIPE) as reader:
        reader.stdout.readline()
        harness.run(130)
        if role == "restarted leader":
            harness.crash_and_restart()
        assert PRIVATE_GROUP.encode() in read_database_files(harness.path)
        reader.stdin.write(b"\n")
        reader.stdin.flush()
        assert reader.stdout.readline() == b"0\n"
        harness.run(3)
        assert PRIVATE_GROUP.encode() not in read_database_files(harness.path)


def test_size_limit_evicts_oldest_rows(harness):
    harness = harness(LINE, host_ports=range(1, 49), history_megabytes=2)
    sizes = []
    for _ in range(6):
        generate_churn(harness, 12)
        sizes.append(harness.path.stat().st_size)
    assert 1e6 < max(sizes) <= 2e6 and not harness.get_findings()
    harness.crash_and_restart()
    assert len(harness.get_events("switch=3&port=48&group=239.5.0.12&kind=join")) in range(1, 6)


def test_corrupt_file_is_quarantined_and_reported_until_deleted_or_expired(harness):
    harness = harness(LINE)
    for corrupt_region in ("header", "pages"):
        generate_churn(harness, 5)
        harness.recorder._close_file()
        data = harness.path.read_bytes()
        intact_bytes = 0 if corrupt_region == "header" else 4096
        harness.path.write_bytes(data[:intact_bytes] + random.Random(1).randbytes(len(data) - intact_bytes))
        harness.crash_and_restart()
        harness.network.join_group((3, 1), GROUP)
        harness.run(4)
        assert set(harness.get_findings()) == {"history_damaged", "group_without_sender"}
        assert [row["group"] for row in harness.get_audience()] == [GROUP]
        (quarantined_file,) = harness.path.parent.glob("*.damaged-*")
        quarantined_file.unlink() if corrupt_region == "header" else os.utime(quarantined_file, (0, 0))
        harness.network.leave_group((3, 1), GROUP)
        if corrupt_region == "pages":
            harness.run(4)
            assert quarantined_file.exists()
            harness.crash_and_restart(downtime=CONFIRMATION_SECONDS)
        harness.run(4)
        assert not harness.get_findings()


@pytest.mark.parametrize(
    ("statement", "expected_error"), [("user_version = 3", "version 3"), ("application_id = 7", "another")]
)
def test_foreign_or_newer_database_is_not_modified(harness, statement, expected_error):
    harness = harness(LINE)
    harness.recorder._close_file()
    with closing(sqlite3.connect(harness.path)) as database:
        database.execute(f"PRAGMA {statement}")
    before = harness.path.read_bytes()
    harness.crash_and_restart()
    assert expected_error in harness.get_findings()["history_not_kept"] and harness.path.read_bytes() == before
    harness.path.unlink()
    harness.run(3)
    assert not harness.get_findings() and harness.get_events()


def test_deleted_file_is_recreated_with_current_members(harness):
    harness = harness(LINE)
    harness.network.join_group((3, 1), GROUP)
    harness.run(1)
    harness.path.unlink()
    harness.run(45)
    assert [(row["group"], row["goes_on"]) for row in harness.get_audience()] == [(GROUP, True)]


def test_write_buffer_overflow_drops_rows_and_memberships_resync(harness, monkeypatch):
    monkeypatch.setattr(recorder, "_MAX_UNWRITTEN_BYTES", 5000)
    harness = harness(LINE)
    harness.network.join_group((2, 1), PRIVATE_GROUP)
    harness.run(35)
    with closing(sqlite3.connect(harness.path)) as other:
        harness.recorder._file._database.execute("PRAGMA busy_timeout = 0")
        other.execute("BEGIN IMMEDIATE")
        harness.network.leave_group((2, 1), PRIVATE_GROUP)
        harness.network.join_group((3, 1), GROUP)
        generate_churn(harness, 10)
        assert "locked" in harness.get_findings()["history_not_kept"]
    harness.run(15)
    assert "history_not_kept" not in harness.get_findings()
    assert [row["group"] for row in harness.get_audience() if row["goes_on"]] == [GROUP]


@pytest.mark.parametrize(
    "event_filter",
    [Filter(switch=3, port=1), Filter(5, 9, 3, 1, GROUP, "join"), Filter(group=GROUP), Filter(kind="trouble")],
    ids=str,
)
def test_query_uses_index_without_sorting(tmp_path, event_filter):
    file = HistoryFile(tmp_path / "history.sqlite", "run")
    file.write_batch(Batch("[]", "[]", "[]", "[]"), 1.0)
    with queries.open_reader(file.path, "run", file.timeline) as reader:
        for source in queries._build_event_queries(event_filter):
            steps = [
                row[3]
                for row in reader.database.execute(
                    f"EXPLAIN QUERY PLAN {source}", queries._to_sql_parameters(event_filter)
                )
            ]
            assert "subjects_by_time" in steps[0]
            assert not [step for step in steps if step.startswith("SCAN") or "ORDER BY" in step], steps
    file.close()


# Tests with a real controller process and its threads

WRITER_SCRIPT = """
import json, sys
from pathlib import Path
from obsta_app.history.file import Batch, HistoryFile
file = HistoryFile(Path(sys.argv[1]), sys.argv[2])
for batch in range(10**4):
    rows = [[5000 * batch + n, 1.0, "join", *[None] * 5, f"{batch:016x}", n, sys.argv[2], 0] for n in range(1, 5001)]
    batch = Batch(json.dumps(rows), "[]", "[]", "[]")
    print(flush=True)
    file.write_batch(batch, 1.0)
"""


def test_killed_writer_leaves_only_complete_batches(tmp_path):
    path = tmp_path / "history.sqlite"
    for run in range(4):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER_SCRIPT, path, f"run{run}"], stdout=subprocess.PIPE
        ) as writer:
            writer.stdout.readline(), writer.stdout.readline()
            time.sleep(0.01 * run)
            writer.kill()
        with closing(sqlite3.connect(path)) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            counts = [
                database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in ("events", "watching")
            ]
        assert counts[0] == counts[1] >= 5000 * (run + 1) and counts[0] % 5000 == 0


def get_finding_codes(process):
    return {finding["code"] for finding in process.get("health")["findings"]}


def join_and_wait(process, network, port):
    network.join_group(port, GROUP)
    return wait_until(lambda: process.get("why", *port, GROUP)["receiving"], "the join")


def test_controller_killed_during_write_keeps_earlier_rows(process):
    process.options["igmp_rate"] = 10**6
    process.start()
    path = process.directory / "obsta" / "history.sqlite"
    with TcpNetwork(process.openflow_port, LINE) as network:
        network.wait_until_discovered(process)
        with network.run_in_background():
            network.join_group((3, 1), PRIVATE_GROUP)
            wait_until(lambda: process.get("audience")["total"], "the viewing")
            wal_path = path.with_name("history.sqlite-wal")
            size = wal_path.stat().st_size
            for host in network.hosts:
                for batch_index in range(10):
                    network.send_frame(
                        host,
                        packets.build_v3_report(*((packets.TO_EX, f"239.6.{batch_index}.{n}") for n in range(1, 151))),
                    )
            deadline = time.monotonic() + 60
            while wal_path.stat().st_size < size + 100_000 and time.monotonic() < deadline:
                time.sleep(0.0005)
            process.stop(signal.SIGKILL)
    process.start()
    assert process.get("events", group=PRIVATE_GROUP, kind="join")["events"] and process.get("audience")["total"]
    assert not get_finding_codes(process) & {"history_not_kept", "history_damaged"}


@pytest.mark.lab
def test_full_or_hung_disk_blocks_neither_joins_nor_startup(process, tmp_path):
    """The disk is a small tmpfs in the controller's mount namespace. A write lease makes open() block."""
    if subprocess.run(["unshare", "--mount", "true"]).returncode:
        skip_or_fail("this needs root")
    (disk := tmp_path / "disk").mkdir()
    process.options["history_file"] = disk / "history.sqlite"
    guard = f'[ "$(readlink /proc/self/ns/mnt)" != "{os.readlink("/proc/self/ns/mnt")}" ]'
    script = f'{guard} && mount -t tmpfs -o size=1m tmpfs "$0" && {{ cat /dev/zero >"$0/filler"; exec "$@"; }}'
    process.command = ("unshare", "--mount", "sh", "-c", script, disk, *process.command)
    process.start()
    mounted_disk = Path(f"/proc/{process.process.pid}/root{disk}")
    with TcpNetwork(process.openflow_port, LINE) as network:
        network.wait_until_discovered(process)
        with network.run_in_background():
            network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
            assert join_and_wait(process, network, (3, 1))
            assert "history_not_kept" in get_finding_codes(process) and process.get("health")["status"] == "ok"
            assert process.get("events", kind="join")["incomplete"]
            (mounted_disk / "filler").unlink()
            wait_until(lambda: "history_not_kept" not in get_finding_codes(process), "recording to resume")
            assert [row["port"] for row in process.get("audience", by="port")["audience"]] == [1]

            with open(mounted_disk / "filler", "wb", buffering=0) as filler, pytest.raises(OSError, match="No space"):
                for _ in range(300):
                    filler.write(bytes(4096))
            assert join_and_wait(process, network, (2, 1))
            wait_until(lambda: "full" in json.dumps(process.get("health")["findings"]), "the finding")
            (mounted_disk / "filler").unlink()
            wait_until(lambda: "history_not_kept" not in get_finding_codes(process), "recording to resume")
            assert process.get("audience", by="port")["total"] == 2

            leased_file = (mounted_disk / "leased").open("wb")
            fcntl.fcntl(leased_file, fcntl.F_SETSIG, signal.SIGURG)  # The default, SIGIO, would terminate pytest.
            fcntl.fcntl(leased_file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            (mounted_disk / "leased").rename(mounted_disk / "history.sqlite")
            assert join_and_wait(process, network, (2, 2))
            wait_until(lambda: "does not answer" in json.dumps(process.get("health")["findings"]), "the finding")
            assert join_and_wait(process, network, (3, 2)) and len(process.get("events", kind="join")["events"]) >= 1
    with leased_file:
        assert process.stop() == 0


def test_unexpected_open_error_is_reported_and_releases_lock(harness, monkeypatch):
    def fail_to_connect(*_, **__):
        raise TypeError("unexpected argument")

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", fail_to_connect)
        harness = harness()
        harness.run(5)
        assert harness.get_findings()["history_not_kept"].endswith("TypeError: unexpected argument")
    harness.run(5)
    assert not harness.get_findings()


def test_the_state_lock_and_an_overwritten_csv_are_private(process, obsta, tmp_path):
    process.start()
    (export := tmp_path / "audience.csv").touch()
    export.chmod(0o644)
    obsta("audience", "--csv", export, "--url", process.api.url)
    paths = export, tmp_path / "obsta" / "state.json.lock"
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o600] * 2
