"""The longest gap in a stream when a link or a switch fails under thousands of trees, compared with RSTP.

h1 sends all streams through one neighbour of s1. That switch fails, or its link to s1. The first and the last stream
started have 1,000 datagrams per second and are measured. The others are only kept active.
"""

import argparse
import signal
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import batched
from typing import NamedTuple

from benchmarks import background_streams
from benchmarks.standalone import run_standalone
from mininet_scripts.isolation import LabError, run_command, run_script, wait_until
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Receiver
from obsta_app.cli.output import format_table

RATE = 1000
BFD_MILLISECONDS = 50
# Indexed by whether the fault is silent, that is, leaves the carrier up.
RSTP_TIMEOUT_SECONDS = 6, 14
MEASURED_GROUPS = ("239.1.1.1", "239.200.1.1")
LINK = "link down"
SWITCH = "switch fails"
SILENT = "silent failure, BFD"
FROZEN = ", controller frozen"
FAULTS = (LINK + FROZEN, SWITCH + FROZEN, LINK, SWITCH, SILENT)


class Scenario(NamedTuple):
    """The streams leave s1 through its neighbour ``primary``, and through ``backup`` once that has failed.

    All streams go to the first of ``receiver_hosts``, and the measured ones to each.
    """

    topology: str
    primary: str
    backup: str
    receiver_hosts: tuple[str, ...]


NETWORKS = {
    "ring": Scenario("ring", "s2", "s6", ("h3",)),
    "leaf-spine": Scenario("leafspine", "s5", "s6", ("h7", "h10")),
    "mesh": Scenario("grid:3:3", "s2", "s4", ("h3", "h5")),
}


class FailoverResult(NamedTuple):
    """The longest gap in seconds and the error counters for one fault. The field names are column headers."""

    gap: float
    duplicated: int
    # Lost after ``timeout``, during tree repair and link restoration. Each stream counts its worst receiver, since a
    # frame dropped before a branch node is lost for all.
    lost_later: int
    # In the same interval, at the streams' ingress ports.
    dropped_by_the_kernel: int


_ERROR_COUNTERS = FailoverResult._fields[1:]


def _start_measured_stream(lab: Lab, scenario: Scenario, group: str) -> list[Receiver]:
    lab.start_sender("h1", group, RATE)
    return [lab.start_receiver(host, group).wait_for_datagrams() for host in scenario.receiver_hosts]


def start_streams(lab: Lab, scenario: Scenario, tree_count: int) -> list[Receiver]:
    """Start ``tree_count`` streams through the same switch, and return the receivers of the measured ones."""
    lab.controller.api.request_json("PUT", "links", 1, _parse_dpid(scenario.backup), body={"weight": 10})
    members = _start_measured_stream(lab, scenario, MEASURED_GROUPS[0])
    background_streams.establish_streams(lab, tree_count - len(MEASURED_GROUPS), [("h1", scenario.receiver_hosts[0])])
    members += _start_measured_stream(lab, scenario, MEASURED_GROUPS[1])
    members[-1].wait_for_datagrams(3 * RATE)
    return members


def _parse_dpid(switch: str) -> int:
    return int(switch.removeprefix("s"))


def _get_fault_interfaces(lab: Lab, switch: str, fault: str) -> list[str]:
    """Return the interfaces that ``fault`` disables: those of all links of ``switch``, or of its link to s1."""
    neighbours = lab.net.switches if SWITCH in fault else [lab.net["s1"]]
    others = (other for other in neighbours if other.name != switch)
    return [interface.name for other in others for interface, _ in lab.net[switch].connectionsTo(other)]


def _inject_fault(lab: Lab, switch: str, fault: str) -> None:
    if fault == SILENT:
        lab.drop_frames("s1", switch, 100, bidirectional=True)
    else:
        lab.set_port_state("down", *_get_fault_interfaces(lab, switch, fault))


