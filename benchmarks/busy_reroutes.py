"""Loss and duplication during reroutes of a stream of 1,000 datagrams per second, under background load in Mininet.

On the ring, h1 sends to three members. Its two links are drained alternately, so that all members move each time. The
background streams cross the remaining links, and fill Open vSwitch's flow cache.
"""

import argparse
from collections import Counter

from benchmarks import background_streams
from mininet_scripts.isolation import run_script, wait_until
from mininet_scripts.lab import Lab
from mininet_scripts.release import LATEST_RELEASE, get_release_environment
from obsta_app.cli.output import format_table

GROUP = "239.1.1.1"
RATE = 1000
PAIRS = (("h2", "h3"), ("h3", "h4"), ("h5", "h4"), ("h6", "h5"))


def measure_reroutes(lab: Lab, stream_count: int, reroute_count: int) -> Counter[str]:
    """Return the members' received, lost and duplicated datagram counts, and the kernel's drop count."""
    background_streams.establish_streams(lab, stream_count, PAIRS)
    lab.start_sender("h1", GROUP, RATE)
    members = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in ("h3", "h4", "h5")]
    wait_until(lambda: lab.count_cached_flows() >= stream_count, "Open vSwitch to cache the background streams", 60)
    totals = Counter({"cached flows": lab.count_cached_flows()})

    def uses_link_to(peer: int) -> bool:
        return [f"{1:016x}", f"{peer:016x}"] in lab.controller.get("trees", GROUP)["trees"][0]["edges"]

    for iteration in range(reroute_count):
        drained, restored = (2, 6) if uses_link_to(2) else (6, 2)
        lab.controller.api.request_json("PUT", "links", 1, restored, body={"weight": 1})
        lab.controller.api.request_json("PUT", "links", 1, drained, body={"weight": 100})
        wait_until(lambda peer=drained: not uses_link_to(peer), "the tree to leave the drained link")  # type: ignore[misc]
        # The pauses are both shorter and longer than the drain time of the old rules.
        members[0].wait_for_datagrams(RATE * (1, 2, 4)[iteration % 3] * 3 // 4)
    for member in members:
        report = member.wait_for_datagrams(RATE).get_report()
        totals.update({name: report[name] for name in ("received", "lost", "duplicated")})
    totals["dropped by the kernel"] = lab.count_overruns()
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=12_000)
    parser.add_argument("--reroutes", type=int, default=12)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--release", action="store_true", help=f"run {LATEST_RELEASE} too, in turns")
    arguments, rows = parser.parse_args(), []
    columns = ("cached flows", "received", "lost", "duplicated", "dropped by the kernel")
    for is_release in (False, True)[: 1 + arguments.release] * arguments.runs:
        with Lab("ring", background_streams.OPTIONS) as lab:
            lab.controller.environment.update(get_release_environment(LATEST_RELEASE) if is_release else {})
            totals = measure_reroutes(lab.start(), arguments.streams, arguments.reroutes)
        rows.append((LATEST_RELEASE if is_release else "this code", *(totals[name] for name in columns)))
    print(format_table(("controller", *columns), rows))


if __name__ == "__main__":
    run_script(main)
