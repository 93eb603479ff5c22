"""Handles for the sender and receiver processes that run traffic.py on the hosts."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from mininet_scripts.isolation import LabError, wait_until

_TRAFFIC_COMMAND = (sys.executable, "-I", "-S", Path(__file__).with_name("traffic.py"))


class _TrafficProcess:
    """A traffic.py process, which writes one JSON report for each line of input."""

    def __init__(self, process: subprocess.Popen) -> None:
        assert process.stdin and process.stdout
        self._process, self._input, self._output = process, process.stdin, process.stdout
        self._read_report()

    def get_report(self) -> dict[str, Any]:
        print(file=self._input, flush=True)
        return self._read_report()

    def stop(self) -> dict[str, Any]:
        """Stop the process, and return its final report."""
        self._input.close()
        report = self._read_report()
        self._process.wait(30)
        return report

    def _read_report(self) -> dict[str, Any]:
        line = self._output.readline()
        if not line:
            raise LabError("a sender or receiver exited unexpectedly")
        return json.loads(line)


class Sender(_TrafficProcess):
    """A sending process. Its reports count the datagrams ``sent``."""

    @staticmethod
    def build_command(group: str, rate: float, video: Path | None) -> list[object]:
        return [*_TRAFFIC_COMMAND, "send", group, "--rate", rate, *(("--file", video) if video else ())]


class Receiver(_TrafficProcess):
    """A receiving process. ``lost`` counts missing sequence numbers; ``longest_gap`` is reset by each report."""

    @staticmethod
    def build_command(group: str, source: str | None, record: Path | None) -> list[object]:
        options = [*(("--source", source) if source else ()), *(("--file", record) if record else ())]
        return [*_TRAFFIC_COMMAND, "receive", group, *options]

    def wait_for_datagrams(self, count: int = 20, timeout: float = 30) -> Receiver:
        target_count = self.get_report()["received"] + count
        wait_until(lambda: self.get_report()["received"] >= target_count, f"{count} more datagrams", timeout)
        return self
