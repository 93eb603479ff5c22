"""Generates CPU load, and throttles the controller's process."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mininet_scripts.controller import ControllerProcess
from mininet_scripts.isolation import add_parent_death_signal, stop_process

_BUSY_LOOP = "import time\nend = time.monotonic() + 3600\nwhile time.monotonic() < end: pass"


@contextmanager
def saturate_cores(processes_per_core: int = 2) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(processes_per_core * len(os.sched_getaffinity(0))):
            # The scheduler divides CPU time among sessions, so each process gets its own, like an unrelated program.
            process = subprocess.Popen(
                add_parent_death_signal([sys.executable, "-c", _BUSY_LOOP]), start_new_session=True
            )
            stack.callback(stop_process, process, signal.SIGKILL)
        yield


@contextmanager
def throttle_controller(controller: ControllerProcess, cpu_fraction: float) -> Iterator[None]:
    """Run ``controller`` for only ``cpu_fraction`` of every 0.1 s, as a cgroup CPU quota would."""
    assert controller.process
    context = multiprocessing.get_context("spawn")
    stop_event = context.Event()
    throttle = context.Process(
        target=_run_duty_cycle, args=(controller.process.pid, cpu_fraction, stop_event), daemon=True
    )
    throttle.start()
    try:
        yield
    finally:
        stop_event.set()
        throttle.join()


def _run_duty_cycle(pid: int, cpu_fraction: float, stop_event: Any) -> None:
    while not stop_event.wait(0.1 * cpu_fraction):
        os.kill(pid, signal.SIGSTOP)
        time.sleep(0.1 * (1 - cpu_fraction))
        os.kill(pid, signal.SIGCONT)
