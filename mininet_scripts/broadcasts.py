"""Loop detection: lab hosts send numbered broadcasts, and count the copies that they receive."""

import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from mininet_scripts.lab import Lab

# IEEE 802's first ethertype for local experiments.
_ETHERTYPE = 0x88B5


class BroadcastCounter:
    """Sends and counts broadcasts on ``hosts``, by default all hosts of ``lab``."""

    def __init__(self, lab: Lab, hosts: Iterable[str] = ()) -> None:
        self._sockets = {host: lab.open_packet_socket(host, _ETHERTYPE) for host in hosts or lab.ports}
        self._copy_counts: dict[int, Counter[str]] = {}

    def send_broadcast(self, host: str) -> int:
        """Send a broadcast from ``host``, and return its sequence number."""
        sequence, packet_socket = len(self._copy_counts), self._sockets[host]
        self._copy_counts[sequence] = Counter()
        header = b"\xff" * 6 + packet_socket.getsockname()[4] + _ETHERTYPE.to_bytes(2, "big")
        packet_socket.send(header + sequence.to_bytes(46, "little"))
        return sequence

    def count_copies(self, sequence: int) -> Counter[str]:
        """Return the number of copies of broadcast ``sequence`` that each host has received so far."""
        for host, packet_socket in self._sockets.items():
            with suppress(BlockingIOError):
                for _ in range(10_000):
                    frame = packet_socket.recv(2048, socket.MSG_DONTWAIT)
                    self._copy_counts[int.from_bytes(frame[14:22], "little")][host] += 1
        return self._copy_counts[sequence]

    def get_max_copies(self, since: int = 0) -> int:
        """Return the maximum copy count of any host for the broadcasts from sequence number ``since`` on."""
        self.count_copies(0)
        return max(
            (max(self._copy_counts[sequence].values(), default=0) for sequence in range(since, len(self._copy_counts))),
            default=0,
        )
