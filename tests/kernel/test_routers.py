"""FRR's pimd and igmpproxy. The Linux bridge is the reference: the fabric must pass each scenario that it passes."""

import subprocess

import pytest

from mininet_scripts.isolation import wait_until
from tests.integration.helpers import run_shell
from tests.kernel.conftest import ACCESS_HOST
from tests.kernel.helpers import (
    RATE,
    TIMEOUT_SECONDS,
    add_downstream_host,
    add_vlan,
    assert_stream_delivered,
    start_frr,
)

pytestmark = [pytest.mark.lab, pytest.mark.kernel]
SOURCE = "172.16.1.2"


@pytest.fixture(scope="session")
def frr(lab):
    """h1 and h4 are routers, each with an attached host. h1 is the rendezvous point, and also routes for VLAN 10."""
    for host, other, interfaces in (("h1", "h4", [add_vlan(lab, "h1", 10)]), ("h4", "h1", [])):
        add_downstream_host(lab, host, f"172.16.{host[1:]}.2/24")
        run_shell(
            lab,
            host,
            f"""ip route flush root 224.0.0.0/4; ip address add 172.16.{host[1:]}.1/24 dev back
            ip route add 172.16.{other[1:]}.0/24 via {lab.get_address(other)}""",
        )
        priority = 10 if host == "h1" else 1
        sections = (
            f"interface {name}\n ip pim\n ip pim drpriority {priority}\n ip igmp\n"
            for name in (f"{host}-eth0", "back", *interfaces)
        )
        start_frr(lab, host, "".join(sections) + "ip pim rp 10.0.0.1 239.0.0.0/8\n")
    add_vlan(lab, "h7", 10)
    return lab


@pytest.mark.parametrize(
    ("group", "source"),
    [("239.1.1.1", None), ("232.1.1.1", SOURCE), ("239.10.1.1", None), ("232.10.1.1", SOURCE)],
    ids=["ASM", "SSM", "ASM on a VLAN", "SSM on a VLAN"],
)
def test_stream_from_frr_is_delivered(frr, group, source):
    assert_stream_delivered(frr, "far1", "h7", group, source)


@pytest.mark.parametrize(
    ("group", "source"),
    [("239.1.2.1", None), ("232.1.2.1", "10.0.0.7"), ("239.10.2.1", None)],
    ids=["ASM", "SSM", "ASM on a VLAN"],
)
def test_stream_reaches_receiver_through_frr(frr, group, source):
    assert_stream_delivered(frr, "h7", "far1", group, source)


@pytest.mark.parametrize(("group", "source"), [("239.1.3.1", None), ("232.1.3.1", SOURCE)], ids=["ASM", "SSM"])
def test_stream_between_frr_routers_is_delivered(frr, group, source):
    assert_stream_delivered(frr, "far1", "far4", group, source)


def test_frr_streams_have_no_loss_during_controller_restart(frr):
    streams = [
        ("far1", "h7", "239.1.5.1", None),
        ("far1", "far4", "232.1.5.1", SOURCE),
        ("h7", "far1", "239.10.5.1", None),
    ]
    receivers = [frr.start_receiver(receiver, group, source) for _, receiver, group, source in streams]
    senders = [frr.start_sender(sender, group, RATE, ttl=8) for sender, _, group, _ in streams]
    for receiver in receivers:
        receiver.wait_for_datagrams(15, TIMEOUT_SECONDS)
    if frr.uses_obsta:
        frr.controller.stop()
        frr.controller.start()
        wait_until(lambda: "took over" in frr.controller.log, "the restart to be over", TIMEOUT_SECONDS)
    reports = [receiver.wait_for_datagrams(15, TIMEOUT_SECONDS).stop() for receiver in receivers]
    for sender in senders:
        sender.stop()
    assert {(report["lost"], report["duplicated"]) for report in reports} == {(0, 0)}, reports


def test_untagged_host_receives_tagged_frr_stream_and_reaches_only_its_vlan(frr):
    # The host sends its reports from its primary address.
    changes = "add 192.168.10.9/24", "del 10.0.0.9/8", "add 10.0.0.9/8"
    run_shell(frr, ACCESS_HOST, "\n".join(f"ip address {change} dev {ACCESS_HOST}-eth0" for change in changes))
    assert_stream_delivered(frr, "far1", ACCESS_HOST, "239.10.4.1")
    responders = run_shell(
        frr, ACCESS_HOST, "for to in 192.168.10.7 10.0.0.8; do ping -qc1 -w4 $to >&2 && echo $to; done; true"
    )
    assert responders.split() == ["192.168.10.7"]


def test_stream_from_igmpproxy_is_delivered(lab):
    sender_host, downstream = add_downstream_host(lab, "h2", "172.16.2.2/24"), add_vlan(lab, "h2", 20)
    run_shell(lab, "h2", "ip address add 172.16.2.1/24 dev back")
    (path := lab.directory / "igmpproxy.conf").write_text(
        f"phyint back upstream\nphyint {downstream} downstream\nphyint h2-eth0 disabled\n"
    )
    add_vlan(lab, "h7", 20)
    lab.spawn_process("h2", ["igmpproxy", "-n", path], stdout=subprocess.DEVNULL)
    assert_stream_delivered(lab, sender_host, "h7", "239.20.1.1")
