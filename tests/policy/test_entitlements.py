"""Ports with random entitlements send random frames. No port may receive or inject more than its section permits."""

import random
from typing import NamedTuple

import pytest

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.network import GROUP, LINE, SOURCE

HEAD_END = 1, 1
# GROUP is a channel whose source is SOURCE. A port with allowed_groups is limited to GUEST_GROUP.
GUEST_GROUP, OTHER_GROUP = "239.2.0.1", "239.3.0.1"
GROUPS = GROUP, GUEST_GROUP, OTHER_GROUP
HEAD_END_VLANS = None, 10, 20
ALL_VLANS = {*HEAD_END_VLANS, 30}
TAG_STACKS = (), (), (), (10,), (10,), (20,), (30,), (0,), (0, 10), (20, 10)
MARKER = b"trace"


class Section(NamedTuple):
    """The options of one port. The methods implement the documented policy independently of the controller."""

    native_vlan: int | None = None
    tagged_vlans: int | str | None = None
    channel_vlan: int | None = None
    allowed_groups: str | None = None
    hosts_only: bool | None = None

    def get_vlans(self, closed_vlans):
        if self.tagged_vlans == "all":
            return ALL_VLANS
        if self.native_vlan or self.tagged_vlans:
            return {self.native_vlan, self.tagged_vlans or self.native_vlan}
        return ALL_VLANS - closed_vlans

    def allows_group(self, group):
        return self.allowed_groups in (None, group)


VLAN_OPTIONS = (
    {},
    {},
    {"native_vlan": 10},
    {"native_vlan": 20, "channel_vlan": 10},
    {"native_vlan": 20, "tagged_vlans": 10},
    {"channel_vlan": 10},
    {"tagged_vlans": 20},
    {"tagged_vlans": "all"},
)