def _count_overruns(lab: Lab) -> int:
    """Return the number of frames that the kernel dropped at the sender's port and on inter-switch links."""
    links = [(link.intf1.node.name, link.intf2.node.name) for link in lab.net.links]
    between_switches = [link for link in links if set(link) <= set(lab.names.values())]
    return lab.count_overruns(("h1", "s1"), *between_switches, *(link[::-1] for link in between_switches))


def measure_failover(
    lab: Lab, scenario: Scenario, members: list[Receiver], fault: str, timeout: float = 1
) -> FailoverResult:
    """Inject ``fault``, allow ``timeout`` seconds for failover, wait until all trees avoid it, and clear it."""
    controller = lab.controller.process
    assert controller
    _wait_until_protected(lab, scenario.primary)
    tree_count = lab.controller.get("health")["trees"]
    initial = [member.get_report() for member in members]
    if FROZEN in fault:
        controller.send_signal(signal.SIGSTOP)
    _inject_fault(lab, scenario.primary, fault)
    time.sleep(timeout)
    overruns = _count_overruns(lab)
    early = [member.get_report() for member in members]  # Each report resets ``longest_gap``.
    controller.send_signal(signal.SIGCONT)
    _wait_for_trees(lab, scenario.backup, tree_count)
    late = _collect_recovery_reports(members, early)
    if fault == SILENT:
        run_command("nft", "flush", "ruleset")
    else:
        lab.set_port_state("up", *_get_fault_interfaces(lab, scenario.primary, fault))
    _wait_for_trees(lab, scenario.backup, 0)
    final = [member.wait_for_datagrams(RATE).get_report() for member in members]
    lost = [after["lost"] - before["lost"] for before, after in zip(early, final)]
    receiver_count = len(scenario.receiver_hosts)
    lost_later = sum(map(max, batched(lost, receiver_count)))
    duplicated = sum(after["duplicated"] - before["duplicated"] for before, after in zip(initial, final))
    gap = max(report["longest_gap"] for report in (*early, *late))
    return FailoverResult(gap, duplicated, lost_later, _count_overruns(lab) - overruns)


def _collect_recovery_reports(members: list[Receiver], before: list[dict]) -> list[dict]:
    """Return reports after one second. They precede ``wait_for_datagrams``, which resets ``longest_gap``."""
    time.sleep(1)
    reports = [member.get_report() for member in members]
    if any(current["received"] == previous["received"] for current, previous in zip(reports, before)):
        raise LabError("a stream did not recover")
    for member in members:
        member.wait_for_datagrams(RATE)
    return reports


def _wait_until_protected(lab: Lab, switch: str) -> None:
    """Wait until ``switch`` has a backup node for all streams, and the replaced rules have drained."""

    def is_protected() -> bool:
        time.sleep(0.5)
        (status,) = lab.controller.get("switches", switch=_parse_dpid(switch))["switches"]
        return status["node_protection"]["state"] == "protected"

    wait_until(is_protected, f"a backup node for {switch}", 90)
    time.sleep(2)


def _wait_for_trees(lab: Lab, switch: str, count: int) -> None:
    def has_expected_count() -> bool:
        time.sleep(1)
        return lab.controller.get("trees", switch=_parse_dpid(switch), limit=1)["total"] == count

    wait_until(has_expected_count, f"{count} trees on {switch}", 120)


def measure_faults(scenario: Scenario, faults: list[str], tree_count: int) -> list[FailoverResult]:
    """Inject ``faults`` sequentially in one lab, and return their results."""
    with Lab(scenario.topology, background_streams.OPTIONS) as lab:
        members = start_streams(lab.start(BFD_MILLISECONDS if SILENT in faults else None), scenario, tree_count)
        return [measure_failover(lab, scenario, members, fault) for fault in faults]


