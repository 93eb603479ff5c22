"""Networks whose links have bypasses."""

import itertools
import random

import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.network import EmulatedNetwork, generate_random_links
from tests.support.capacity import make_groups

MODES = pytest.mark.parametrize("forwarding", ["branch", "hop"])


def build_protected_network(links, switch_types=(), **options):
    return EmulatedNetwork(
        links, {**dict.fromkeys(itertools.chain(*links), FailoverSwitch), **dict(switch_types)}, **options
    )


def set_links_unreported(network, ends, up):
    """Set the links at ``ends`` to ``up`` in the switches, without notifying the controller."""
    for end in ends:
        network.set_cable(end, up, silently=True)
        for dpid, port in (end, network.cables[end]):
            network.switches[dpid].ports[port] = up


def build_random_streams(seed, forwarding):
    """Return a converged random network with four streams."""
    rng = random.Random(seed)
    switch_count = rng.randint(4, 10)
    network = build_protected_network(
        generate_random_links(rng, switch_count, rng.randint(1, switch_count)), seed=seed, forwarding=forwarding
    )
    for group in make_groups(4):
        network.start_stream(rng.choice(network.hosts), group=group)
        for host in rng.sample(network.hosts, 5):
            network.join_group(host, group)
    network.run_for(15)
    network.check_invariants()
    return network
