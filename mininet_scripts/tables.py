"""Reads a stream's tree from the switches' flow tables, using Open vSwitch's ``ofproto/trace``."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from mininet_scripts.isolation import LabError, run_command
from mininet_scripts.lab import Lab
from mininet_scripts.traffic import PORT


class DatagramTrace(NamedTuple):
    """The links that a datagram crosses, as pairs of datapath ids from the root down, and the receiving hosts."""

    links: list[tuple[int, int]]
    hosts: list[str]


def trace_datagram(lab: Lab, sender: str, group: str) -> DatagramTrace:
    """Trace a datagram from ``sender`` to the IPv4 ``group``. Raise LabError if it reaches a switch twice."""
    dpids = {name: dpid for dpid, name in lab.names.items()}
    peers = {}
    for link in lab.net.links:
        peers.update({link.intf1.name: link.intf2, link.intf2.name: link.intf1})
    low_bits = (int(IPv4Address(group)) & 0x7FFFFF).to_bytes(3, "big")
    macs = {"src": lab.net[sender].MAC(), "dst": f"01:00:5e:{low_bits.hex(':')}"}
    header = f"udp,nw_src={lab.get_address(sender)},nw_dst={group},nw_ttl=1,udp_dst={PORT}"
    trace = DatagramTrace([], [])
    arrivals = [(peers[f"{sender}-eth0"], macs)]
    for port, macs in arrivals:
        switch = port.node.name
        flow = f"in_port={port.name},dl_src={macs['src']},dl_dst={macs['dst']},{header}"
        for output, rewritten in _parse_outputs(
            run_command("ovs-appctl", "ofproto/trace", "--names", switch, flow), macs
        ):
            peer = peers[output]
            if peer.node.name not in dpids:
                trace.hosts.append(peer.node.name)
                continue
            if any(peer.node is visited.node for visited, _ in arrivals):
                raise LabError(f"the tables send a datagram to {peer.node.name} twice")
            trace.links.append((dpids[switch], dpids[peer.node.name]))
            arrivals.append((peer, rewritten))
    return trace


def _parse_outputs(trace: str, macs: dict[str, str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each output interface in the datapath actions of ``trace``, with the frame's MACs at that output."""
    actions = re.findall(r"^Datapath actions: (.*)$", trace, re.MULTILINE)[-1]
    for rewrite, interface in re.findall(r"set\(eth\(([^)]*)\)\)|(\w+-eth[0-9]+)", actions):
        macs = {**macs, **dict(re.findall(r"(src|dst)=([0-9a-f:]{17})", rewrite))}
        if interface:
            yield interface, macs
