"""Every version of a stored format loads without loss. Each file in ``fixtures/`` was written by that version."""

import base64
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from mininet_scripts.etcd import EtcdServer
from mininet_scripts.isolation import wait_until
from obsta_app.addressing.addresses import StaticEntry, SwitchPort
from obsta_app.api import state
from obsta_app.api.stores import ClusterStore
from obsta_app.cluster.election import Election
from obsta_app.cluster.etcd import EtcdClient
from obsta_app.config import Config
from obsta_app.history import schema
from obsta_app.history.file import HistoryFile

FIXTURE_DIRECTORY = Path(__file__).with_name("fixtures")
GROUP = "239.1.1.1"
EXPECTED_STATES = {
    1: state.State(
        options={"alpha": 2.0, "algorithm": "greedy"},
        weights={(1, 2): 5.0},
        members=frozenset({StaticEntry(SwitchPort(3, 1), GROUP, None)}),
        senders=frozenset({StaticEntry(SwitchPort(1, 1), GROUP, "10.0.0.1")}),
    )
}
EXPECTED_STATES[2] = replace(
    EXPECTED_STATES[1],
    capacities={(2, 3): 400.0},
    members=EXPECTED_STATES[1].members | {StaticEntry(SwitchPort(2, 1), "ff3e::8000:1", "2001:db8::1", 10)},
)
EXPECTED_STATES[3] = replace(EXPECTED_STATES[2], drains=frozenset({(7,), (8, 9)}))
EXPECTED_STATES[4] = replace(EXPECTED_STATES[3], forgotten=frozenset({(10,), (11, 12)}))
EXPECTED_STATES[5] = replace(EXPECTED_STATES[4], successors={13: 14})


@pytest.mark.parametrize("version", range(1, state.VERSION + 1))
def test_state_file_is_read_and_migrated(tmp_path, version):
    loaded = state.load_state(FIXTURE_DIRECTORY / f"state-{version}.json")
    assert loaded == EXPECTED_STATES[version]
    state.save_state(path := tmp_path / "state.json", loaded)
    assert (json.loads(path.read_text())["version"], state.load_state(path)) == (state.VERSION, loaded)


@pytest.mark.tools
@pytest.mark.parametrize("encoding", ["plain", "compressed"])
def test_etcd_keys_of_version_1_are_read(tmp_path, needs_etcd, encoding):
    with EtcdServer(tmp_path) as etcd:
        for key, value in json.loads((FIXTURE_DIRECTORY / "etcd-1.json").read_text())[encoding].items():
            etcd.post("kv/put", key=base64.b64encode(key.encode()).decode(), value=value)
        election = Election(EtcdClient(Config(cluster=(etcd.url,))), "http://127.0.0.1:8080", None)
        wait_until(lambda: election.run_round() or election.leadership.is_leader, "the election")
        assert ClusterStore(election).load_state() == EXPECTED_STATES[2]
        assert election.leadership.generation >> 32 == 1_700_000_000


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_history_is_read_and_migrated(process, version):
    process.options.update(history_file=process.directory / "history.sqlite", history_days=36_600)
    shutil.copy(FIXTURE_DIRECTORY / f"history-{version}.sqlite", process.options["history_file"])
    process.start()
    events = process.get("events", since=0, until=1_700_002_000)["events"]
    assert [event["kind"] for event in events if event["kind"] in ("join", "leave")] == ["join", "join", "leave"]
    assert [event["lasted"] for event in events if event["kind"] == "failure"] == [pytest.approx(5, abs=0.5)]
    intervals = process.get("audience", by="viewing", since=0)["audience"]
    assert [(int(interval["switch"], 16), round(interval["seconds"])) for interval in intervals] == [(3, 20), (4, 25)]
    by_host = process.get("audience", by="viewing", since=0, host="02:00:00:00:00:03")["audience"]
    assert by_host == intervals[:1]
    assert [interval["first"] for interval in intervals] == ["2023-11-14T22:30:01.000+00:00"] * 2
    process.stop()
    with closing(sqlite3.connect(process.options["history_file"])) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (schema.VERSION,)


def test_history_migration_keeps_every_row(tmp_path):
    def read_tables():
        with closing(sqlite3.connect(path)) as database:
            tables = "events", "subjects", "watching", "watched", "sightings"
            return [database.execute(f"SELECT * FROM {table}").fetchall() for table in tables]

    path = shutil.copyfile(FIXTURE_DIRECTORY / "history-1.sqlite", tmp_path / "history.sqlite")
    expected = read_tables()
    HistoryFile(path, "run").close()
    assert read_tables() == expected and all(expected)


def test_history_migration_moves_future_rows_to_the_last_write(tmp_path):
    path = shutil.copyfile(FIXTURE_DIRECTORY / "history-1.sqlite", tmp_path / "history.sqlite")
    with closing(sqlite3.connect(path, autocommit=True)) as database:
        database.execute("UPDATE watched SET began = began + 1e9, ended = ended + 1e9")
        database.execute("UPDATE events SET time = time + 1e9 WHERE kind = 'leave'")
        HistoryFile(path, "run").close()
        assert database.execute("SELECT ended - began, ended - alive FROM watched, run").fetchall() == [(20, 0)]
        assert database.execute("SELECT max(time - alive) FROM events, run").fetchone() == (0,)
