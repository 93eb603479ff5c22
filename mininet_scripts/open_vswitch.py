"""A private Open vSwitch instance, with its database and sockets in one directory."""

import os
import signal
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mininet_scripts.isolation import run_command, start_daemon, stop_process, wait_until

_DIRECTORY_VARIABLES = "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"


@contextmanager
def run_open_vswitch(directory: Path, *flags: str) -> Iterator[None]:
    """Run an instance in ``directory``, and direct the ovs-* commands to it. ``flags`` are passed to ovs-vswitchd."""
    with ExitStack() as cleanup:
        cleanup.callback(_restore_environment, {name: os.environ.get(name) for name in _DIRECTORY_VARIABLES})
        os.environ.update(dict.fromkeys(_DIRECTORY_VARIABLES, str(directory)))
        run_command("ovsdb-tool", "create", directory / "conf.db")
        database = ["ovsdb-server", directory / "conf.db", f"--remote=punix:{directory}/db.sock", "-vsyslog:off"]
        cleanup.callback(stop_process, start_daemon(database, directory / "ovsdb.log"))
        wait_until((directory / "db.sock").exists, "ovsdb-server")
        run_command("ovs-vsctl", "--retry", "--timeout=20", "--no-wait", "init")
        # One process forwards for every switch, so it needs a higher priority than the hosts' programs.
        switchd = ["nice", "-n", "-15", "ovs-vswitchd", "--pidfile", "-vsyslog:off", *flags]
        cleanup.callback(stop_process, start_daemon(switchd, directory / "vswitchd.log"), signal.SIGKILL)
        yield


def _restore_environment(saved: Mapping[str, str | None]) -> None:
    for name, value in saved.items():
        if value is None:
            del os.environ[name]
        else:
            os.environ[name] = value
