"""Real hosts, real Open vSwitch, and ryu-manager as a separate process."""

import re
import socket
import subprocess
import time

import pytest

from emulator import packets
from mininet_scripts import video
from mininet_scripts.isolation import wait_until
from obsta_app.switches.rules import FLOOD_GROUP
from tests.integration.helpers import (
    GROUP,
    assert_exactly_once,
    get_stream_flows,
    get_tree,
    get_tree_links,
    read_frames,
    run_shell,
    set_weight,
)

pytestmark = pytest.mark.lab


@pytest.mark.parametrize("setup", ["ryu", "os-ken", "hp-profile"])
def test_ffmpeg_decodes_during_membership_churn(build_lab, setup, tmp_path):
    lab = build_lab(last_member_query_interval=0.2)
    lab.controller.environment["OBSTA_FRAMEWORK"] = "os-ken" if setup == "os-ken" else "ryu"
    if setup == "hp-profile":
        lab.use_hp_profile()
    lab.start()
    assert f"running on {'os-ken' if setup == 'os-ken' else 'Ryu 4.34'}" in lab.controller.log

    clip = video.generate_clip(tmp_path / "clip.ts", 14, 1)
    url, ffmpeg = f"udp://{GROUP}:5004", ["ffmpeg", "-nostdin", "-v", "error"]
    lab.controller.api.request_json("PUT", "senders", 1, 1, GROUP, "10.0.0.1")
    decode_command = [
        *ffmpeg,
        "-progress",
        "pipe:1",
        "-i",
        f"{url}?timeout=20000000",
        "-frames:v",
        200,
        "-f",
        "null",
        "-",
    ]
    receiver = lab.spawn_process("h4", decode_command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_until(lambda: get_tree_links(lab), "the receiver's join")
    lab.spawn_process("h1", [*ffmpeg, "-re", "-i", clip, "-c", "copy", "-f", "mpegts", f"{url}?pkt_size=1316"])
    for host in ("h5", "h3", "h6", "h2"):
        lab.start_receiver(host, GROUP).wait_for_datagrams(50).stop()
    progress, errors = receiver.communicate(timeout=40)
    assert errors == ""
    assert re.findall(r"frame=(\d+)", progress)[-1] == "200"
    if setup == "hp-profile":
        assert all("table=100" in flow for flow in get_stream_flows(lab, "s1"))
        assert get_stream_flows(lab, "s1")
        assert "group_id" not in lab.run_ofctl("dump-groups", "s1")


def test_only_members_receive_stream_with_each_igmp_version(build_lab):
    lab = build_lab(last_member_query_interval=0.2, sender_timeout=2).start()
    for host, version in (("h2", 1), ("h3", 2)):
        with lab.enter_host(host), open(f"/proc/sys/net/ipv4/conf/{host}-eth0/force_igmp_version", "w") as setting:
            setting.write(str(version))
    non_member = lab.open_packet_socket("h6")
    senders = [
        lab.start_sender("h1", GROUP),
        lab.start_sender("h1", "232.1.1.1"),
        lab.start_sender("h2", "232.1.1.1", rate=50),
    ]
    receivers = [lab.start_receiver(host, GROUP) for host in ("h2", "h3", "h4")] + [
        lab.start_receiver("h5", "232.1.1.1", "10.0.0.1")
    ]
    ssm_socket = lab.open_packet_socket("h5")
    assert_exactly_once(*receivers)
    memberships = {
        int(m["switch"], 16): (m["igmp_version"], m["sources"]) for m in lab.controller.api.list_items("memberships")
    }
    assert memberships == {2: (1, []), 3: (2, []), 4: (3, []), 5: (3, ["10.0.0.1"])}
    assert {frame[26:30] for frame in read_frames(ssm_socket) if frame[23] == 17} == {socket.inet_aton("10.0.0.1")}
    assert [frame for frame in read_frames(non_member) if frame[12:14] == b"\x08\x00" and frame[23] == 17] == []

    for receiver in receivers[1:3]:
        receiver.stop()
    wait_until(lambda: get_tree_links(lab) == {frozenset((1, 2))}, "the leaves")
    for sender in senders:
        sender.stop()
    wait_until(
        lambda: not any(get_stream_flows(lab, name) for name in lab.names.values()), "the idle senders' rules to go"
    )


def test_join_at_stream_start_has_no_sequence_gap(build_lab):
    lab = build_lab(packet_in_rate=100_000).start()
    receiver = lab.open_packet_socket("h3")
    with lab.enter_host("h1"):
        sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with sender:
        for trial in range(60):
            group, sequences = f"239.1.2.{trial}", []
            for sequence in range(10_000):
                sender.sendto(sequence.to_bytes(4, "big"), (group, 5004))
                if sequence == trial % 3:
                    receiver.send(packets.build_older_report(2, group))
                time.sleep(0.001)
                group_frames = (frame for frame in read_frames(receiver) if frame[30:34] == socket.inet_aton(group))
                sequences += [
                    int.from_bytes(frame[42:46], "big") for frame in group_frames if frame[23] == socket.IPPROTO_UDP
                ]
                # Datagrams relayed by the controller may arrive late, so a temporary gap is allowed.
                if len(sequences) > 20 and max(sequences) - min(sequences) + 1 == len(sequences):
                    break
            else:
                pytest.fail(f"the receiver of {group} got {sorted(sequences)[:40]}")


def test_rest_api_matches_flow_tables(build_lab):
    lab = build_lab("paper20", forwarding="hop", drain_time=0.1).start()
    lab.start_sender("h1", GROUP)
    for host in ("h5", "h12", "h16", "h20"):
        lab.start_receiver(host, GROUP).wait_for_datagrams()
    peers = {}
    for link in lab.controller.get("topology")["links"]:
        for local, remote in ("ab", "ba"):
            peers[link[local]["switch"], link[local]["port"]] = link[remote]["switch"]

    def do_tables_match():
        edges, members, stream_group_pattern = set(), set(), rf"group_id=(?!{FLOOD_GROUP.id})\d+,type=all"
        for dpid, name in lab.names.items():
            groups = [
                line
                for line in lab.run_ofctl("dump-groups", name).splitlines()
                if re.search(stream_group_pattern, line)
            ]
            rules = "\n".join([*get_stream_flows(lab, name), *groups])
            for group, port in re.findall(
                r"group_id=(\d+),type=ff,bucket=watch_port:(\d+)", lab.run_ofctl("dump-groups", name)
            ):
                rules = rules.replace(f"group:{group}", f"output:{port}")
            for switch_port in ((f"{dpid:016x}", int(port)) for port in re.findall(r"output:(\d+)", rules)):
                edges.add((switch_port[0], peers[switch_port])) if switch_port in peers else members.add(switch_port)
        reported_tree = get_tree(lab)
        counts = {switch["dpid"]: switch["flows"] for switch in lab.controller.api.list_items("switches")}
        return (
            edges == set(map(tuple, reported_tree["edges"]))
            and members == {(member["switch"], member["port"]) for member in reported_tree["members"]}
            and counts
            == {f"{dpid:016x}": lab.run_ofctl("dump-flows", name).count("cookie=") for dpid, name in lab.names.items()}
            and len(members) == 4
        )

    assert wait_until(do_tables_match, "REST and the tables to agree")


def test_twenty_reroutes_cause_no_loss_or_duplication(build_lab):
    lab = build_lab().start()
    lab.start_sender("h1", GROUP, rate=1000)
    receivers = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in ("h3", "h4", "h5")]
    before = get_tree(lab)["reroutes"]
    for _ in range(20):
        drained = frozenset((1, 2) if frozenset((1, 2)) in get_tree_links(lab) else (1, 6))
        set_weight(lab, 1, 6 if 2 in drained else 2, 1)
        set_weight(lab, *drained, 100)
        wait_until(lambda link=drained: link not in get_tree_links(lab), "the tree to leave the drained link")
        receivers[0].wait_for_datagrams(250)
    assert get_tree(lab)["reroutes"] - before >= 20
    assert_exactly_once(*receivers)


