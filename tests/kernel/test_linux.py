"""The Linux kernel's Open vSwitch datapath, bonding and snooping bridge."""

import time

import pytest

from mininet_scripts.isolation import run_command, wait_until
from tests.integration.helpers import add_veth_pair, get_tree_links, run_shell, set_weight
from tests.kernel.helpers import RATE, TIMEOUT_SECONDS, add_downstream_host, assert_stream_delivered

pytestmark = [pytest.mark.lab, pytest.mark.kernel]
obsta_only = pytest.mark.parametrize("lab", ["obsta"], indirect=True)


@obsta_only
def test_kernel_datapath_reroutes_without_loss(lab):
    assert "system@" in run_command("ovs-appctl", "dpif/show")
    group = "239.3.1.1"
    sender, receiver = lab.start_sender("h3", group, 2 * RATE), lab.start_receiver("h8", group)
    before = receiver.wait_for_datagrams(20, TIMEOUT_SECONDS).get_report()
    for direct in (False, True) * 2:
        set_weight(lab, 1, 3, 1 if direct else 50)
        set_weight(lab, 1, 2, 50 if direct else 1)
        wait_until(
            lambda direct=direct: ({1, 3} in get_tree_links(lab, group)) == direct, "the reroute", TIMEOUT_SECONDS
        )
        receiver.wait_for_datagrams(20, TIMEOUT_SECONDS)
    after = receiver.stop()
    sender.stop()
    assert (after["lost"], after["duplicated"]) == (before["lost"], 0)
    assert lab.controller.get_metric("obsta_table_repairs_total") == 0


def test_bonded_receiver_keeps_stream_after_failover(lab):
    add_veth_pair(lab, "h6", "s3" if lab.uses_obsta else None, "spare")
    if not lab.uses_obsta:
        run_command("ip", "link", "set", "sspare", "master", "lan0")
    run_shell(
        lab,
        "h6",
        """ip link add bond type bond mode active-backup miimon 100 primary h6-eth0
        ip address flush dev h6-eth0; ip link set h6-eth0 down
        ip link set h6-eth0 master bond; ip link set spare master bond; ip link set bond up
        ip address add 10.0.0.6/8 dev bond; ip route add 224.0.0.0/4 dev bond""",
    )
    sender, receiver = lab.start_sender("h3", "239.3.2.1", RATE), lab.start_receiver("h6", "239.3.2.1")
    for state in ("up", "down", "up"):
        lab.set_port_state(state, "s2-eth3")
        time.sleep(1)
        receiver.wait_for_datagrams(15, 30)
    receiver.stop()
    sender.stop()


def test_multicast_and_neighbour_discovery_work_through_querying_bridge(lab):
    downstream_host = add_downstream_host(lab, "h5", "10.0.0.55/8")
    run_shell(
        lab,
        "h5",
        """ip link add lan up type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2 \
            mcast_query_response_interval 100
        ip address flush dev h5-eth0; ip link set h5-eth0 master lan; ip link set back master lan""",
    )
    run_shell(lab, downstream_host, "ip address add fd00::55/64 dev eth0 nodad")
    address = lab.assign_ipv6_address("h3")
    time.sleep(3)
    run_shell(lab, "h5", "ip link set lan type bridge mcast_querier 1")
    time.sleep(3)  # By now the bridge has stopped flooding unregistered groups.
    assert_stream_delivered(lab, "h3", downstream_host, "239.3.3.1")
    assert_stream_delivered(lab, downstream_host, "h3", "239.3.3.2")
    run_shell(lab, downstream_host, f"ping -c1 -w20 {address}")
