"""A channel with two encoders: receivers get one at a time, with the primary's source address."""

import itertools
import random

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.failover_switch import FailoverSwitch
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import PortConfig
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.site import Site
from tests.support.rest import RestClient

BACKUP_SOURCE, ASM_RECEIVER, SSM_RECEIVER = "10.0.0.2", (3, 1), (4, 1)
PRIMARY_ENCODER, BACKUP_ENCODER = 1, 2


class HeadEndNetwork(EmulatedNetwork):
    """Two encoders each send 20 datagrams per second with their ID. ``deliveries`` records them per receiver."""

    def __init__(self, switch_types=None, backup_port=(6, 1), addresses=(GROUP, SOURCE, BACKUP_SOURCE), **options):
        self.group, *self.sources = addresses
        self.ports, self.running_encoders = {PRIMARY_ENCODER: (1, 1), BACKUP_ENCODER: backup_port}, set()
        self.deliveries = {ASM_RECEIVER: [], SSM_RECEIVER: []}
        site = Site()
        site.channels.add_entry(ChannelEntry(0, "News", self.group, self.sources[0], rate=8, backup=self.sources[1]))
        super().__init__(RING, switch_types, site=site, **options)
        self.join_group(ASM_RECEIVER, self.group)
        self.join_group(SSM_RECEIVER, self.group, self.sources[0])

    def run_encoders(self, seconds, *encoders):
        for _ in range(round(20 * seconds)):
            for encoder in encoders:
                self.send_frame(
                    self.ports[encoder], packets.build_datagram(self.sources[encoder - 1], self.group, encoder)
                )
            self.run_for(0.05)
            for end, frame in self.delivered:
                if end in self.deliveries and packets.strip_vlan_tag(frame)[-16:-12] == b"\x13\x8c\x13\x8c":
                    self.deliveries[end].append((self.now, frame[-1], packets.get_source_address(frame)))
            self.delivered.clear()
        return self

    def get_encoder_history(self, receiver):
        """Return the sequence of encoders that ``receiver`` received, and the longest gap in seconds."""
        deliveries = self.deliveries[receiver]
        max_gap = max(new[0] - old[0] for old, new in zip(deliveries, [*deliveries[1:], (self.now,)]))
        return [new[1] for old, new in zip([(0, 0), *deliveries], deliveries) if old[1] != new[1]], max_gap

    def check_receivers(self, *encoders, max_gap=3):
        for receiver, deliveries in self.deliveries.items():
            assert self.get_encoder_history(receiver) == (list(encoders), pytest.approx(0, abs=max_gap))
            assert {source for *_, source in deliveries} == {self.sources[0]}


@pytest.mark.parametrize("backup_port", [(1, 2), (6, 1), (3, 2)])
@pytest.mark.parametrize(
    ("switch_type", "forwarding"), [(CachingSwitch, "branch"), (CachingSwitch, "hop"), (FailoverSwitch, "branch")]
)
def test_receivers_switch_over_within_3_s_and_revert_after_30_s(tmp_path, switch_type, forwarding, backup_port):
    network = HeadEndNetwork(dict.fromkeys(range(1, 7), switch_type), backup_port, forwarding=forwarding).run_encoders(
        4, PRIMARY_ENCODER, BACKUP_ENCODER
    )
    rest = RestClient(network, tmp_path / "state.json")
    get_details = lambda: [item["detail"] for item in rest("GET /v1/why/4/1/News")["findings"]]  # noqa: E731
    assert rest("GET /v1/health")["status"] == "ok" and get_details()[0].endswith("the first encoder is active")
    network.run_encoders(5, BACKUP_ENCODER)
    assert [finding["code"] for finding in rest("GET /v1/health")["findings"]] == ["backup_in_use"]
    assert [detail.endswith(f"the backup encoder {BACKUP_SOURCE} is active") for detail in get_details()] == [True]
    roles = {item["source"]: item["encoder"] for item in rest("GET /v1/channels")["channels"]}
    assert roles == {SOURCE: {"role": "first", "on_air": False}, BACKUP_SOURCE: {"role": "backup", "on_air": True}}
    assert network.compute_loads() == dict.fromkeys(network.get_stream(BACKUP_SOURCE).installed_tree.hops.values(), 8e6)
    network.run_encoders(29, PRIMARY_ENCODER, BACKUP_ENCODER).check_receivers(PRIMARY_ENCODER, BACKUP_ENCODER)
    network.run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER).check_receivers(
        PRIMARY_ENCODER, BACKUP_ENCODER, PRIMARY_ENCODER
    )
    assert rest("GET /v1/health")["findings"] == []
    network.check_invariants()


def test_switchover_to_late_starting_ipv6_backup():
    network = (
        HeadEndNetwork(addresses=("ff15::1", "fd00::1", "fd00::2")).run_encoders(4, PRIMARY_ENCODER).run_encoders(1)
    )
    network.run_encoders(4, BACKUP_ENCODER).check_receivers(PRIMARY_ENCODER, BACKUP_ENCODER, max_gap=1 + 3)


