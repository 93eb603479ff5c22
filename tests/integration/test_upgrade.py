"""Upgrades from the latest release in the git history to the current code, while streams are active."""

import json
import re
import signal
import subprocess

import pytest

from benchmarks import background_streams
from mininet_scripts.etcd import EtcdServer
from mininet_scripts.isolation import wait_until
from mininet_scripts.release import get_release_environment
from tests.integration.helpers import (
    GROUP,
    assert_exactly_once,
    get_stream_flows,
    get_tree,
    get_tree_links,
    run_shell,
    set_weight,
)

pytestmark = [pytest.mark.lab, pytest.mark.package]


@pytest.mark.parametrize(("forwarding", "background_count"), [("hop", 0), ("branch", 2000)])
def test_upgrade_loses_no_datagram_or_state(build_lab, forwarding, background_count):
    lab = build_lab(forwarding=forwarding, query_response_interval=2, **background_streams.OPTIONS)
    controller, current_environment = lab.controller, dict(lab.controller.environment)
    controller.environment.update(get_release_environment())
    lab.start()
    set_weight(lab, 1, 6, 1.5)
    controller.api.request_json("PATCH", "config", body={"alpha": 0.5})
    controller.api.request_json("PUT", "members", 6, 1, GROUP)
    controller.api.request_json("PUT", "senders", 1, 1, GROUP, "10.0.0.1")
    if background_count:
        background_streams.establish_streams(lab, background_count, [("h2", "h4")])
    lab.start_sender("h1", GROUP, rate=500)
    members = [lab.start_receiver(host, GROUP).wait_for_datagrams(1000) for host in ("h3", "h6")]
    assert any("priority=40150" in flow for flow in get_stream_flows(lab, "s2")) == (forwarding == "branch")
    state_file = lab.directory / "obsta" / "state.json"
    saved, edges = json.loads(state_file.read_text()), get_tree_links(lab)

    run_shell(lab, "h2", f"ping -c 2 -i 0.3 -w 10 {lab.get_address('h5')}")
    ping = lab.spawn_process("h2", ["ping", "-i", 0.05, "-w", 300, lab.get_address("h5")], stdout=subprocess.PIPE)
    old_changes = {event["text"] for event in controller.get("events", kind="change")["events"]}
    controller.stop()
    controller.environment = current_environment
    controller.start()
    assert set() < old_changes <= {event["text"] for event in controller.get("events", kind="change")["events"]}
    wait_until(lambda: get_tree(lab)["state"] == "active", "the tree to be adopted")
    wait_until(lambda: controller.get("health")["trees"] == background_count + 1, "the other trees")
    wait_until(lambda: not controller.get_metric("obsta_unserved_members"), "the other members")
    assert (get_tree_links(lab), json.loads(state_file.read_text())) == (edges, saved)
    assert (controller.get("config")["alpha"], controller.get("links", 1, 6)["links"][0]["weight"]) == (0.5, 1.5)
    assert [sender["static"] for sender in controller.api.list_items("senders", group=GROUP)] == [True]
    assert any(member["static"] for member in controller.api.list_items("memberships", switch=6))

    # On a transit switch of one of the release's tunnels.
    members.append(lab.start_receiver("h2", GROUP).wait_for_datagrams())
    wait_until(lambda: "took over" in controller.log, "the release's unclaimed rules to go")
    assert_exactly_once(*members)
    ping.send_signal(signal.SIGINT)
    reply_sequences = sorted(map(int, re.findall(r"bytes from .* icmp_seq=(\d+)", ping.communicate()[0])))
    assert reply_sequences == list(range(1, max(100, len(reply_sequences)) + 1)), "unicast was lost or duplicated"
    if forwarding == "branch":
        set_weight(lab, 1, 2, 100)
        wait_until(lambda: frozenset((1, 2)) not in get_tree_links(lab), "the tree to leave the release's rules")
        assert_exactly_once(*(member.wait_for_datagrams(1000) for member in members))


def test_rolling_cluster_upgrade_loses_no_datagram_or_state(build_lab, needs_etcd):
    lab = build_lab()
    with EtcdServer(lab.directory) as etcd:
        lab.controller.options["cluster"] = etcd.url
        controllers = lab.controller, lab.add_controller(1)
        for controller in controllers:
            controller.environment.update(get_release_environment())
        lab.start().start_sender("h1", GROUP, rate=500)
        controllers[1].start()
        set_weight(lab, 3, 4, 7)
        members = [lab.start_receiver(host, GROUP).wait_for_datagrams(1000) for host in ("h3", "h5")]
        for leader, other in (controllers, controllers[::-1]):
            leader.stop()
            wait_until(lambda other=other: other.get("health")["role"] == "leader", "the hand-over")
            del leader.environment["PYTHONPATH"]
            leader.start()
            members[0].wait_for_datagrams(1000)
        assert lab.controller.get("links", 3, 4)["links"][0]["weight"] == 7
        assert_exactly_once(*members, lab.start_receiver("h6", GROUP))
        wait_until(lambda: lab.controller.get("health")["status"] == "ok", "health status ok")
