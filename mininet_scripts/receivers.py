"""Video receivers that join and leave on a seeded schedule, and their statistics."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from mininet_scripts import video
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Receiver

GROUP = "239.1.1.1"


def generate_schedule(hosts: Sequence[str], event_count: int, seed: int) -> list[str]:
    """Return the host that joins or leaves at each step. All join first; then about two thirds are members."""
    rng = random.Random(seed)
    order = rng.sample(list(hosts), len(hosts))
    members = set(order)
    while len(order) < event_count:
        non_members = sorted(set(hosts) - members)
        is_join = not members or rng.random() < 1.5 * len(non_members) / len(hosts)
        order.append(rng.choice(non_members if is_join else sorted(members)))
        members ^= {order[-1]}
    return order[:event_count]


class ReceiverPool:
    """Starts and stops receivers of ``GROUP``, and records the video on ``recorded_hosts``."""

    def __init__(self, lab: Lab, recorded_hosts: Sequence[str]) -> None:
        self._lab, self._recorded_hosts = lab, recorded_hosts
        self.active: dict[str, Receiver] = {}
        self.totals: dict[str, Counter[str]] = defaultdict(Counter)
        self._recordings: list[tuple[str, Path]] = []

    def toggle_membership(self, host: str) -> None:
        if host in self.active:
            report = self.active.pop(host).stop()
            self.totals[host].update({name: report[name] for name in ("received", "lost", "duplicated")}, visits=1)
            return
        path = self._lab.directory / f"{len(self._recordings)}.ts" if host in self._recorded_hosts else None
        if path:
            self._recordings.append((host, path))
        self.active[host] = self._lab.start_receiver(host, GROUP, record=path)

    def collect_totals(self) -> dict[str, Counter[str]]:
        """Stop all receivers, decode the recordings, and return the counters by host."""
        for host in list(self.active):
            self.toggle_membership(host)
        for host, path in self._recordings:
            self.totals[host].update(video.decode_recording(path)._asdict())
        return self.totals
