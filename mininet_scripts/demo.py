"""Streams an H.264 video to receivers that join and leave, and prints the controller's tree changes."""

import argparse
import time
from typing import Any

from mininet_scripts import video
from mininet_scripts.isolation import LabError, find_missing_prerequisite, run_script, wait_until
from mininet_scripts.lab import BFD_MILLISECONDS, LOG_PATH, WELCOME_MESSAGE, Lab
from mininet_scripts.receivers import GROUP, ReceiverPool, generate_schedule
from obsta_app.cli.output import format_table

MEGABITS = 2.0
RECEIVER_COUNT = 8
EVENT_COUNT = 14
PAUSE_SECONDS = 1.5


class EventPrinter:
    """Prints timestamped events and tree changes."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self._start_time = lab, time.monotonic()
        self.tree: dict[str, Any] = {"edges": [], "messages": 0, "reroutes": 0}

    def print_event(self, text: str) -> None:
        print(f"{time.monotonic() - self._start_time:5.1f} s  {text}", flush=True)

    def poll_tree(self, seconds: float) -> None:
        """Print each change of the tree for ``seconds``."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for tree in self._lab.controller.get("trees", GROUP)["trees"]:
                if tree["messages"] > self.tree["messages"]:
                    self._print_change(self.tree, tree)
                    self.tree = tree
            time.sleep(0.05)

    def format_link(self, edge: list[str]) -> str:
        return "-".join(self._lab.names[int(dpid, 16)] for dpid in edge)

    def _print_change(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        changes = [f"+{self.format_link(edge)}" for edge in new["edges"] if edge not in old["edges"]]
        changes += [f"-{self.format_link(edge)}" for edge in old["edges"] if edge not in new["edges"]]
        change_type = "reroute" if new["reroutes"] > old["reroutes"] else "tree"
        count = new["messages"] - old["messages"]
        self.print_event(
            f"    {change_type}: {' '.join(changes) or 'same links'} ({count} message{'s' * (count != 1)})"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology", nargs="?", default="paper20", help="anything that `obsta topology` reads")
    topology = parser.parse_args().topology
    if reason := find_missing_prerequisite("ffmpeg"):
        raise LabError(reason)
    print(f"Building {topology} in a private network namespace, and starting ryu-manager obsta_app ...", flush=True)
    with Lab(topology, log=LOG_PATH) as lab:
        source, *hosts = lab.ports or ("",)
        if not hosts:
            raise LabError("the demo needs two hosts or more")
        clip = video.generate_clip(lab.directory / "video.ts", EVENT_COUNT * PAUSE_SECONDS + 20, MEGABITS)
        lab.start(BFD_MILLISECONDS)
        print(WELCOME_MESSAGE.format(url=lab.url, log=LOG_PATH), flush=True)
        receiver_hosts = hosts[:: max(1, len(hosts) // RECEIVER_COUNT)][-RECEIVER_COUNT:]
        printer, receivers = EventPrinter(lab), ReceiverPool(lab, receiver_hosts)
        printer.print_event(f"{source} sends {MEGABITS:g} Mbit/s of H.264 to {GROUP}")
        lab.start_sender(source, GROUP, video.compute_datagram_rate(MEGABITS), clip)
        wait_until(lambda: lab.controller.get("trees")["trees"], "the controller to notice the sender")
        for host in generate_schedule(receiver_hosts, EVENT_COUNT, seed=1):
            printer.print_event(f"{host} {'leaves' if host in receivers.active else 'joins'}")
            receivers.toggle_membership(host)
            printer.poll_tree(PAUSE_SECONDS)
        for edge in printer.tree["edges"][:1]:
            printer.print_event(f"the operator drains the link {printer.format_link(edge)}")
            lab.controller.api.request_json("PUT", "links", *edge, body={"weight": 1e6})
        printer.poll_tree(2 * PAUSE_SECONDS)
        for edge in printer.tree["edges"][:1]:
            for receiver in receivers.active.values():
                receiver.get_report()
            printer.print_event(f"the link {printer.format_link(edge)} fails under the video")
            lab.net.configLinkStatus(*printer.format_link(edge).split("-"), "down")
            printer.poll_tree(2 * PAUSE_SECONDS)
            gap = max(receiver.get_report()["longest_gap"] for receiver in receivers.active.values())
            printer.print_event(f"    no viewer waited more than {1e3 * gap:.0f} ms for a datagram")
        totals = receivers.collect_totals()

    columns = ("visits", "frames", "errors", "received", "lost", "duplicated")
    header = ("receiver", "visits", "decoded frames", "decoder errors", "datagrams", "lost", "duplicated")
    print("\n" + format_table(header, ((host, *(totals[host][name] for name in columns)) for host in receiver_hosts)))
    return 0 if all(totals[host]["frames"] for host in receiver_hosts) else 1


if __name__ == "__main__":
    run_script(main)
