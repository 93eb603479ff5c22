"""Network namespaces and child processes that leave no state on the host."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

_REQUIRED_TOOLS = (
    "mnexec",
    "ovs-vswitchd",
    "ovsdb-server",
    "ovs-vsctl",
    "ovs-ofctl",
    "ethtool",
    "ip",
    "ifconfig",
    "setpriv",
)


class LabError(Exception):
    """A missing prerequisite, a failed command or check, or a timeout in the lab."""


def find_missing_prerequisite(*extra_tools: str) -> str | None:
    """Return a message that names an unmet prerequisite of the lab, including ``extra_tools``, or None."""
    if sys.platform != "linux":
        return "the lab needs Linux"
    if os.geteuid():
        return "the lab needs root"
    if missing := [tool for tool in (*_REQUIRED_TOOLS, *extra_tools) if not shutil.which(tool)]:
        return f"the lab needs {', '.join(missing)}; `make lab-packages` installs them"
    if (
        not os.path.exists("/dev/net/tun")
        or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode
    ):
        return "the lab needs network namespaces and /dev/net/tun"
    return None


@contextmanager
def enter_network_namespace(pid: int | None = None) -> Iterator[None]:
    """Run this thread and its children in the network namespace of ``pid``, or in a new one if ``pid`` is None."""
    with open("/proc/thread-self/ns/net") as original:
        try:
            if pid is None:
                os.unshare(os.CLONE_NEWNET)
            else:
                with open(f"/proc/{pid}/ns/net") as target:
                    os.setns(target, os.CLONE_NEWNET)
        except OSError as error:
            raise LabError(f"cannot enter a network namespace: {error.strerror}") from None
        try:
            yield
        finally:
            os.setns(original, os.CLONE_NEWNET)


def run_command(*command: object) -> str:
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=300, stdin=subprocess.DEVNULL)
    if result.returncode:
        raise LabError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def add_parent_death_signal(command: Sequence[object]) -> list[str]:
    """Wrap ``command`` so that it gets SIGKILL when this process exits, if ``setpriv`` is available."""
    return [*(("setpriv", "--pdeathsig", "KILL") if shutil.which("setpriv") else ()), *map(str, command)]


def start_daemon(
    command: Sequence[object], log: Path, environment: Mapping[str, str] | None = None
) -> subprocess.Popen:
    """Start ``command`` with its output in ``log``. It runs in a new session, so Ctrl-C does not reach it."""
    with open(log, "ab") as output:
        return subprocess.Popen(
            add_parent_death_signal(command),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=log.parent,
            env={**os.environ, **(environment or {})},
            start_new_session=True,
        )


def stop_process(process: subprocess.Popen, stop_signal: signal.Signals = signal.SIGTERM) -> int:
    process.send_signal(stop_signal)
    try:
        return process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()


def wait_until[Value](condition: Callable[[], Value], description: str, timeout: float = 30) -> Value:
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"timed out after {timeout:g} s waiting for {description}")
        time.sleep(0.03)
    return value


def run_script(main: Callable[[], int | None]) -> None:
    """Exit with the status of ``main``. Clean up on SIGINT and SIGTERM, and print expected errors as one line."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for signal_number in (signal.SIGTERM, signal.SIGHUP):  # Mininet's CLI ignores KeyboardInterrupt.
        signal.signal(signal_number, lambda *_: sys.exit(130))
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
    except (LabError, ValueError) as error:
        sys.exit(f"lab: {error}")
