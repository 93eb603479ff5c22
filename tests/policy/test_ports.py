"""What a port receives and may send, compared with its configuration."""

import pytest

from emulator import packets
from emulator.network import GROUP, SOURCE
from obsta_app.inputs.textfile import InputError

ENCODER, RECEIVER, GUEST = (1, 1), (2, 1), (3, 1)
CHANNEL_VLAN = "[obsta.port.1:1]\nnative_vlan = 10\n[obsta.port.2:1]\nnative_vlan = 20\nchannel_vlan = 10"


def list_router_events(rest):
    return [event["text"] for event in rest("GET /v1/events")["events"] if "multicast router" in event["text"]]


@pytest.mark.parametrize("option", ["allowed_groups = 239.2.0.0/16", "hosts_only = true"])
@pytest.mark.parametrize(
    "message", [packets.build_query("10.0.0.3"), packets.build_pim_hello("10.0.0.3")], ids=["query", "hello"]
)
def test_guest_spoofing_router_gets_no_streams_or_reports(start_network, option, message):
    network = start_network(f"[obsta.port.3:1]\n{option}").network.start_default_stream(RECEIVER)
    network.delivered.clear()
    network.send_frame(GUEST, message)
    network.run_for(3)
    assert network.count_deliveries() == {RECEIVER: 1}
    assert not [frame for end, frame in network.delivered if end == GUEST and packets.parse_report_records(frame)]


def test_new_router_port_logs_event_and_is_restricted_by_reload(start_network):
    rest = start_network()
    network = rest.network.start_default_stream()
    network.send_frame(GUEST, packets.build_query("10.0.0.3"))
    network.run_for(1)
    assert network.count_deliveries() == {GUEST: 1}
    assert list_router_events(rest) == [f"port {3:016x}:1 (eth1) has a multicast router for IPv4, VLAN none"]
    rest.reload("[obsta.port.3:1]\nallowed_groups = 239.2.0.0/16")
    assert network.count_deliveries() == {}


def test_closed_vlan_opens_with_option_suggested_by_finding(start_network):
    rest = start_network(CHANNEL_VLAN)
    network = rest.network
    network.start_stream(ENCODER, vlan=10)
    network.join_group(RECEIVER, GROUP)
    network.join_group(GUEST, GROUP, vlan=10)
    network.run_for(1)
    assert network.count_deliveries(SOURCE, GROUP, 10) == {RECEIVER: 1}
    (notice,) = rest.get_notices()
    assert notice.endswith(f"add `tagged_vlans = 10` to [obsta.port.{3:016x}:1]")
    rest.reload(f"{CHANNEL_VLAN}\n[obsta.port.{3:016x}:1]\ntagged_vlans = 10")
    assert (network.count_deliveries(SOURCE, GROUP, 10), rest.get_notices()) == ({RECEIVER: 1, GUEST: 1}, [])


def test_reload_closes_vlan_to_unlisted_ports(start_network):
    rest = start_network("[obsta.port.1:1]\ntagged_vlans = 10")
    network = rest.network
    network.start_stream(ENCODER, vlan=10)
    network.join_group(GUEST, GROUP, vlan=10)
    network.run_for(1)
    broadcast = packets.add_vlan_tag(packets.build_ethernet(packets.BROADCAST, packets.MAC), 10)
    assert GUEST in network.count_deliveries(SOURCE, GROUP, 10) and GUEST in network.count_copies(ENCODER, broadcast)
    rest.reload("[obsta.port.1:1]\ntagged_vlans = 10\n[obsta.port.2:1]\nnative_vlan = 10")
    assert (network.count_deliveries(SOURCE, GROUP, 10), network.count_copies(ENCODER, broadcast)) == (
        {},
        {RECEIVER: 1},
    )
    assert not network.count_copies(GUEST, broadcast)


def test_router_ports_entry_grants_its_vlan(start_network):
    network = start_network(f"router_ports = 3:1 vlan=10\n{CHANNEL_VLAN}").network
    network.start_stream(ENCODER, vlan=10)
    network.run_for(1)
    assert network.count_deliveries(SOURCE, GROUP, 10) == {GUEST: 1}


def test_channel_vlan_without_sender_port_is_rejected(start_network):
    with pytest.raises(InputError, match=r":3: no port may send into channel_vlan 10; add `tagged_vlans = 10`"):
        start_network("[obsta.port.2:1]\nchannel_vlan = 10")


def test_idle_vlans_expire_and_vlans_with_members_remain(start_network):
    network = start_network("max_vlans_per_port = 4").network
    for vlan in (10, 50):
        network.start_stream(ENCODER, vlan=vlan)
    network.join_group(GUEST, GROUP, vlan=10)
    for vlan in (11, 12, 13):
        network.send_frame(GUEST, packets.add_vlan_tag(packets.build_ethernet(packets.BROADCAST, packets.MAC), vlan))
    network.join_group(GUEST, GROUP, vlan=50)
    network.run_for(1)
    assert network.count_deliveries(SOURCE, GROUP, 50) == {}
    network.run_for(310)
    network.join_group(GUEST, GROUP, vlan=50)
    network.run_for(1)
    assert [network.count_deliveries(SOURCE, GROUP, vlan) for vlan in (10, 50)] == [{GUEST: 1}] * 2
