"""Open vSwitch fails over without the controller. benchmarks/failover.py measures the gap."""

import re

import pytest

from benchmarks import background_streams, failover
from mininet_scripts.broadcasts import BroadcastCounter
from mininet_scripts.isolation import run_command, wait_until

pytestmark = pytest.mark.lab


@pytest.mark.parametrize(
    ("name", "fault", "tree_count"),
    [
        pytest.param("ring", "link down, controller frozen", 2000, marks=pytest.mark.slow),
        pytest.param("leaf-spine", "switch fails, controller frozen", 2000, marks=pytest.mark.field),
        pytest.param("mesh", "switch fails, controller frozen", 2000, marks=pytest.mark.slow),
        ("ring", "switch fails, controller frozen", 3),
        ("ring", "silent failure, BFD", 3),
    ],
)
def test_streams_fail_over_and_are_rerouted_without_loss(build_lab, name, fault, tree_count):
    scenario = failover.NETWORKS[name]
    # Probes would take minutes to detect the failure, so only the switch can cause the failover.
    lab = build_lab(scenario.topology, link_timeout=300, audit_interval=1, **background_streams.OPTIONS)
    members = failover.start_streams(lab.start(300 if "BFD" in fault else None), scenario, tree_count)
    result = failover.measure_failover(lab, scenario, members, fault, timeout=2)
    assert result.gap < 2, "the streams waited for the controller"
    assert result.duplicated == 0
    assert result.lost_later <= result.dropped_by_the_kernel, (
        "a datagram is lost that every switch on its path has read"
    )
    assert lab.controller.get_metric("obsta_table_repairs_total") == 0


@pytest.mark.slow
def test_cached_broadcast_flows_match_exact_source_mac(build_lab):
    """A masked source would overlap a bypass's exact flows, and Open vSwitch can leave one of the two stale."""
    lab = build_lab().start()
    broadcasts = BroadcastCounter(lab)
    wait_until(
        lambda: len(broadcasts.count_copies(max(0, broadcasts.send_broadcast("h1") - 1))) == 5,
        "a broadcast to reach all",
    )
    cached = [
        flow for flow in run_command("ovs-appctl", "dpctl/dump-flows").splitlines() if "dst=ff:ff:ff:ff:ff:ff" in flow
    ]
    sources = [re.search(r"eth\(src=([^,]+)", flow) for flow in cached if "eth_type(0x88b5)" in flow]
    assert sources and all(source and "/" not in source[1] for source in sources)
