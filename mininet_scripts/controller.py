"""Runs ``ryu-manager obsta_app`` as a subprocess."""

import itertools
import os
import random
import re
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from mininet_scripts.isolation import LabError, start_daemon, stop_process, wait_until
from obsta_app.cli.client import Client, ControllerError

RYU_MANAGER = Path(sys.executable).with_name("ryu-manager")


def find_free_ports() -> Iterator[int]:
    """Yield unused TCP ports below the ephemeral range, so that no outgoing connection binds one first."""
    for port in random.SystemRandom().sample(range(10_000, 32_000), 1000):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port


def format_findings(health: Mapping[str, Any], severity: str = "problem") -> list[str]:
    """Return ``CODE: TEXT`` for each finding of ``severity`` in a health response, including the explained ones."""
    findings = (finding for root in health["findings"] for finding in (root, *root["explains"]))
    return [f"{finding['code']}: {finding['text']}" for finding in findings if finding["severity"] == severity]


class ControllerProcess:
    """A controller with its configuration, log and state file in ``directory``. ``options`` fill ``[obsta]``."""

    def __init__(self, directory: Path, options: Mapping[str, object] | None = None) -> None:
        self.directory, self.options = directory, dict(options or {})
        self.sections: dict[str, Mapping[str, object]] = {}
        self.command: Sequence[object] = (RYU_MANAGER, "obsta_app")
        self.environment = {"XDG_STATE_HOME": str(directory)}
        self.api = Client()
        self.process: subprocess.Popen | None = None
        self._log_path = directory / "controller.log"

    def use_free_ports(self) -> int:
        """Listen on unused ports, as required outside a lab's namespace. Return the OpenFlow port."""
        openflow_port, web_port = itertools.islice(find_free_ports(), 2)
        flags = "--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", openflow_port, "--wsapi-port", web_port
        self.command, self.api = (*self.command, *flags), Client(f"127.0.0.1:{web_port}")
        return openflow_port

    def write_configuration(self) -> Path:
        lines = []
        for section, options in {"obsta": self.options, **self.sections}.items():
            lines += [f"[{section}]", *(f"{name} = {value}" for name, value in options.items())]
        path = self.directory / "obsta.conf"
        path.write_text("\n".join(lines) + "\n")
        return path

    def start(self, wait: bool = True) -> None:
        path = self.write_configuration()
        flags = ("--config-file", path) if self.options or self.sections else ()
        self.process = start_daemon([*self.command, *flags], self._log_path, self.environment)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        wait_until(self._is_ready, "the controller to start", 180)

    def stop(self, stop_signal: signal.Signals = signal.SIGTERM) -> int | None:
        return stop_process(self.process, stop_signal) if self.process else None

    @property
    def rss_megabytes(self) -> float:
        return int(re.findall(r"VmRSS:\s*(\d+)", self._read_proc_file("status"))[0]) * 1024 / 1e6

    @property
    def cpu_seconds(self) -> float:
        user, system = self._read_proc_file("stat").rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def _read_proc_file(self, name: str) -> str:
        assert self.process
        return Path(f"/proc/{self.process.pid}/{name}").read_text()

    @property
    def log(self) -> str:
        return self._log_path.read_text(errors="replace")

    def get(self, *path: object, **query: object) -> Any:
        return self.api.request_json("GET", *path, **query)

    def get_problems(self) -> list[str]:
        return format_findings(self.get("health"))

    def get_metric(self, name: str, **labels: str) -> float:
        """Return the sum of all samples that match ``name`` and ``labels``."""
        families = text_string_to_metric_families(self.api.fetch_text("GET", "/metrics"))
        samples = (sample for family in families for sample in family.samples)
        return sum(
            sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()
        )

    def _is_ready(self) -> bool:
        if self.process and self.process.poll() is not None:
            raise LabError(f"the controller exited:\n{self.log}")
        try:
            return bool(self.get("health"))
        except ControllerError:
            return False
