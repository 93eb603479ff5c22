"""Loss and duplication during reroutes of 2,000 datagrams per second on switches with the HP profile, in Mininet.

On a mesh, h1 sends to three members. Each iteration raises the weight of a pseudo-random link of their tree.
"""

import argparse
import random
from collections import Counter
from typing import Any

from benchmarks import background_streams
from mininet_scripts.isolation import run_script, wait_until
from mininet_scripts.lab import Lab
from obsta_app.cli.output import format_table

MESH = "grid:3:3"
MEMBERS = ("h6", "h8", "h9")
GROUP = "239.1.1.1"
RATE = 2000
# The switches that get the profile (empty means all), and the forwarding mode.
SETUPS = {"all switches": ((), "branch"), "two switches": (("s1", "s5"), "branch"), "all, in place": ((), "hop")}
# Short pauses end while the old entries drain; the long one after the stream has reverted to plain entries.
PAUSE_SECONDS = 0.1, 0.4, 0.1, 3.2


def measure_reroutes(
    lab: Lab, reroute_count: int, seed: int, background_count: int = 0, rate: int = RATE
) -> Counter[str]:
    """Return the members' received, lost and duplicated datagram counts, and the kernel's drop count."""
    if background_count:
        background_streams.establish_streams(lab, background_count, [("h2", "h7"), ("h4", "h3")])
    lab.start_sender("h1", GROUP, rate)
    members, rng = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in MEMBERS], random.Random(seed)
    penalized_link: list[str] = []

    def get_tree() -> Any:
        return lab.controller.get("trees", GROUP)["trees"][0]

    for iteration in range(reroute_count):
        restored_link, penalized_link = penalized_link, rng.choice(get_tree()["edges"])
        for link, weight in ((restored_link, 1), (penalized_link, 100))[not restored_link :]:
            lab.controller.api.request_json("PUT", "links", *link, body={"weight": weight})
        wait_until(
            lambda link=penalized_link: sorted(link) not in map(sorted, get_tree()["edges"]),  # type: ignore[misc]
            "the reroute",
        )
        members[0].wait_for_datagrams(round(rate * PAUSE_SECONDS[iteration % len(PAUSE_SECONDS)]))
    totals: Counter[str] = Counter()
    for member in members:
        report = member.wait_for_datagrams(rate // 4).get_report()
        totals.update({name: report[name] for name in ("received", "lost", "duplicated")})
    totals.update({"reroutes": get_tree()["reroutes"], "dropped by the kernel": lab.count_overruns()})
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reroutes", type=int, default=24)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--streams", type=int, default=0, help="others, beside the one that is moved")
    parser.add_argument("--setup", action="append", choices=SETUPS)
    arguments, rows = parser.parse_args(), []
    columns = ("reroutes", "received", "lost", "duplicated", "dropped by the kernel")
    for name in arguments.setup or SETUPS:
        switches, forwarding = SETUPS[name]
        for seed in range(arguments.runs):
            with Lab(MESH, {**background_streams.OPTIONS, "forwarding": forwarding}) as lab:
                totals = measure_reroutes(
                    lab.use_hp_profile(*switches).start(), arguments.reroutes, seed, arguments.streams
                )
            rows.append((name, *(totals[column] for column in columns)))
    print(format_table(("the profile on", *columns), rows))


if __name__ == "__main__":
    run_script(main)
