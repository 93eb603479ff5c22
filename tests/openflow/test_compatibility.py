"""Detection of incompatible switches and apps, over real sockets."""

import socket
import struct
from urllib.request import urlopen

import pytest

from emulator import packets
from emulator.network import LINE
from emulator.tcp_network import TcpNetwork
from obsta_app.openflow.compatibility import get_unsupported_versions


def get_findings(process):
    return {item["code"]: item for item in process.get("health")["findings"]}


def build_hello(version, *offered):
    bitmap = struct.pack("!HHI", 1, 8, sum(1 << number for number in offered)) if offered else b""
    return struct.pack("!BBHI", version, 0, 8 + len(bitmap), 1) + bitmap


@pytest.mark.parametrize(
    ("message", "expected_versions"),
    [
        (build_hello(1), "1.0"),
        (build_hello(4), None),
        (build_hello(6), None),
        (build_hello(6, 1, 4, 6), None),
        (build_hello(5, 1, 5), "1.0 and 1.4"),
    ],
)
def test_hello_versions_are_parsed(message, expected_versions):
    assert get_unsupported_versions(message) == expected_versions


def test_unsupported_version_and_duplicate_dpid_are_reported(process):
    process.start()
    with TcpNetwork(process.openflow_port, LINE) as first:
        first.wait_until_discovered(process)
        with socket.create_connection(("127.0.0.1", process.openflow_port)) as legacy_switch:
            legacy_switch.sendall(build_hello(1))
            finding = first.run_until(lambda: get_findings(process).get("openflow_version"), "the old switch")
        assert "only OpenFlow 1.0" in finding["text"] and "protocols=OpenFlow13" in finding["advice"]
        with TcpNetwork(process.openflow_port, [(3, 9)]) as second:
            second.switches[3].description = (b"Other", b"twin", b"1")
            with first.run_in_background():
                second.run_until(
                    lambda: "twin (Other) at 127.0.0.1:" in str(get_findings(process)), "the second switch"
                )
            assert (first.disconnected, second.switches[3].flows) == ([], {})
            second.run_until(lambda: second.switches[3].flows, "the second switch to replace the unresponsive one")


@pytest.mark.parametrize("unicast", [True, False])
def test_flooding_app_is_reported_unless_unicast_is_disabled(process, unicast):
    process.options["unicast"] = unicast
    process.command = (*process.command[:2], "ryu.app.simple_switch_13", *process.command[2:])
    process.start()
    with TcpNetwork(process.openflow_port, LINE) as network:
        network.wait_until_discovered(process)
        network.switches[1].send_packet_in(1, packets.build_ethernet(packets.BROADCAST, packets.MAC))
        transmit_counts = network.switches[1].counters
        network.switches[1].transmit = lambda port, _: transmit_counts.update([port])
        network.run_until(lambda: transmit_counts[0xFFFFFFFB], "the other app's flood")
        assert ("other_app_floods" in get_findings(process)) == unicast


def test_startup_logs_why_gui_topology_is_unavailable(process):
    process.command = (*process.command[:2], "ryu.app.gui_topology.gui_topology", *process.command[2:])
    process.start()
    assert urlopen(f"{process.api.url}/v1.0/topology/switches", timeout=10).read() == b"[]"
    assert "gui_topology cannot serve its pages, since Ryu was installed without" in process.log
