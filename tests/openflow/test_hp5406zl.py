"""An emulated HP 5406zl, modelled on its documentation, connected to a real controller process over TCP."""

from collections import Counter

import pytest

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, RING, SOURCE
from emulator.tcp_network import TcpNetwork


class Aggregate5406(Fake5406):
    """An HP 5406zl in aggregation mode that carries VLAN 10."""

    vlan = 10


@pytest.mark.parametrize("setup", ["default", "groups", "aggregate", "mixed"])
def test_hp_switch_receives_only_supported_rules_and_forwards(process, setup):
    settings = {"groups": {"replication": "group"}, "aggregate": {"vlan": 10}}.get(setup, {})
    process.options, process.sections = {"fast_leave": "true"}, {f"obsta.switch.{n}": settings for n in range(1, 7)}
    switch_types = dict.fromkeys(range(1, 7), Aggregate5406 if setup == "aggregate" else Fake5406)
    switch_types.update({1: FakeSwitch, 4: FakeSwitch} if setup == "mixed" else {})
    process.start()
    with TcpNetwork(process.openflow_port, RING, switch_types=switch_types, host_ports=range(1, 11)) as network:
        network.wait_until_discovered(process)
        datagram, members = packets.build_datagram(SOURCE, GROUP), set()
        network.send_frame((2, 1), datagram)
        # More ports than a group has buckets, then fewer, then none.
        for changes in (
            [(3, 1), (5, 2)],
            [(3, port) for port in range(2, 11)],
            [(3, 1), (3, 2), (3, 3), (2, 2)],
            members,
        ):
            for host in list(changes):
                (network.leave_group if host in members else network.join_group)(host, GROUP)
                members.symmetric_difference_update({host})
            network.run_until(lambda: network.count_copies((2, 1), datagram) == Counter(members), "the right copies")
            if len(members) == 9:
                network.run_until(
                    lambda: bool(network.switches[3].stream_groups) == (setup == "groups"), "the replication"
                )
                network.delivered.clear()
                network.send_frame((2, 1), datagram)
                network.run_until(lambda: not network.in_flight, "the datagram")
                # A slot may have rerouted the stream by now, which writes a version tag into the source MAC.
                arrived = (
                    host for host, frame in network.delivered if frame[:6] + datagram[6:12] + frame[12:] == datagram
                )
                assert Counter(arrived) == Counter(members)

        a, b = b"\x06\0\0\0\0\x0a", b"\x06\0\0\0\0\x0b"
        network.send_frame((2, 1), broadcast := packets.build_ethernet(packets.BROADCAST, a))
        network.run_until(lambda: ((5, 1), broadcast) in network.delivered, "a broadcast")
        network.send_frame((5, 1), packets.build_ethernet(a, b))
        network.run_until(
            lambda: network.count_copies((5, 1), packets.build_ethernet(a, b)) == {(2, 1): 1}, "unicast flows"
        )
        profiles = [switch["profile"]["name"] for switch in process.api.list_items("switches")]
        assert profiles == ["generic" if kind is FakeSwitch else "hp5406zl" for kind in switch_types.values()]
        assert [(s.violations, s.rejections) for s in network.switches.values()] == [([], [])] * 6
        assert (network.disconnected, process.get_metric("obsta_openflow_errors_total")) == ([], 0)
