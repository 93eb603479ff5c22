"""Flow entries under branch forwarding and hop by hop: 500 groups of 8 members from 10 sources on TataNld.

The entire controller runs against fake switches, and members join one at a time. The installed entries are then
counted, including tunnels.
"""

import argparse
import random
from collections import Counter

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.network import EmulatedNetwork
from obsta_app.cli.output import format_table
from obsta_app.config import Config
from obsta_app.config.reader import read_site
from obsta_app.networks.topology import load_topology
from obsta_app.switches.rules import FlowType

GROUP_COUNT = 500
MEMBER_COUNT = 8
SOURCE_COUNT = 10
STREAM_FLOW_TYPES = FlowType.ROOT, FlowType.TREE, FlowType.TUNNEL


def build_streaming_network(name: str, forwarding: str, switch_class: type = FakeSwitch) -> EmulatedNetwork:
    """Return topology ``name`` as an emulated network of ``switch_class`` in which all members have joined."""
    topology, rng = load_topology(name), random.Random(1)
    dpids = topology.get_datapath_ids()
    links = [(dpids[a], dpids[b]) for a, b in topology.graph.edges]
    site = read_site(Config(topology=name))
    network = EmulatedNetwork(
        links,
        dict.fromkeys(dpids.values(), switch_class),
        site=site,
        forwarding=forwarding,
        sender_timeout=3600,
        audit_interval=3600,
    )
    switches = sorted(network.switches)
    sources, members_by_stream = rng.sample(switches, SOURCE_COUNT), {}
    for index in range(GROUP_COUNT):
        stream_key = f"10.0.0.{index % SOURCE_COUNT + 1}", f"239.1.{index >> 8}.{index & 255}"
        network.send_frame((sources[index % SOURCE_COUNT], 1), packets.build_datagram(*stream_key))
        members_by_stream[sources[index % SOURCE_COUNT], stream_key] = [
            (dpid, 2) for dpid in rng.sample(switches, MEMBER_COUNT)
        ]
    for member_index in range(MEMBER_COUNT):
        for (_, (_, group)), members in members_by_stream.items():
            network.join_group(members[member_index], group)
        network.run_for(1)
    network.run_for(5)
    for (root, stream_key), members in members_by_stream.items():
        assert network.count_copies((root, 1), packets.build_datagram(*stream_key)) == Counter(members)
    return network


def count_flows_by_type(network: EmulatedNetwork) -> list[Counter[int]]:
    return [Counter(flow.cookie & 0xFF for flow in switch.flows.values()) for switch in network.switches.values()]


def count_entries(name: str, forwarding: str) -> tuple[int, int, int, int]:
    """Return the numbers of stream flows, tunnel flows, flows on the fullest switch, and groups."""
    network = build_streaming_network(name, forwarding)
    counts = count_flows_by_type(network)
    flows = [sum(count[flow_type] for flow_type in STREAM_FLOW_TYPES) for count in counts]
    groups = sum(len(switch.stream_groups) for switch in network.switches.values())
    return sum(flows), sum(count[FlowType.TUNNEL] for count in counts), max(flows), groups


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology", nargs="?", default="TataNld")
    name = parser.parse_args().topology
    results = {forwarding: count_entries(name, forwarding) for forwarding in ("hop", "branch")}
    rows = [(mode, counts[0], f"{counts[0] / results['hop'][0]:.3f}", *counts[1:]) for mode, counts in results.items()]
    print(format_table(("forwarding", "flows", "of hop", "tunnel flows", "fullest switch", "groups"), rows))


if __name__ == "__main__":
    main()
