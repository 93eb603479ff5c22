"""Checks that all links of a 45-switch fat tree are discovered as direct links while all cores are saturated."""

import argparse
import time

from mininet_scripts.cpu_load import saturate_cores
from mininet_scripts.isolation import run_script
from mininet_scripts.lab import Lab
from mininet_scripts.release import LATEST_RELEASE, get_release_environment
from obsta_app.cli.output import format_table

TOPOLOGY = "fattree:6"
LINK_COUNT = 108
TIMEOUT_SECONDS = 60
SETTLE_SECONDS = 5


def count_direct_links(lab: Lab) -> int:
    return sum(link["state"] == "up" and not link["has_hosts"] for link in lab.controller.api.list_items("links"))


def measure_startup(lab: Lab) -> tuple[int, float]:
    """Return the direct link count ``SETTLE_SECONDS`` after discovery ends or times out, and the discovery time."""
    with saturate_cores():
        lab.net.start()
        lab.controller.start()
        start_time = time.monotonic()
        while count_direct_links(lab) < LINK_COUNT and time.monotonic() < start_time + TIMEOUT_SECONDS:
            time.sleep(0.5)
        seconds = time.monotonic() - start_time
        time.sleep(SETTLE_SECONDS)
        return count_direct_links(lab), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--release", action="store_true", help=f"run {LATEST_RELEASE} in place of this code")
    arguments, rows = parser.parse_args(), []
    for number in range(1, arguments.starts + 1):
        with Lab(TOPOLOGY) as lab:
            lab.controller.environment.update(get_release_environment(LATEST_RELEASE) if arguments.release else {})
            rows.append((number, *measure_startup(lab), lab.controller.get("health")["status"]))
    print(format_table(("start", f"plain links of {LINK_COUNT}", "seconds", "health"), rows))


if __name__ == "__main__":
    run_script(main)