def test_primary_port_down_then_backup_failure_switches_over_twice():
    network = HeadEndNetwork().run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER)
    network.switches[1].set_port(1, False)
    network.run_encoders(3, BACKUP_ENCODER).check_receivers(PRIMARY_ENCODER, BACKUP_ENCODER, max_gap=0.5)
    network.switches[1].set_port(1, True)
    network.run_encoders(5, PRIMARY_ENCODER, BACKUP_ENCODER).run_encoders(7, PRIMARY_ENCODER).check_receivers(
        PRIMARY_ENCODER, BACKUP_ENCODER, PRIMARY_ENCODER
    )
    assert len(network.get_finding_resources("backup_stopped")) == 1


def test_flapping_primary_is_not_reactivated():
    network = HeadEndNetwork().run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER)
    for _ in range(3):
        network.run_encoders(3, BACKUP_ENCODER).run_encoders(15, PRIMARY_ENCODER, BACKUP_ENCODER)
    network.check_receivers(PRIMARY_ENCODER, BACKUP_ENCODER)


@pytest.mark.parametrize("late_switches", [(), (1,), (6,), (3, 4)])
@pytest.mark.parametrize("active_encoder", [PRIMARY_ENCODER, BACKUP_ENCODER])
def test_restart_keeps_active_encoder_without_gap(active_encoder, late_switches):
    network = (
        HeadEndNetwork()
        .run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER)
        .run_encoders(3, active_encoder, BACKUP_ENCODER)
        .run_encoders(2, PRIMARY_ENCODER, BACKUP_ENCODER)
    )
    for deliveries in network.deliveries.values():
        deliveries.clear()
    network.restart_controller(late_switches, as_standby=not late_switches)
    network.run_encoders(6, PRIMARY_ENCODER, BACKUP_ENCODER)
    for dpid in late_switches:
        network.connect_switch(dpid)
    network.run_encoders(20, PRIMARY_ENCODER, BACKUP_ENCODER).check_receivers(active_encoder, max_gap=0.06)


def test_switch_without_source_rewrite_serves_only_asm_receivers_and_is_reported(tmp_path):
    network = (
        HeadEndNetwork({3: Fake5406, 4: Fake5406})
        .run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER)
        .run_encoders(4, BACKUP_ENCODER)
    )
    assert (network.get_encoder_history(ASM_RECEIVER)[0], network.get_encoder_history(SSM_RECEIVER)[0]) == (
        [PRIMARY_ENCODER, BACKUP_ENCODER],
        [PRIMARY_ENCODER],
    )
    assert [resource[:2] for resource in network.get_finding_resources("viewer_unserved")] == [SSM_RECEIVER]
    (finding,) = RestClient(network, tmp_path / "state.json")("GET /v1/why/4/1/News")["findings"]
    assert "cannot rewrite the source address" in finding["detail"]


def test_switchover_works_on_access_ports_with_2000_other_streams():
    ports = {SwitchPort(*end): PortConfig(native_vlan=10) for end in ((1, 1), (6, 1), ASM_RECEIVER, SSM_RECEIVER)}
    switch_types = dict.fromkeys(range(1, 7), FailoverSwitch)
    network = HeadEndNetwork(
        switch_types, host_ports=range(1, 47), ports=ports, sender_timeout=600, link_capacity=10**4
    )
    for index in range(2000):
        network.send_frame((1, 2), packets.build_datagram(SOURCE, group := f"239.9.{index >> 8}.{index & 255}"))
        network.join_group((2, 2 + index % 40), group)
    network.run_encoders(4, PRIMARY_ENCODER, BACKUP_ENCODER).run_encoders(4, BACKUP_ENCODER).check_receivers(
        PRIMARY_ENCODER, BACKUP_ENCODER
    )


@pytest.mark.parametrize("seed", range(4))
def test_receiver_never_gets_both_encoders_under_random_failures(seed):
    rng = random.Random(seed)
    network = HeadEndNetwork(dict.fromkeys(range(1, 7), CachingSwitch), forwarding=rng.choice(["branch", "hop"]))
    for _ in range(25):
        network.run_encoders(
            rng.choice([0.3, 1.2, 1.5, 4]), *rng.sample([PRIMARY_ENCODER, BACKUP_ENCODER], rng.choice([1, 1, 2]))
        )
        if rng.random() < 0.2:
            network.restart_controller(as_standby=rng.random() < 0.5)
        if rng.random() < 0.3:
            network.set_weight(*rng.choice(RING), rng.choice([1, 9]))
    for receiver, deliveries in network.deliveries.items():
        assert len(network.get_encoder_history(receiver)[0]) > 2 and {source for *_, source in deliveries} == {SOURCE}
        assert all(new[0] - old[0] > 0.09 for old, new in itertools.pairwise(deliveries) if old[1] != new[1])
