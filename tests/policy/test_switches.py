"""Matching of configuration sections to switches, and admission of switches to the fabric."""

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.fake_switch import create_bridge_class
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from obsta_app.api.files import ConfigFiles
from obsta_app.config.reader import read_setup
from tests.support.rest import RestClient

BROADCAST = packets.build_ethernet(packets.BROADCAST, packets.MAC)


def list_codes(rest):
    return [problem.partition(":")[0] for problem in rest.get_problems()]


@pytest.mark.parametrize("names", [("acc1", "acc2", "acc3"), ("acc3", "acc1", "acc2")])
def test_section_applies_to_switch_by_name(start_network, tmp_path, names):
    (tmp_path / "net.csv").write_text("source,target\n{0},{1}\n{1},{2}\n".format(*names))
    bridges = {dpid: create_bridge_class(name, FailoverSwitch) for dpid, name in enumerate(names, 1)}
    rest = start_network("topology = net.csv\n[obsta.port.acc2:1-2]\nnative_vlan = 10", switch_types=bridges)
    rest.network.run_for(13)
    dpid = names.index("acc2") + 1
    assert (rest.network.count_copies((dpid, 1), BROADCAST), list_codes(rest)) == ({(dpid, 2): 1}, [])


@pytest.mark.parametrize("section", ["[obsta.port.acc2:1]\nnative_vlan = 10", "[obsta.switch.77]\nmax_flows = 99"])
def test_unmatched_section_is_reported_as_problem(start_network, section):
    rest = start_network(section)
    rest.network.run_for(13)
    assert list_codes(rest) == ["switch_missing"]


def test_undeclared_switch_is_closed_until_section_admits_it(start_network, tmp_path):
    (tmp_path / "net.csv").write_text("source,target\ns1,s2\n")
    rest = start_network("topology = net.csv")
    network = rest.network.start_default_stream((2, 1), (3, 1))
    network.delivered.clear()
    network.send_frame((3, 2), BROADCAST)
    network.send_frame((1, 2), frame := packets.build_ethernet(packets.BROADCAST, bytes.fromhex("060000000001")))
    network.run_for(3)
    assert {end[0] for end, received in network.delivered if received in (frame, BROADCAST)} == {1, 2}
    assert BROADCAST not in [received for _, received in network.delivered]
    assert (network.count_deliveries(), rest("GET /v1/health")["links"]) == ({(2, 1): 1}, 1)
    (problem,) = rest.get_problems()
    assert problem.startswith("switch_undeclared") and f"[obsta.switch.{3:016x}]" in problem
    rest.reload("topology = net.csv\n[obsta.switch.3]\nname = annex")
    assert (network.count_deliveries(), rest.get_problems()) == ({(2, 1): 1, (3, 1): 1}, [])
    rest.reload("topology = net.csv")
    assert (network.count_deliveries(), list_codes(rest)) == ({(2, 1): 1}, ["switch_undeclared"])


@pytest.mark.parametrize("topology", ["", "topology = net.csv"])
def test_successor_inherits_port_sections_across_restart(start_network, tmp_path, topology):
    (tmp_path / "net.csv").write_text("source,target\ns1,s2\ns2,s9\n")
    text = f"{topology}\n[obsta.port.1:1]\nnative_vlan = 10\n[obsta.port.9:1]\nnative_vlan = 20\nchannel_vlan = 10"
    rest = start_network(text)
    assert rest("PUT /v1/switches/9/successor/3")["files_name_it"]
    setup = read_setup([tmp_path / "obsta.conf"])
    restarted = EmulatedNetwork(LINE, dict.fromkeys((1, 2, 3), FailoverSwitch), site=setup.site, **vars(setup.config))
    for client in (rest, RestClient(restarted, rest.state_file, ConfigFiles(setup))):
        client.network.start_stream((1, 1), vlan=10)
        client.network.join_group((3, 1), GROUP)
        client.network.run_for(14)
        assert (client.network.count_deliveries(SOURCE, GROUP, 10), client.get_problems()) == ({(3, 1): 1}, [])
    (tmp_path / "net.csv").write_text("source,target\ns1,s2\ns2,s3\n")
    rest.reload(text.replace("port.9", "port.3"))
    rest.settings.remove_obsolete_successors()
    assert (rest.settings.state.successors, rest.network.count_deliveries(SOURCE, GROUP, 10)) == ({}, {(3, 1): 1})
