"""Each link and each transit switch of a mesh fails in sequence under a pair of twins, with the controller suspended.

One host sends every datagram to both groups, and one in the opposite corner accepts the first copy.
"""

import argparse
import signal
import time
from typing import NamedTuple

from benchmarks import background_streams
from mininet_scripts.isolation import run_script, wait_until
from mininet_scripts.lab import Lab
from obsta_app.cli.output import format_table

MESH = "grid:3:3"
SENDER = "h1"
RECEIVER = "h9"
TWINS = ("239.1.1.1", "239.2.1.1")
RATE = 250
OPTIONS = {**background_streams.OPTIONS, "group_twins": " ".join(TWINS)}
SUSPENDED_SECONDS = 0.3
RESUMED_SECONDS = 0.5


class FailureResult(NamedTuple):
    """The counters of one run. The field names are column headers."""

    faults: int
    received: int
    # The datagrams of which one copy was lost, and those of which both were.
    saved_by_the_twin: int
    lost: int
    dropped_by_the_kernel: int


def list_faults(lab: Lab) -> list[list[str]]:
    """Return the interfaces to take down for each link failure and each transit switch failure."""
    links = [(k.intf1, k.intf2) for k in lab.net.links if {k.intf1.node, k.intf2.node} <= set(lab.net.switches)]
    edge_switches = {lab.names[lab.ports[host].switch] for host in (SENDER, RECEIVER)}
    transit = (switch for switch in lab.net.switches if switch.name not in edge_switches)
    switches = [
        [interface.name for link in links for interface in link if interface.node is switch] for switch in transit
    ]
    return [*([first_interface.name] for first_interface, _ in links), *switches]


def inject_faults(lab: Lab, background_count: int, faults: list[list[str]]) -> FailureResult:
    """Inject ``faults`` in sequence. The controller resumes during each, so repair and re-separation are included."""
    if background_count:
        background_streams.establish_streams(lab, background_count, [(SENDER, RECEIVER), ("h3", "h7")])
    lab.start_sender(SENDER, ",".join(TWINS), RATE)
    receiver, controller = lab.start_receiver(RECEIVER, ",".join(TWINS)), lab.controller
    links = controller.get("health")["links"]
    assert controller.process

    def has_converged() -> bool:
        trees = [tree for group in TWINS for tree in controller.get("trees", group)["trees"]]
        health, states = controller.get("health"), [tree["state"] for tree in trees]
        return (health["links"], health["twins"]["apart"], states) == (links, 1, ["active"] * 2)

    wait_until(has_converged, "the twins to be disjoint")
    before = receiver.wait_for_datagrams(RATE // 2).get_report()
    for interfaces in faults:
        controller.process.send_signal(signal.SIGSTOP)
        try:
            lab.set_port_state("down", *interfaces)
            time.sleep(SUSPENDED_SECONDS)
        finally:
            controller.process.send_signal(signal.SIGCONT)
        time.sleep(RESUMED_SECONDS)
        lab.set_port_state("up", *interfaces)
        wait_until(has_converged, "the twins to be disjoint again")
    after = receiver.wait_for_datagrams(RATE // 2).get_report()
    received, duplicated, lost = (after[name] - before[name] for name in ("received", "duplicated", "lost"))
    return FailureResult(len(faults), received, received - duplicated, lost, lab.count_overruns())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=2000)
    streams, rows = parser.parse_args().streams, []
    for use_hp_profile, background_count in ((False, 0), (False, streams), (True, 0), (True, streams)):
        with Lab(MESH, OPTIONS) as lab:
            result = inject_faults(
                (lab.use_hp_profile() if use_hp_profile else lab).start(), background_count, list_faults(lab)
            )
        rows.append(("hp5406zl" if use_hp_profile else "generic", background_count, *result))
    print(format_table(("profile", "other streams", *(name.replace("_", " ") for name in FailureResult._fields)), rows))


if __name__ == "__main__":
    run_script(main)