class Scenario:
    """A seeded network with random port sections, which checks every delivered frame against them."""

    def __init__(self, start_network, seed):
        self.rng = rng = random.Random(seed)
        hosts = [(dpid, port) for dpid in (1, 2, 3) for port in (1, 2)]
        # Switches other than Open vSwitch have no VLAN options, but must still enforce closed VLANs.
        plain_switches = {2: FakeSwitch} if seed % 3 == 0 else {}
        self.sections = {
            host: Section(
                **({} if host[0] in plain_switches else rng.choice(VLAN_OPTIONS)),
                allowed_groups=rng.choice([None, None, GUEST_GROUP]),
                hosts_only=rng.choice([None, None, True]),
            )
            for host in hosts
        }
        self.sections[HEAD_END] = Section(tagged_vlans="all")
        self.guests = [host for host in hosts if host != HEAD_END]
        sections = self.sections.values()
        self.closed_vlans = {vlan for item in sections for vlan in (item.native_vlan, item.channel_vlan)} - {None}
        lines = ["channels = tv.csv"]
        for (dpid, port), section in self.sections.items():
            lines.append(f"[obsta.port.{dpid}:{port}]")
            lines += (f"{name} = {value}" for name, value in section._asdict().items() if value)
        self.network = start_network("\n".join(lines), LINE, plain_switches, seed).network
        for dpid, switch in self.network.switches.items():
            # A switch that parses two tags cannot match the inner one, which matters only at a port of two VLANs.
            is_hybrid = any(
                item.native_vlan and item.tagged_vlans for end, item in self.sections.items() if end[0] == dpid
            )
            switch.vlan_limit = 1 if is_hybrid else rng.choice([1, 2])
        # Indexed by serial number: a frame's port and tags, and its source and group if it is IP multicast.
        self.origins = []
        self.reported = set()
        self.delivery_count = 0

    def send_frame(self, host, frame, tags=()):
        for vlan in reversed(tags):
            frame = packets.add_vlan_tag(frame, vlan)
        self.network.send_frame(host, packets.replace_source_mac(frame, get_mac(host)))

    def send_traced_frame(self, host, tags, destination, source=None, group=None):
        payload = MARKER + len(self.origins).to_bytes(4)
        self.origins.append((host, tags, source, group))
        if group:
            self.send_frame(host, packets.build_ipv4(source, group, 17, bytes(8) + payload, to=destination), tags)
        else:
            self.send_frame(host, packets.build_ethernet(destination, get_mac(host), 0x88B5, payload), tags)

    def send_streams(self):
        for vlan in HEAD_END_VLANS:
            for group in GROUPS:
                self.send_traced_frame(HEAD_END, (vlan,), None, SOURCE, group)

    def run_step(self):
        rng = self.rng
        host, tags, group = rng.choice(self.guests), rng.choice(TAG_STACKS), rng.choice(GROUPS)
        address = f"10.0.{host[0]}.{host[1]}"
        peer = rng.choice([other for other in self.sections if other != host])
        destinations = packets.BROADCAST, bytes.fromhex("011b19000000"), get_mac(peer), get_mac((9, 9))
        match rng.choice(["report", "report", "query", "hello", "datagram", "datagram", "frame", "talk", "restart"]):
            case "report":
                self.reported.add((host, group))
                self.send_frame(host, packets.build_v3_report((packets.TO_EX, group), source=address), tags)
            case "query":
                self.send_frame(host, packets.build_query(address), tags)
            case "hello":
                self.send_frame(host, packets.build_pim_hello(address), tags)
                self.send_frame(host, packets.build_pim_assert(address, SOURCE, group, 0, 0), tags)
            case "datagram":
                destination, source = rng.choice([None, None, *destinations]), rng.choice([address, SOURCE])
                for _ in range(3):
                    self.send_traced_frame(host, tags, destination, source, group)
                    self.network.run_until_idle()
            case "frame":
                self.send_traced_frame(host, tags, rng.choice(destinations))
            case "talk":
                for near, far in 2 * ((peer, host), (host, peer)):
                    self.send_traced_frame(near, tags[:1], get_mac(far))
                    self.network.run_until_idle()
                self.send_traced_frame(host, tags, get_mac(peer), address, group)
            case "restart" if rng.random() < 0.2:
                self.network.restart_controller()
        self.send_streams()
        self.network.run_for(0.2)

    def check_deliveries(self):
        for receiver, frame in self.network.delivered:
            if MARKER in frame:
                self.delivery_count += 1
                self.check_delivery(receiver, frame, *self.origins[int.from_bytes(frame.partition(MARKER)[2][:4])])
        self.network.delivered.clear()

    def check_delivery(self, receiver, frame, sender, tags, source, group):
        sender_section, receiver_section = self.sections[sender], self.sections[receiver]
        tag = packets.get_vlan(frame) or None
        if receiver_section.native_vlan and not receiver_section.tagged_vlans and tag == 10 and tags == (20, 10):
            tag, group = None, None  # To this port the inner tag is payload.
        vlans = {tag or receiver_section.native_vlan} & receiver_section.get_vlans(self.closed_vlans)
        if group and not tag and receiver_section.channel_vlan:
            vlans.add(receiver_section.channel_vlan)
        description = f"{sender} {sender_section} -> {receiver} {receiver_section}: ({source}, {group}), tag {tag}"
        assert vlans & sender_section.get_vlans(self.closed_vlans), description
        is_stacked = packets.strip_vlan_tag(frame)[12:14] == b"\x81\x00"
        if group and not is_stacked:  # The receiver does not parse a double-tagged frame as IP.
            assert sender_section.allows_group(group) and receiver_section.allows_group(group), description
            assert group != GROUP or (source == SOURCE and (sender == HEAD_END or tag == 30)), description
            assert not receiver_section.hosts_only or (receiver, group) in self.reported, description


def get_mac(host):
    return bytes([6, 0, 0, 0, *host])


@pytest.mark.parametrize("seed", range(24))
def test_no_port_exceeds_its_entitlements(start_network, seed):
    scenario = Scenario(start_network, seed)
    scenario.send_streams()
    scenario.network.run_for(0.2)
    for _ in range(60):
        scenario.run_step()
        scenario.check_deliveries()
    assert scenario.delivery_count > 20
    assert scenario.network.get_metric("exceptions_total") == 0