def measure_rstp_gap(scenario: Scenario, fault: str, tree_count: int) -> float:
    """Return the longest gap in seconds on standalone switches. They have no controller, and RSTP ignores BFD."""
    with Lab(scenario.topology) as lab, run_standalone(lab):
        background_streams.start_streams(lab, tree_count - len(MEASURED_GROUPS), [("h1", scenario.receiver_hosts[0])])
        members = [member for group in MEASURED_GROUPS for member in _start_measured_stream(lab, scenario, group)]
        before = lab.get_tx_bytes("s1")
        members[-1].wait_for_datagrams(3 * RATE)
        # RSTP selects its own path, so fail the switch that receives the most bytes from s1.
        sent = {port: count - before[port] for port, count in lab.get_tx_bytes("s1").items()}
        switch = max(scenario.primary, scenario.backup, key=lambda name: sent[_find_port_to(lab, name)])
        for member in members:
            member.get_report()
        _inject_fault(lab, switch, fault)
        time.sleep(RSTP_TIMEOUT_SECONDS[fault == SILENT])
        reports = [member.get_report() for member in members]
        # The gap of a stream that has not recovered would be underestimated.
        if any(report["longest_gap"] > 0.5 for report in _collect_recovery_reports(members, reports)):
            raise LabError("RSTP did not converge within RSTP_TIMEOUT_SECONDS")
        return max(report["longest_gap"] for report in reports)


def _find_port_to(lab: Lab, switch: str) -> int:
    ((interface, _),) = lab.net["s1"].connectionsTo(lab.net[switch])
    return lab.net["s1"].ports[interface]


def compare_with_rstp(name: str, faults: list[str], tree_count: int, run_count: int) -> Iterator[tuple[object, ...]]:
    """Yield a row for each of ``faults`` in network ``name``. OBSTA and RSTP alternate, to cancel CPU speed drift.

    Every other run injects the faults in reverse order, since each leaves cached flows that affect the next.
    """
    scenario = NETWORKS[name]
    obsta_results: dict[str, list[FailoverResult]] = defaultdict(list)
    rstp_gaps: dict[str, list[float]] = defaultdict(list)
    # BFD consumes CPU time, so it runs in a separate lab.
    labs = [[fault for fault in faults if fault != SILENT], [fault for fault in faults if fault == SILENT]]
    for _ in range(run_count):
        for fault_batch in filter(None, labs):
            for fault, result in zip(fault_batch, measure_faults(scenario, fault_batch, tree_count)):
                obsta_results[fault].append(result)
            fault_batch.reverse()
        for fault in dict.fromkeys(fault.removesuffix(FROZEN) for fault in faults):
            rstp_gaps[fault].append(1e3 * measure_rstp_gap(scenario, fault, tree_count))
    medians = {fault: 1e3 * statistics.median(result.gap for result in obsta_results[fault]) for fault in faults}
    for fault, median in medians.items():
        rstp = rstp_gaps[fault.removesuffix(FROZEN)]
        worst = 1e3 * max(result.gap for result in obsta_results[fault])
        link = medians.get(fault.replace(SWITCH, LINK)) if SWITCH in fault else None
        ratios = link and f"{median / link:.2f}", f"{median / statistics.median(rstp):.3f}"
        error_counts = (sum(getattr(result, counter) for result in obsta_results[fault]) for counter in _ERROR_COUNTERS)
        yield name, fault, median, worst, statistics.median(rstp), min(rstp), *ratios, *error_counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--network", action="append", choices=NETWORKS)
    parser.add_argument("--fault", action="append", choices=FAULTS, help="by default all, and BFD on the ring only")
    arguments = parser.parse_args()
    header = "network", "longest gap in ms", "median", "worst", "RSTP, median", "RSTP, best", "of link", "of RSTP"
    for name in arguments.network or NETWORKS:
        faults = arguments.fault or [fault for fault in FAULTS if fault != SILENT or name == "ring"]
        rows = list(compare_with_rstp(name, faults, arguments.trees, arguments.runs))
        print(
            format_table((*header, *(counter.replace("_", " ") for counter in _ERROR_COUNTERS)), rows),
            end="\n\n",
            flush=True,
        )


if __name__ == "__main__":
    run_script(main)