def test_host_cannot_inject_frames_into_tunnel(build_lab):
    lab = build_lab().start()
    lab.start_sender("h1", GROUP, rate=50)
    member = lab.start_receiver("h4", GROUP).wait_for_datagrams()
    label = bytes.fromhex(re.search(r"dl_dst=([0-9a-f:]+)", get_stream_flows(lab, "s4")[0])[1].replace(":", ""))
    packet_socket = lab.open_packet_socket("h4")
    for host in ("h2", "h3", "h5", "h6"):
        lab.open_packet_socket(host).send(packets.build_datagram("10.0.0.1", GROUP, 0xBAD, to=label))
    member.wait_for_datagrams()
    received = [frame for frame in read_frames(packet_socket) if frame[23] == 17]
    assert {frame[:6] for frame in received} == {packets.get_group_mac(GROUP)}
    assert not [frame for frame in received if frame.endswith(b"\x0b\xad")]


def test_single_vlan_fabric_ignores_joins_on_other_vlans(build_lab):
    lab = build_lab(vlan=10).start()
    sender, member, other_vlan_host = (lab.open_packet_socket(host) for host in ("h1", "h3", "h5"))
    member.send(packets.add_vlan_tag(packets.build_older_report(2, GROUP), 10))
    other_vlan_host.send(packets.add_vlan_tag(packets.build_older_report(2, GROUP), 11))

    def is_served():
        sender.send(packets.add_vlan_tag(packets.build_datagram("10.0.0.1", GROUP), 10))
        return any("n_packets=0" not in flow for flow in get_stream_flows(lab, "s3"))

    wait_until(is_served, "the tagged stream")
    wait_until(
        lambda: any(packets.strip_vlan_tag(frame)[23] == 17 for frame in read_frames(member)),
        "a datagram at the member",
    )
    assert [item["switch"] for item in get_tree(lab)["members"]] == [f"{3:016x}"]


