from collections import Counter

from emulator.network import GROUP, EmulatedNetwork
from obsta_app.forwarding import labels

LONG_LINE = [(dpid, dpid + 1) for dpid in range(1, 7)]


def count_tunnel_flows(network):
    return sum(flow.cookie & 0xFF == 4 for switch in network.switches.values() for flow in switch.flows.values())


def add_stream(network, sender, member, group):
    network.start_stream((sender, 1), group=group)
    network.join_group((member, 2), group)
    network.run_for(2)


def test_segment_shares_longer_tunnel_and_outlives_its_stream():
    network = EmulatedNetwork(LONG_LINE).start_default_stream((7, 1))
    add_stream(network, 2, 5, "239.2.2.2")
    network.check_invariants()
    assert count_tunnel_flows(network) == 5
    network.leave_group((7, 1), GROUP)
    network.run_for(5)
    network.check_invariants()
    assert count_tunnel_flows(network) == 2


def test_tunnels_on_ring_form_no_loop():
    network = EmulatedNetwork([*LONG_LINE, (7, 1)])
    for root in range(1, 8):  # Each path spans three links clockwise, and overlaps the previous one.
        add_stream(network, root, (root + 2) % 7 + 1, f"239.2.2.{root}")
    network.check_invariants()
    assert count_tunnel_flows(network) < 7 * 2
    for dpid, switch in network.switches.items():
        for flow in (flow for flow in switch.flows.values() if flow.cookie & 0xFF == 4):
            (_, _, port), (_, _, label) = flow.match
            # Tracing fails on a loop. No stream entry matches a non-IP frame.
            assert network.count_copies((dpid, port), label.to_bytes(6, "big") + bytes(8)) == Counter()


def test_path_without_tunnel_has_entry_in_every_switch(monkeypatch):
    monkeypatch.setattr(labels, "_TUNNEL_COUNT", 1)
    network = EmulatedNetwork([(1, 2), (2, 3), (2, 4)]).start_default_stream((3, 1))
    add_stream(network, 1, 4, "239.2.2.2")
    network.run_for(2)
    changes = network.count_rule_changes()
    network.run_for(10)
    assert (count_tunnel_flows(network), network.count_rule_changes()) == (1, changes)
    assert all(
        network.count_deliveries(*stream_key) == network.get_expected_receivers(*stream_key)
        for stream_key in network.active_senders
    )


def test_tag_exhaustion_allocates_another_tunnel(monkeypatch):
    monkeypatch.setattr(labels, "_MAX_TAGS_IN_USE", 3)
    network = EmulatedNetwork(LONG_LINE[:2])
    for index in range(7):
        add_stream(network, 1, 3, f"239.2.2.{index}")
    network.check_invariants()
    assert count_tunnel_flows(network) == 3
