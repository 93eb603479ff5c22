"""A soak test without faults: receivers change channels, rates vary, and a large playlist is reloaded.

There must be no finding, and one permanent receiver must lose no datagram. The seed determines all random choices.
"""

import argparse
import random
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Address

from benchmarks import background_streams
from mininet_scripts import traffic
from mininet_scripts.isolation import LabError, run_script
from mininet_scripts.lab import LOG_PATH, Lab
from obsta_app.cli.output import format_table

CONSTANT_RATE_GROUP = "239.1.1.1"
VARIABLE_RATE_GROUPS = [f"239.1.2.{number}" for number in range(1, 7)]
BACKGROUND_STREAM_COUNT = 300
PLAYLIST_ENTRIES = 50_000
SECONDS_BETWEEN_RELOADS = 60
# Datagrams per second. A variable-rate stream keeps one of these rates for a few seconds at a time.
RATES = (20, 50, 100, 250)
_PAYLOAD = bytes(traffic.TS_PAYLOAD_BYTES)


def write_playlist(lab: Lab, revision: int) -> None:
    """Write tv.m3u. Each ``revision`` renames all channels."""
    groups = [
        CONSTANT_RATE_GROUP,
        *VARIABLE_RATE_GROUPS,
        *(str(IPv4Address(background_streams.FIRST_GROUP) + index) for index in range(PLAYLIST_ENTRIES)),
    ]
    entries = (f"#EXTINF:-1,Channel {index}.{revision}\nudp://@{group}:5004\n" for index, group in enumerate(groups))
    (lab.directory / "tv.m3u").write_text("#EXTM3U\n" + "".join(entries))


@contextmanager
def send_variable_rate_stream(lab: Lab, host: str, group: str, seed: float) -> Iterator[None]:
    rng = random.Random(seed)
    stop_event = threading.Event()

    def send_datagrams() -> None:
        while not stop_event.is_set():
            rate = rng.choice(RATES)
            for _ in range(round(rate * rng.uniform(0.5, 15))):
                sender.sendto(_PAYLOAD, (group, traffic.PORT))
                if stop_event.wait(1 / rate):
                    return

    with lab.enter_host(host):
        sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    thread = threading.Thread(target=send_datagrams)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()
        sender.close()


def run_soak(lab: Lab, seed: int, seconds: float) -> Counter[str]:
    """Return the action counters. Raise LabError on a finding, or on loss or duplication at the permanent receiver."""
    rng = random.Random(seed)
    write_playlist(lab, 0)
    lab.controller.options["channels"] = "tv.m3u"
    lab.start()
    hosts = list(lab.ports)
    counters: Counter[str] = Counter()
    memberships: dict[str, socket.socket] = {}
    with ExitStack() as stack:
        lab.start_sender(hosts[0], CONSTANT_RATE_GROUP)
        lab.start_multi_group_sender(
            hosts[1], background_streams.get_group_address(0), BACKGROUND_STREAM_COUNT, BACKGROUND_STREAM_COUNT
        )
        for group in VARIABLE_RATE_GROUPS:
            stack.enter_context(send_variable_rate_stream(lab, rng.choice(hosts), group, rng.random()))
        # A join before the sender starts would correctly be reported as a missing channel.
        time.sleep(2)
        receiver = lab.start_receiver(hosts[-1], CONSTANT_RATE_GROUP).wait_for_datagrams()
        start_time = time.monotonic()
        while time.monotonic() < start_time + seconds:
            host = rng.choice(hosts[:-1])
            if host in memberships:
                memberships.pop(host).close()
            with lab.enter_host(host):
                group = rng.choice(
                    [
                        *VARIABLE_RATE_GROUPS,
                        background_streams.get_group_address(rng.randrange(BACKGROUND_STREAM_COUNT)),
                    ]
                )
                memberships[host] = stack.enter_context(traffic.join_group(group))
            counters["zaps"] += 1
            if time.monotonic() > start_time + (counters["reloads"] + 0.5) * SECONDS_BETWEEN_RELOADS:
                counters["reloads"] += 1
                write_playlist(lab, counters["reloads"])
                lab.controller.api.request_json("POST", "reload")
            time.sleep(rng.choice((0.2, 0.5, 2)))
        report = receiver.get_report()
        events = [
            event
            for event_type in ("failure", "refusal", "silence", "notice")
            for event in _get_events(lab, event_type)
        ]
    if events or report["lost"] or report["duplicated"]:
        raise LabError(
            f"the permanent receiver reports {report}, with {lab.count_overruns()} overruns; findings: {events}"
        )
    counters["datagrams to the steady viewer"] = report["received"]
    return counters


def _get_events(lab: Lab, event_type: str) -> list[str]:
    return [f"{event['text']}: {event['cause']}" for event in lab.controller.get("events", kind=event_type)["events"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    switches = random.Random(arguments.seed).randint(6, 9)
    with Lab(f"random:{switches}:{switches + 4}", log=LOG_PATH) as lab:
        print(f"The controller's log is {LOG_PATH}.", flush=True)
        print(format_table(("", "times"), sorted(run_soak(lab, arguments.seed, 60 * arguments.minutes).items())))


if __name__ == "__main__":
    run_script(main)