@pytest.mark.parametrize("topology", [pytest.param("ring", marks=pytest.mark.slow), "fattree"])
def test_pingall_has_no_loss_and_network_becomes_idle(build_lab, topology):
    lab = build_lab(topology).start()
    assert lab.net.pingAll(timeout=3) == 0

    def is_network_idle():
        packet_socket, before = lab.open_packet_socket("h1"), lab.count_link_bytes()
        slot = lab.controller.get("health")["slot"]
        wait_until(lambda: lab.controller.get("health")["slot"] >= slot + 2, "time to pass")
        probes = 4 * 2 * lab.topology.graph.number_of_edges() * 100
        others = [frame for frame in read_frames(packet_socket) if not frame[6:12].startswith(b"\x02\x0b\x58")]
        return not others and lab.count_link_bytes() - before < probes

    wait_until(is_network_idle, "nothing but probes and queries")


@pytest.mark.slow
def test_measured_weights_reroute_only_around_lossy_link(build_lab):
    lab = build_lab(measure_weights="true").start()
    lab.start_sender("h1", GROUP, rate=500)
    member = lab.start_receiver("h3", GROUP).wait_for_datagrams(8000, timeout=60)
    assert get_tree(lab)["reroutes"] == 0
    assert {link["weight"] for link in lab.controller.api.list_items("links")} == {1}
    lab.drop_frames("s1", "s2", percent=15)
    wait_until(lambda: frozenset((1, 2)) not in get_tree_links(lab), "the tree to leave the lossy link", 40)
    # The loss rate covers the last 200 probes, and the reroute may occur after only a few are lost.
    wait_until(lambda: lab.controller.get("links", 1, 2)["links"][0]["loss"] > 0.03, "the loss to be reported")
    lost = member.wait_for_datagrams().get_report()["lost"]
    assert member.wait_for_datagrams(3000).get_report()["lost"] == lost > 0
    assert get_tree(lab)["reroutes"] == 1


def test_custom_algorithm_runs_on_torus_names_and_sender_survives_link_flap(build_lab, tmp_path):
    from mininet_scripts.play import resolve_option_path

    (path := tmp_path / "torus.csv").write_text("source,target\ns1x1,s1x2\ns1x2,s2x2\ns2x2,s2x1\ns2x1,s1x1\n")
    lab = build_lab(path, algorithm=resolve_option_path("algorithm", "examples/sticky.py:Sticky")).start()
    sender, receiver = lab.start_sender("h1", GROUP), lab.start_receiver("h3", GROUP).wait_for_datagrams()
    for state in ("down", "up"):
        run_shell(lab, "h1", f"ip link set h1-eth0 {state}; sleep 0.3")
    receiver.wait_for_datagrams(100)
    assert sender.stop()["sent"] > receiver.stop()["received"]
