"""Thousands of active streams in the lab, as background load for a measured stream."""

import time
from collections.abc import Sequence
from ipaddress import IPv4Address

from emulator import packets
from mininet_scripts.isolation import wait_until
from mininet_scripts.lab import Lab

FIRST_GROUP = IPv4Address("239.100.0.0")
# Open vSwitch evicts a cached flow after 10 idle seconds, so the interval must be shorter.
SEND_INTERVAL_SECONDS = 6
# No limit may reject the streams, and their members need not answer queries.
OPTIONS = {
    "max_groups_per_port": 20_000,
    "max_senders_per_port": 20_000,
    "igmp_rate": 100_000,
    "packet_in_rate": 100_000,
    "query_interval": 1000,
    "sender_timeout": 600,
}


def get_group_address(index: int) -> str:
    return str(FIRST_GROUP + index)


def start_streams(lab: Lab, stream_count: int, pairs: Sequence[tuple[str, str]]) -> int:
    """Divide ``stream_count`` evenly among the (sender, member) ``pairs``. Return the number of streams started."""
    streams_per_pair = stream_count // len(pairs)
    for pair_index, (sender, member) in enumerate(pairs):
        packet_socket = lab.open_packet_socket(member)
        for batch_start in range(pair_index * streams_per_pair, (pair_index + 1) * streams_per_pair, 100):
            indices = range(batch_start, min(batch_start + 100, (pair_index + 1) * streams_per_pair))
            packet_socket.send(
                packets.build_v3_report(*((packets.TO_EX, get_group_address(index)) for index in indices))
            )
            time.sleep(0.02)
        packet_socket.close()
        lab.start_multi_group_sender(
            sender,
            get_group_address(pair_index * streams_per_pair),
            streams_per_pair,
            streams_per_pair / SEND_INTERVAL_SECONDS,
        )
    return streams_per_pair * len(pairs)


def establish_streams(lab: Lab, stream_count: int, pairs: Sequence[tuple[str, str]]) -> None:
    """Start the streams, and wait until all are served."""
    initial_count = lab.controller.get("health")["trees"]
    started_count = start_streams(lab, stream_count, pairs)

    def are_all_served() -> bool:
        time.sleep(0.5)
        tree_count = lab.controller.get("health")["trees"] - initial_count
        return tree_count >= started_count and not lab.controller.get_metric("obsta_unserved_members")

    wait_until(are_all_served, "the background streams", 240)
