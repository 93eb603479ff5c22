"""Random overlapping faults on Open vSwitch, for a given time. The seed determines the network and the faults.

Hosts broadcast throughout, and no broadcast may loop. After each round of faults every receiver must be served again,
and the controller's state must equal that after a cold start with empty flow tables.
"""

import argparse
import random
import signal
import socket
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from benchmarks import background_streams
from mininet_scripts import traffic
from mininet_scripts.broadcasts import BroadcastCounter
from mininet_scripts.isolation import LabError, run_script
from mininet_scripts.lab import LOG_PATH, Lab
from mininet_scripts.streams import Receiver
from obsta_app.cli.output import format_table

MEASURED_GROUPS = ("239.1.1.1", "239.1.1.2")
BACKGROUND_STREAM_COUNT = 300
FAULTS_PER_ROUND = 14
RECOVERY_SECONDS = 100
# While the flood tree changes, the switches and the controller may each deliver a broadcast. More copies are a loop.
MAX_COPIES = 2
# A bridge uplink keeps flooding while its switch is disconnected, and another uplink opens. Each copy can use both.
MAX_COPIES_WITH_TWO_UPLINKS = 2 * MAX_COPIES


class SoakTest:
    """Injects rounds of random faults into ``lab``, and checks the recovery after each round."""

    def __init__(self, lab: Lab, seed: int) -> None:
        self._lab, self._rng, self._proxy = lab, random.Random(seed), lab.add_control_proxy()
        lab.start()
        self._hosts, self._switches = list(lab.ports), list(lab.names.values())
        self._links = [(lab.names[a], lab.names[b]) for a, b in self._get_dpid_pairs()]
        self._bridged = self._rng.sample(self._switches, 2)
        self._bridge, self._max_copies = lab.add_bridge(*self._bridged), MAX_COPIES
        self._broadcasts, self._has_loop, self._first_checked_sequence = BroadcastCounter(lab), False, 0
        self._receivers: dict[tuple[str, str], Receiver] = {}
        self._sockets: list[socket.socket] = []
        # Maps each active fault to the function that clears it.
        self._active_faults: dict[object, Callable[[], object]] = {}
        self._has_cleared_table = False
        self.counters: Counter[str] = Counter()
        self._start_streams()

    def _get_dpid_pairs(self) -> list[tuple[int, int]]:
        dpids = self._lab.topology.get_datapath_ids()
        return [(dpids[a], dpids[b]) for a, b in self._lab.topology.graph.edges]

    def _start_streams(self) -> None:
        lab, (sender, receiver) = self._lab, self._hosts[-2:]
        for host, group in zip(self._hosts, MEASURED_GROUPS):
            lab.start_sender(host, group, 50)
        with lab.enter_host(receiver):
            self._sockets = [
                traffic.join_group(background_streams.get_group_address(index))
                for index in range(BACKGROUND_STREAM_COUNT)
            ]
        lab.start_multi_group_sender(
            sender,
            background_streams.get_group_address(0),
            BACKGROUND_STREAM_COUNT,
            BACKGROUND_STREAM_COUNT / background_streams.SEND_INTERVAL_SECONDS,
        )
        for _ in range(4):
            self.toggle_receiver()

    # The faults

    def toggle_receiver(self) -> None:
        key = self._rng.choice(self._hosts[len(MEASURED_GROUPS) :]), self._rng.choice(MEASURED_GROUPS)
        if key in self._receivers:
            self._receivers.pop(key).stop()
        else:
            self._receivers[key] = self._lab.start_receiver(*key)

    def toggle_carrier(self) -> None:
        link = self._rng.choice(self._links)
        self._toggle_fault(
            ("carrier", link), lambda active: self._lab.net.configLinkStatus(*link, "down" if active else "up")
        )

    def toggle_switch_failure(self) -> None:
        """Take all links of a random switch down, or restore them. The switch keeps its rules."""
        switch = self._rng.choice(self._switches)
        links = [link for link in self._links if switch in link]

        def set_failed(active: bool) -> None:
            for link in links:
                self._lab.net.configLinkStatus(*link, "down" if active else "up")

        self._toggle_fault(("dead", switch), set_failed)

    def toggle_blackhole(self) -> None:
        link = self._rng.choice(self._links)
        # After a table is cleared, a blackholed link cannot be distinguished from two host ports.
        if not self._has_cleared_table:
            self._toggle_fault(("silent", link), lambda active: self._lab.set_link_blackhole(*link, active))

    def toggle_control_channel(self) -> None:
        switch = self._rng.choice(self._switches)
        self._toggle_fault(("cut", switch), lambda active: self._proxy.set_disconnected(switch, active))
        if self._has_loop and switch in self._bridged:
            self._max_copies = MAX_COPIES_WITH_TWO_UPLINKS

    def toggle_control_delay(self) -> None:
        delays = {switch: self._rng.choice((0.0, 0.05, 0.3)) for switch in self._switches}
        self._toggle_fault(
            "slow", lambda active: self._proxy.delays.update(delays if active else dict.fromkeys(delays, 0.0))
        )

    def toggle_controller_suspension(self) -> None:
        self._toggle_fault("frozen", lambda active: self._send_signal(signal.SIGSTOP if active else signal.SIGCONT))

    def kill_controller(self) -> None:
        self._lab.controller.stop(signal.SIGKILL)
        self._lab.controller.start(wait=False)

    def clear_flow_table(self) -> None:
        switch = self._rng.choice(self._switches)
        if not any(isinstance(fault, tuple) and fault[0] == "silent" for fault in self._active_faults):
            self._lab.run_ofctl("del-flows", switch)
            self._has_cleared_table = True

    def _send_signal(self, signal_number: signal.Signals) -> None:
        assert self._lab.controller.process
        self._lab.controller.process.send_signal(signal_number)

    def _toggle_fault(self, fault: object, set_active: Callable[[bool], object]) -> None:
        if fault in self._active_faults:
            self._active_faults.pop(fault)()
        else:
            set_active(True)
            self._active_faults[fault] = lambda: set_active(False)

    # One round

    def run_round(self) -> None:
        if self._rng.random() < 0.4:
            self._toggle_loop()
        frequent_faults = [
            ("zap", self.toggle_receiver),
            ("pull a cable", self.toggle_carrier),
            ("silence a cable", self.toggle_blackhole),
            ("cut a control channel", self.toggle_control_channel),
        ]
        faults = 2 * frequent_faults + [
            ("slow the control channels", self.toggle_control_delay),
            ("freeze the controller", self.toggle_controller_suspension),
            ("kill the controller", self.kill_controller),
            ("empty a table", self.clear_flow_table),
            ("fail a switch", self.toggle_switch_failure),
        ]
        for _ in range(FAULTS_PER_ROUND):
            label, inject_fault = self._rng.choice(faults)
            inject_fault()
            self.counters[label] += 1
            self._send_broadcasts(self._rng.choice((0.1, 0.5, 1.5, 4)))
        while self._active_faults:
            self._active_faults.popitem()[1]()
        self._has_cleared_table = False
        recovered_state = self._wait_for_recovery()
        self._max_copies, self._first_checked_sequence = MAX_COPIES, self._broadcasts.send_broadcast(self._hosts[0])
        self._restart_with_empty_tables()
        self._wait_for_recovery(recovered_state)
        self.counters["rounds"] += 1

    def _toggle_loop(self) -> None:
        self._has_loop = not self._has_loop
        self._lab.set_bridging(self._bridge, self._has_loop)
        sequence = self._broadcasts.send_broadcast(self._hosts[0])
        time.sleep(2)
        after_2_s = self._broadcasts.count_copies(sequence).copy()
        time.sleep(0.5)
        if self._broadcasts.count_copies(sequence) != after_2_s:
            raise LabError("a loop through a bridge has lasted more than 2 s")
        self._first_checked_sequence = sequence + 1
        self.counters["loops made"] += self._has_loop

    def _send_broadcasts(self, seconds: float) -> None:
        for _ in range(round(10 * seconds)):
            self._broadcasts.send_broadcast(random.choice(self._hosts))
            self.counters["broadcasts"] += 1
            time.sleep(0.1)
        if (max_copies := self._broadcasts.get_max_copies(self._first_checked_sequence)) > self._max_copies:
            raise LabError(
                f"a host got {max_copies} copies of a broadcast, with the faults {list(self._active_faults)}"
            )

    def _restart_with_empty_tables(self) -> None:
        self._lab.controller.stop()
        for switch in self._switches:
            for command in ("del-flows", "del-groups", "del-meters"):
                self._lab.run_ofctl(command, switch)
        self._lab.controller.start()

    def _wait_for_recovery(self, expected: dict[str, Any] | None = None) -> dict[str, Any]:
        controller, state = self._lab.controller, dict[str, Any]()
        controller.wait_until_ready()

        def has_recovered() -> bool:
            self._send_broadcasts(1)
            state["violations"] = self._find_violations()
            # Read last, so that it cannot predate the end of a violation.
            state.update(self._get_controller_state())
            return not state["violations"] and state == (expected or state)

        deadline = time.monotonic() + RECOVERY_SECONDS
        while not has_recovered():
            if time.monotonic() > deadline:
                differences = {
                    name: set(expected_values) ^ set(state[name]) for name, expected_values in (expected or {}).items()
                }
                raise LabError(f"no recovery: {state['violations']}; a fresh start differs in {differences}")
        return state

    def _find_violations(self) -> list[str]:
        """Return the delivery errors, the unexpected problems, and the failed checks of the controller's state."""
        controller, before = (
            self._lab.controller,
            {key: receiver.get_report() for key, receiver in self._receivers.items()},
        )
        sequence = self._broadcasts.send_broadcast(self._hosts[0])
        time.sleep(0.5)
        violations = (
            []
            if self._broadcasts.count_copies(sequence) == Counter(self._hosts[1:])
            else ["a broadcast did not reach each host exactly once"]
        )
        for key, receiver in self._receivers.items():
            report = receiver.get_report()
            if report["received"] == before[key]["received"] or report["duplicated"] > before[key]["duplicated"]:
                violations.append(f"{key} is not served once")
        problems = controller.get_problems()
        violations += (
            problem for problem in problems if not problem.startswith(("link_down:", "link_damped:", "loop_blocked:"))
        )
        links = [
            link for link in controller.api.list_items("links") if link["state"] != "down" and not link["has_hosts"]
        ]
        roles = {port["role"] for switch in controller.api.list_items("switches") for port in switch["ports"]}
        checks = {
            "all ports are classified": "probing" not in roles,
            "the loop is reported": any("makes a loop" in problem for problem in problems) == self._has_loop,
            "all cables are links": len(links) == len(self._links),
            "all streams are known": controller.get("health")["trees"]
            == len(MEASURED_GROUPS) + BACKGROUND_STREAM_COUNT,
            "the membership count matches": controller.get_metric("obsta_memberships")
            == len(self._receivers) + BACKGROUND_STREAM_COUNT,
            "only members are served": len(self._get_controller_state()["served"])
            == len(self._receivers) + BACKGROUND_STREAM_COUNT,
            "the log has no traceback": "Traceback" not in controller.log,
        }
        return violations + [f"check failed: {description}" for description, passed in checks.items() if not passed]

    def _get_controller_state(self) -> dict[str, Any]:
        """Return the port roles, links and members, independent of which bridge uplink is blocked."""
        listing = self._lab.controller.api.list_items
        roles = {port["name"]: port["role"] for switch in listing("switches") for port in switch["ports"]}
        trees = listing("trees")
        return {
            "bridge": sorted(roles.pop(name, "") for name in self._bridge),
            "roles": set(roles.items()),
            "links": sorted(str((link["a"], link["b"])) for link in listing("links")),
            "served": {(tree["group"], str(member)) for tree in trees for member in tree["members"]},
        }

    def close(self) -> None:
        self._send_signal(signal.SIGCONT)
        for listener in self._sockets:
            listener.close()


def run_soak(lab: Lab, seed: int, seconds: float) -> Counter[str]:
    """Run complete rounds for at least ``seconds``, and return the counters. Raise LabError if a check fails."""
    soak_test, deadline = SoakTest(lab, seed), time.monotonic() + seconds
    try:
        while not soak_test.counters["rounds"] or time.monotonic() < deadline:
            soak_test.run_round()
    finally:
        soak_test.close()
    return soak_test.counters


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    switches = rng.randint(6, 9)
    with Lab(f"random:{switches}:{switches + rng.randint(2, 5)}", log=LOG_PATH) as lab:
        print(f"The controller's log is {LOG_PATH}.", flush=True)
        print(format_table(("", "times"), sorted(run_soak(lab, arguments.seed, 60 * arguments.minutes).items())))


if __name__ == "__main__":
    run_script(main)
