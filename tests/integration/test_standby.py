"""Two controllers, a real etcd and Open vSwitch."""

import re
import shutil
import signal
import socket
import struct
from contextlib import ExitStack

import pytest

from benchmarks import background_streams
from mininet_scripts.etcd import EtcdServer
from mininet_scripts.isolation import wait_until
from obsta_app.cli.client import Client, ControllerError
from tests.integration.helpers import GROUP, assert_exactly_once, get_tree_links, set_weight

pytestmark = pytest.mark.lab


@pytest.fixture
def build_cluster(build_lab, needs_etcd):
    """A factory that returns a lab whose controller is the leader, a standby, etcd, and two active receivers."""
    with ExitStack() as stack:

        def create_cluster(framework="ryu", **options):
            lab = build_lab(**options)
            etcd = stack.enter_context(EtcdServer(lab.directory))
            lab.controller.options["cluster"] = etcd.url
            standby = lab.add_controller(1)
            for controller in (lab.controller, standby):
                controller.environment["OBSTA_FRAMEWORK"] = framework
            stack.callback(lambda: print(standby.log))
            lab.start()
            standby.start()
            lab.start_sender("h1", GROUP, rate=500)
            members = [lab.start_receiver(host, GROUP).wait_for_datagrams(1000) for host in ("h3", "h5")]
            return lab, standby, etcd, members

        yield create_cluster


def get_role(controller):
    return controller.get("health")["role"]


@pytest.mark.parametrize(
    ("framework", "forwarding", "background_count"),
    [("ryu", "branch", 1000), ("os-ken", "branch", 0), pytest.param("ryu", "hop", 0, marks=pytest.mark.slow)],
)
def test_killed_leader_loses_no_datagram_or_write(build_cluster, framework, forwarding, background_count):
    lab, standby, _, members = build_cluster(framework, forwarding=forwarding, **background_streams.OPTIONS)
    if background_count:
        background_streams.establish_streams(lab, background_count, [("h2", "h4")])
    assert (get_role(lab.controller), get_role(standby)) == ("leader", "standby")
    # No host reports on that port, and the standby redirects.
    Client(standby.api.url).request_json("PUT", "members", 2, 1, GROUP)
    wait_until(lambda: lab.controller.get("why", 2, 1, GROUP)["receiving"], "the static member")
    lab.controller.api.request_json("PUT", "links", 3, 4, body={"weight": 7})
    lab.controller.stop(signal.SIGKILL)
    new_receiver = lab.start_receiver("h6", GROUP)
    # Shorter than the 15 s timeout of a restarted controller for unclassified ports.
    new_receiver.wait_for_datagrams(1, timeout=10)
    assert get_role(standby) == "leader"
    assert standby.get("links", 3, 4)["links"][0]["weight"] == 7
    assert standby.get("why", 2, 1, GROUP)["receiving"]
    wait_until(lambda: standby.get("health")["trees"] == background_count + 1, "all trees to be adopted")
    assert_exactly_once(*members, new_receiver)


@pytest.mark.slow
def test_resumed_former_leader_changes_no_rules_and_sigterm_transfers_leadership(build_cluster):
    lab, standby, _, members = build_cluster(query_response_interval=0.5)
    former, lab.controller = lab.controller, standby
    former.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: "took over" in standby.log, "the standby to take over")
    set_weight(lab, 1, 2, 100)
    wait_until(lambda: frozenset((1, 2)) not in get_tree_links(lab), "the new leader's reroute")
    members[0].wait_for_datagrams(2000)

    def dump_tables():
        dumps = (
            lab.run_ofctl(command, name) for name in lab.names.values() for command in ("dump-flows", "dump-groups")
        )
        return [sorted(re.sub(r"(duration|n_packets|n_bytes|\w+_age)=\S+", "", dump).splitlines()) for dump in dumps]

    before = dump_tables()
    former.process.send_signal(signal.SIGCONT)
    wait_until(lambda: former.get("health")["leader"] == standby.api.url, "the former leader to stand by")
    members[0].wait_for_datagrams(1500)
    assert (dump_tables(), get_role(former), standby.get_metric("obsta_table_repairs_total")) == (before, "standby", 0)

    standby.stop()
    wait_until(lambda: get_role(former) == "leader", "the hand-over")
    assert_exactly_once(*members, lab.start_receiver("h2", GROUP))
    assert "Traceback" not in former.log


def test_etcd_outage_rejects_writes_but_serves_streams_and_joins(build_cluster):
    lab, standby, etcd, members = build_cluster()
    etcd.__exit__()
    problems = wait_until(lambda: lab.controller.get_problems(), "health to report the outage")
    assert problems[0].startswith("etcd_unavailable: etcd at 127.0.0.1")
    with pytest.raises(ControllerError, match="nothing was changed"):
        set_weight(lab, 1, 2, 5)
    members.append(lab.start_receiver("h6", GROUP).wait_for_datagrams(2000))
    etcd.__enter__()
    wait_until(lambda: lab.controller.get("health")["status"] == "ok", "etcd to answer again")
    set_weight(lab, 3, 4, 5)
    assert_exactly_once(*members)
    assert sorted((get_role(lab.controller), get_role(standby))) == ["leader", "standby"]


@pytest.mark.slow
def test_leader_is_elected_after_etcd_restore_and_foreign_generation_id(build_cluster):
    lab, standby, etcd, members = build_cluster()

    def assert_join_is_served(host):
        members.append(lab.start_receiver(host, GROUP).wait_for_datagrams(timeout=20))
        wait_until(lambda: sorted((get_role(lab.controller), get_role(standby))) == ["leader", "standby"], "one leader")

    etcd.__exit__()
    shutil.copytree(etcd.data, snapshot := lab.directory / "snapshot")
    wait_until(lambda: lab.controller.get_problems(), "health to report the outage")
    etcd.__enter__()
    wait_until(lambda: lab.controller.get("health")["status"] == "ok", "etcd to answer again")
    for weight in range(2, 50):
        set_weight(lab, 3, 4, weight)
    for leader, other in ((lab.controller, standby), (standby, lab.controller)):
        leader.stop()
        wait_until(lambda other=other: get_role(other) == "leader", "the hand-over")
        leader.start()
    etcd.__exit__()
    shutil.rmtree(etcd.data)
    snapshot.rename(etcd.data)
    etcd.__enter__()
    wait_until(lambda: "the epoch is now" in lab.controller.log + standby.log, "the epoch to advance")
    assert_join_is_served("h6")

    with socket.socket(socket.AF_UNIX) as other_cluster:
        other_cluster.connect(str(lab.directory / "s2.mgmt"))
        hello, role_request = (
            struct.pack("!BBHI", 4, 0, 8, 0),
            struct.pack("!BBHII4xQ", 4, 24, 24, 1, 2, (1 << 63) + (1 << 61)),
        )
        other_cluster.sendall(hello + role_request)
        wait_until(lambda: (lab.controller.log + standby.log).count("the epoch is now") == 2, "the epoch to move again")
    assert_join_is_served("h2")
    assert_exactly_once(*members)
