"""The paper's testbed table: one video to 15 churning receivers on 20 switches, under four algorithms.

Every algorithm gets the same schedule of joins and leaves, one per slot, and attaches the members itself, as in the
paper. With the HP profile, exact reroutes are compared with in-place reroutes instead.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from mininet_scripts import stepping, video
from mininet_scripts.isolation import LabError, find_missing_prerequisite, run_script, wait_until
from mininet_scripts.lab import Lab
from mininet_scripts.receivers import GROUP, ReceiverPool, generate_schedule
from obsta_app.cli.output import format_table

ALGORITHMS = ("obsta+", "obsta", "st", "spt")
TOPOLOGY = "paper20"
RECEIVER_COUNT = 15
COLUMNS: dict[str, dict[str, dict[str, str]]] = {
    "generic": {name: {"algorithm": name} for name in ALGORITHMS},
    "hp5406zl": {"exact reroutes": {}, "forwarding = hop": {"forwarding": "hop"}},
}
PAPER_MEGABITS = 34.3
PAPER_SECONDS = 191
FALLBACK_MEGABITS = (25.0, 20.0, 15.0, 10.0, 7.5, 5.0, 2.5, 1.0)
TRIAL_SECONDS = 20
SETTLING_SECONDS = 3
CAUSES = {"reroute": "rerouting", "membership": "joins and leaves"}


def _get_receiver_hosts(lab: Lab) -> list[str]:
    return list(lab.ports)[-RECEIVER_COUNT:]


def find_max_rate() -> float:
    """Return the highest tested rate in Mbit/s that the sender sustains without loss over a static tree."""
    with Lab(TOPOLOGY, {"algorithm": "spt"}) as lab, tempfile.NamedTemporaryFile() as payload_file:
        payload_file.truncate(round(2 * TRIAL_SECONDS * PAPER_MEGABITS * 1e6 / 8))
        lab.start()
        for megabits in (PAPER_MEGABITS, *FALLBACK_MEGABITS):
            rate = video.compute_datagram_rate(megabits)
            sender = lab.start_sender("h1", GROUP, rate, Path(payload_file.name))
            receivers = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in _get_receiver_hosts(lab)]
            time.sleep(TRIAL_SECONDS)
            sent, lost = sender.stop(), sum(receiver.stop()["lost"] for receiver in receivers)
            rate_ratio = sent["sent"] / sent["seconds"] / rate
            print(f"{megabits:g} Mbit/s: sent at {rate_ratio:.0%} of that, {lost} datagrams lost", file=sys.stderr)
            if not lost and rate_ratio > 0.98:
                return megabits
    raise LabError(f"this machine does not carry {FALLBACK_MEGABITS[-1]:g} Mbit/s to {RECEIVER_COUNT} receivers")


def _count_entries(lab: Lab) -> Counter[str]:
    switches = lab.controller.get("topology")["switches"]
    return Counter({entry_type: sum(switch[entry_type] for switch in switches) for entry_type in ("flows", "groups")})


def _wait_for_stable_entries(lab: Lab) -> Counter[str]:
    """Return the entry counts without streams. After discovery, bypasses are still being installed and drained."""

    def get_counts_if_stable() -> Counter[str]:
        before = _count_entries(lab)
        time.sleep(SETTLING_SECONDS)
        return before if _count_entries(lab) == before else Counter()

    return wait_until(get_counts_if_stable, "the tables to settle")


def run_experiment(
    options: Mapping[str, str], use_hp_profile: bool, clip: Path, megabits: float, seconds: int
) -> dict[str, float]:
    with Lab(TOPOLOGY, {**options, **stepping.OPTIONS, "session_slots": seconds}) as lab:
        controller, hosts = (
            (lab.use_hp_profile() if use_hp_profile else lab).start().controller,
            _get_receiver_hosts(lab),
        )
        baseline = _wait_for_stable_entries(lab)
        receivers, initial_link_bytes, samples = ReceiverPool(lab, hosts[:1]), lab.count_link_bytes(), []
        rerouting_costs = []
        sender, start_time = (
            lab.start_sender("h1", GROUP, video.compute_datagram_rate(megabits), clip),
            time.monotonic(),
        )
        for second, host in enumerate(generate_schedule(hosts, seconds, seed=1), 1):
            receivers.toggle_membership(host)
            rerouting_costs.append(stepping.end_slot(lab, GROUP, receivers.active)["slots"][-1]["rerouting_cost"])
            time.sleep(max(0.0, start_time + second - time.monotonic()))
            samples.append(_count_entries(lab) - baseline)
        sent = sender.stop()
        # The paper's definition: only changes on the paths to members of both slots count.
        result = {"slots with rerouting": sum(map(bool, rerouting_costs)), "rerouting cost": sum(rerouting_costs)}
        for cause, label in CAUSES.items():
            updates = controller.get_metric("obsta_update_seconds_count", cause=cause)
            result[f"{label}: updates"] = round(updates)
            result[f"{label}: messages"] = round(controller.get_metric("obsta_openflow_messages_total", cause=cause))
            result[f"{label}: bytes"] = round(controller.get_metric("obsta_openflow_bytes_total", cause=cause))
            result[f"{label}: mean ms"] = (
                1e3 * controller.get_metric("obsta_update_seconds_sum", cause=cause) / (updates or 1)
            )
        result["MB carried on links"] = round((lab.count_link_bytes() - initial_link_bytes) / 1e6)
        result.update(
            {
                f"mean {entry_type}": sum(sample[entry_type] for sample in samples) / len(samples)
                for entry_type in baseline
            }
        )
        result.update({f"peak {entry_type}": max(sample[entry_type] for sample in samples) for entry_type in baseline})
        result["Mbit/s sent"] = sent["sent"] / sent["seconds"] / video.compute_datagram_rate(1)
        totals = sum(receivers.collect_totals().values(), Counter[str]())
        result.update({f"datagrams {name}": totals[name] for name in ("received", "lost", "duplicated")})
        result["frames dropped by the kernel"] = lab.count_overruns()
        result.update(
            {f"{hosts[0]}: decoded frames": totals["frames"], f"{hosts[0]}: decoder errors": totals["errors"]}
        )
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=PAPER_SECONDS, help="of video, for each algorithm")
    parser.add_argument("--megabits", type=float, help="default: the paper's, or the highest that the machine carries")
    parser.add_argument("--profile", choices=COLUMNS, default="generic", help="of every switch")
    arguments = parser.parse_args()
    if reason := find_missing_prerequisite("ffmpeg") or (arguments.seconds < 10 and "--seconds must be 10 or more"):
        raise LabError(reason)
    megabits, results = arguments.megabits or find_max_rate(), []
    with tempfile.TemporaryDirectory() as directory:
        clip = video.generate_clip(Path(directory, "video.ts"), arguments.seconds + 5, megabits)
        for name, options in COLUMNS[arguments.profile].items():
            print(f"streaming under {name} for {arguments.seconds} s", file=sys.stderr)
            results.append(run_experiment(options, arguments.profile == "hp5406zl", clip, megabits, arguments.seconds))
    print(f"{megabits:g} Mbit/s (the paper: {PAPER_MEGABITS}) for {arguments.seconds} s\n")
    print(
        format_table(
            ("", *COLUMNS[arguments.profile]), ((name, *(result[name] for result in results)) for name in results[0])
        )
    )


if __name__ == "__main__":
    run_script(main)
