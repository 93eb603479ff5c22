"""The latency of a join at the moment the leader terminates, in Mininet with a standby and a real etcd."""

import argparse
import signal
import statistics
import time

from benchmarks import background_streams
from mininet_scripts.etcd import EtcdServer
from mininet_scripts.isolation import run_script
from mininet_scripts.lab import Lab
from obsta_app.cli.output import format_table

GROUP = "239.1.1.1"


def measure_takeover(forwarding: str, stop_signal: signal.Signals, stream_count: int) -> tuple[float, int]:
    """Return the join latency in seconds, and an existing member's number of lost or duplicated datagrams."""
    with (
        Lab("ring", {"forwarding": forwarding, **background_streams.OPTIONS}) as lab,
        EtcdServer(lab.directory) as etcd,
    ):
        lab.controller.options["cluster"] = etcd.url
        standby = lab.add_controller(1)
        lab.start()
        standby.start()
        background_streams.establish_streams(lab, stream_count, [("h2", "h4")])
        lab.start_sender("h1", GROUP, 500)
        member = lab.start_receiver("h3", GROUP).wait_for_datagrams(1000)
        assert lab.controller.process
        start_time = time.monotonic()
        lab.controller.process.send_signal(stop_signal)
        lab.start_receiver("h6", GROUP).wait_for_datagrams(1)
        latency, report = time.monotonic() - start_time, member.wait_for_datagrams(1000).get_report()
        return latency, report["lost"] + report["duplicated"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    for forwarding, stop_signal in (("branch", signal.SIGKILL), ("hop", signal.SIGKILL), ("branch", signal.SIGTERM)):
        latencies, error_counts = zip(
            *(measure_takeover(forwarding, stop_signal, arguments.streams) for _ in range(arguments.runs))
        )
        rows.append(
            (f"{stop_signal.name}, {forwarding}", statistics.median(latencies), max(latencies), sum(error_counts))
        )
    print(format_table(("seconds to the joiner's first datagram", "median", "worst", "lost or duplicated"), rows))


if __name__ == "__main__":
    run_script(main)
