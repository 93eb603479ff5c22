"""The baseline: a stateless Ryu app that handles a report or a port status change with one flow-mod.

It parses IGMPv2 at fixed offsets without validation, so it approximates the maximum speed of a Ryu app.
"""

from socket import inet_ntoa
from typing import Any

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

# The link ports of the first switch in latency.py's ring. Its host is on port 1.
PRIMARY_PORT = 2
BACKUP_PORT = 3
_V2_REPORT = 0x16
_IGMP_OFFSET = 38


def _add_flow(datapath: Any, priority: int, ports: list[int], **match: Any) -> None:
    actions = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER) for port in ports]
    instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    fields = parser.OFPMatch(eth_type=0x0800, **match)
    datapath.send_msg(parser.OFPFlowMod(datapath, priority=priority, match=fields, instructions=instructions))


class MinimalApp(RyuApp):
    """Forwards each group to the port of its last report."""

    OFP_VERSIONS = [ofp.OFP_VERSION]  # noqa: RUF012

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch_connected(self, event: Any) -> None:
        _add_flow(event.msg.datapath, 100, [ofp.OFPP_CONTROLLER], ip_proto=2)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet_in(self, event: Any) -> None:
        message = event.msg
        ports = [message.match["in_port"]] if message.data[_IGMP_OFFSET] == _V2_REPORT else []
        _add_flow(message.datapath, 10, ports, ipv4_dst=inet_ntoa(message.data[_IGMP_OFFSET + 4 : _IGMP_OFFSET + 8]))

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port_status(self, event: Any) -> None:
        datapath, port = event.msg.datapath, event.msg.desc
        if (datapath.id, port.port_no) == (1, PRIMARY_PORT):
            _add_flow(datapath, 10, [BACKUP_PORT if port.state & ofp.OFPPS_LINK_DOWN else PRIMARY_PORT], in_port=1)
