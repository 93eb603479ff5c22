"""Networks whose switches have backup nodes."""

from emulator import packets
from emulator.network import SOURCE

# Streams from switch 1 to 3 cross switch 2. The only alternative path is longer, so no tree prefers it.
DETOUR = [(1, 2), (2, 3), (1, 4), (4, 5), (5, 3)]


def get_surviving_groups(network, switch, group_addresses, receiver=(3, 1)):
    """Return the groups that reach ``receiver`` while ``switch`` is down, before the controller reacts."""
    with network.simulate_switch_failure(switch):
        return [
            group
            for group in group_addresses
            if network.count_copies((1, 1), packets.build_datagram(SOURCE, group))[receiver] == 1
        ]
