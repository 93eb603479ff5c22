from dataclasses import replace

import pytest

from emulator import packets
from emulator.network import RING, EmulatedNetwork
from obsta_app.history.recorder import ROUND_SECONDS, Recorder, RecorderDependencies
from tests.support.rest import EPOCH, RestClient


class HistoryHarness:
    """An emulated network whose controller records a history, with helpers for its REST queries."""

    def __init__(self, directory, links=RING, **options):
        self.path = directory / "history.sqlite"
        self.network = EmulatedNetwork(links, state_file=str(directory / "state.json"), fast_leave=True, **options)
        # The wall clock's offset, and the emulated time of the machine's last boot.
        self.clock_error = self.boot_time = 0
        self._start()

    def _start(self):
        dependencies = RecorderDependencies(
            lambda: self.network.now, self.read_wall_clock, sleep=lambda _: self.recorder.run_round()
        )
        dependencies.uptime = lambda: self.network.now - self.boot_time
        dependencies.boot_id = f"boot at {self.boot_time}"
        self.recorder = Recorder(dependencies)
        self.rest = RestClient(self.network, self.path.with_name("state.json"), recorder=self.recorder)
        self.rest.runtime.unix_time = self.read_wall_clock
        self.recorder.run_round()

    @property
    def now(self):
        return EPOCH + self.network.now

    def read_wall_clock(self):
        return self.now + self.clock_error

    def run(self, seconds):
        for _ in range(round(seconds / ROUND_SECONDS)):
            self.network.run_for(ROUND_SECONDS)
            self.recorder.run_round()

    def crash_and_restart(self, downtime=0, reboot=False):
        """Restart the controller after ``downtime`` seconds, discarding unwritten rows."""
        self.recorder._close_file()
        self.network.now += downtime
        if reboot:
            self.boot_time = self.network.now
        self.network.restart_controller()
        self._start()
        self.run(2)

    def apply_options(self, **options):
        controller = self.network.controller
        self.network.config = replace(self.network.config, **options)
        controller.apply_config(controller.intended._replace(config=self.network.config), self.network.now)

    def send_arp(self, port, address, mac):
        self.network.send_frame(port, packets.build_arp_request(address, mac))

    def get_events(self, query=""):
        return self.rest(f"GET /v1/events?{query}")["events"]

    def get_audience(self, query=""):
        return self.rest(f"GET /v1/audience?{query}")["audience"]

    def get_findings(self):
        return {finding["code"]: finding["text"] for finding in self.rest("GET /v1/health")["findings"]}


@pytest.fixture
def harness(tmp_path):
    return lambda *arguments, **options: HistoryHarness(tmp_path, *arguments, **options)
