import os
import signal
import socket
import subprocess
import sys

import pytest

from mininet_scripts.isolation import run_command, wait_until
from tests.integration.helpers import GROUP, assert_exactly_once, get_stream_flows, get_tree, get_tree_links, set_weight
from tests.openflow.certificates import create_certificate, format_tls_flags

pytestmark = pytest.mark.lab


def start_stream(lab, *hosts):
    lab.start_sender("h1", GROUP, rate=500)
    return [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in hosts]


@pytest.mark.parametrize("forwarding", ["branch", pytest.param("hop", marks=pytest.mark.slow)])
def test_kill_and_restart_cause_no_loss_or_duplication(build_lab, forwarding):
    lab = build_lab(forwarding=forwarding, query_response_interval=2).start()
    set_weight(lab, 2, 3, 9)
    *remaining, departing = start_stream(lab, "h3", "h5", "h2")
    edges = get_tree_links(lab)
    lab.controller.stop(signal.SIGKILL)
    departing.stop()
    lab.controller.start()
    wait_until(lambda: get_tree(lab)["state"] == "active", "the tree to be adopted")
    assert edges - {frozenset((1, 2))} <= get_tree_links(lab) <= edges
    assert lab.controller.get("links", 2, 3)["links"][0]["weight"] == 9
    wait_until(lambda: not get_stream_flows(lab, "s2"), "the rules of the host that left meanwhile to go")
    assert_exactly_once(*remaining, lab.start_receiver("h6", GROUP))


def test_stream_recovers_from_link_table_and_switch_failures(build_lab):
    lab = build_lab().start()
    rerouted, unaffected = start_stream(lab, "h3", "h6")
    lab.net.configLinkStatus("s2", "s3", "down")
    rerouted.wait_for_datagrams(200)
    assert frozenset((2, 3)) not in get_tree_links(lab)

    lab.run_ofctl("del-flows", "s4")
    rerouted.wait_for_datagrams(500)

    switch = lab.net["s4"]
    switch.build_batch = False
    switch.stop(deleteIntfs=False)
    wait_until(lambda: get_tree(lab)["unreachable"] == [f"{3:016x}"], "the member to show as unreachable")
    switch.start(lab.net.controllers)
    rerouted.wait_for_datagrams(500)
    assert rerouted.get_report()["duplicated"] == 0
    assert_exactly_once(unaffected)


def test_probes_detect_silent_link_failure(build_lab):
    lab = build_lab().start()
    (member,) = start_stream(lab, "h3")
    lab.drop_frames("s2", "s3", percent=100)
    wait_until(lambda: frozenset((2, 3)) not in get_tree_links(lab), "the tree to leave the dead link")
    assert member.wait_for_datagrams().get_report()["lost"] > 0


def test_disconnected_switch_keeps_forwarding(build_lab):
    lab = build_lab().start()
    members = start_stream(lab, "h2", "h3")
    run_command("ovs-vsctl", "set-controller", "s2", "tcp:127.0.0.1:1")
    wait_until(lambda: lab.controller.get("health")["switches"] == 5, "the disconnection")
    members.append(lab.start_receiver("h6", GROUP).wait_for_datagrams(2500))
    assert lab.controller.get("health")["links"] == 6
    run_command("ovs-vsctl", "set-controller", "s2", "tcp:127.0.0.1:6653")
    lab.wait_until_discovered()
    assert_exactly_once(*members)


def test_full_table_is_reported_and_avoided(build_lab):
    lab = build_lab().start()
    limit = f"flow_limit={lab.run_ofctl('dump-flows', 's2').count('cookie=')}"
    run_command("ovs-vsctl", "--id=@t", "create", "Flow_Table", limit, "--", "set", "Bridge", "s2", "flow_tables=0=@t")
    (member,) = start_stream(lab, "h3")
    assert frozenset((1, 2)) not in get_tree_links(lab)
    rejections = wait_until(lambda: get_tree(lab)["refusals"], "the rejection to be reported")
    assert rejections == [{"switch": f"{2:016x}", "reason": "OFPFMFC_TABLE_FULL"}]
    assert "OFPFMFC_TABLE_FULL" in lab.controller.log
    assert_exactly_once(member.wait_for_datagrams(1000))


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_inbound_and_outbound_tls_connections_succeed(build_lab, framework):
    lab = build_lab()
    controller, switch = (create_certificate(lab.directory, name) for name in ("controller", "switch"))
    run_command("ovs-vsctl", "set-ssl", *switch, controller.certificate)
    flags = *format_tls_flags(controller, switch), "--ofp-switch-address-list", "127.0.0.1:6700"
    lab.controller.command = (*lab.controller.command, *flags)
    lab.controller.environment["OBSTA_FRAMEWORK"] = framework
    lab.net.controllers[0].protocol = "ssl"
    lab.controller.start()
    lab.net.start()
    run_command("ovs-vsctl", "set-controller", "s1", "pssl:6700:127.0.0.1")
    lab.wait_until_discovered()
    assert_exactly_once(*start_stream(lab, "h4"))
    assert "ssl:127.0.0.1" in run_command("ovs-vsctl", "get-controller", "s6")


def test_coexists_with_ofctl_rest_and_preserves_foreign_rules(build_lab):
    lab = build_lab(unicast="false", audit_interval=0.5)
    lab.controller.command = (*lab.controller.command, "ryu.app.ofctl_rest")
    lab.start()
    lab.run_ofctl("add-group", "s1", "group_id=7,type=all,bucket=output:1")
    lab.run_ofctl("add-flow", "s1", "cookie=0x42,priority=5,arp,actions=group:7")
    assert_exactly_once(*(member.wait_for_datagrams(1000) for member in start_stream(lab, "h3", "h5")))
    assert '"cookie": 66' in lab.controller.api.fetch_text("GET", "/stats/flow/1")
    assert "group_id=7," in lab.run_ofctl("dump-groups", "s1")
    assert lab.controller.get_metric("obsta_table_repairs_total") == 0


def test_sigint_removes_processes_files_and_interfaces(build_lab, tmp_path):
    interfaces = socket.if_nameindex()
    command = ["env", f"TMPDIR={tmp_path}", sys.executable, "-m", "mininet_scripts.demo", "ring"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        assert any("tree: +" in line for line in demo.stdout)
        with open(f"/proc/{demo.pid}/task/{demo.pid}/children") as listing:
            children = listing.read().split()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 130
    assert len(children) > 12
    assert [pid for pid in children if os.path.exists(f"/proc/{pid}")] == []
    assert (list(tmp_path.iterdir()), socket.if_nameindex()) == ([], interfaces)
