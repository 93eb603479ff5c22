import re
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from mininet_scripts.isolation import run_command
from obsta_app.config import Config, PortConfig, SwitchConfig
from obsta_app.config.reader import read_setup

REPOSITORY_ROOT = Path(__file__).parents[2]


def test_example_config_is_valid(obsta):
    config = obsta("check-config", REPOSITORY_ROOT / "examples" / "obsta.conf", "--json")
    assert config["static_members"] == [{"switch": f"{4:016x}", "port": 1, "group": "239.1.1.1", "source": None}]
    assert config["switches"] == {f"{2:016x}": {"branch_weight": 20, "max_flows": 1500}}


def test_manual_documents_exactly_the_declared_options():
    tables = (REPOSITORY_ROOT / "docs" / "configuration.md").read_text().partition("`make docs`")[2]
    documented = re.findall(r"^\| `(\w+)`[ †]* \|", tables, re.MULTILINE)
    options = [
        option.name
        for config_class in (Config, SwitchConfig, PortConfig)
        for option in fields(config_class)
        if "parse" in option.metadata
    ]
    assert sorted(documented) == sorted(options)


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("alpha = 1", ":1: expected a section"),
        ("[obsta]\n\nslot_length = 0", ":3: slot_length: '0' is not a number from"),
        ("[obsta]\nbeta = nan", ":2: beta"),
        ("[obsta]\nssm_range = 10.0.0.0/8", ":2: ssm_range: 10.0.0.0/8 is not inside"),
        ("[obsta]\nstatic_senders = 1:1 239.1.1.1", ":2: static_senders"),
        ("[obsta]\nquery_interval = 5", "query_response_interval must be shorter"),
        ("[obsta.switch.core]\ntable = 1", ":2: 'core' is neither a switch's name nor a datapath id"),
        ("[obsta]\nstatic_members = core:1 239.1.1.1", "with a switch and a port that are known"),
        ("[obsta.switches]\ntable = 1", "unknown section"),
        ("[obsta.port.3]\nhosts_only = true", "does not name a switch and its ports"),
        ("[obsta.port.3:9-1]\nhosts_only = true", "9-1"),
        ("[obsta.port.3:1]\nnative_vlan = 4095", ":2: native_vlan"),
        ("[obsta.port.3:1]\ntagged_vlans = 1-1000", "up to 512 VLANs"),
        ("[obsta]\nvlan = 5\n[obsta.port.3:1]\nnative_vlan = 10", "does not go with `vlan`"),
    ],
)
def test_errors_name_the_line_and_the_option(obsta, tmp_path, text, expected_error):
    (tmp_path / "bad.conf").write_text(text)
    assert expected_error in obsta("check-config", tmp_path / "bad.conf", fails=True)


def test_later_port_section_overrides_earlier(obsta, tmp_path):
    text = "[obsta.port.a:1-2,5]\nnative_vlan = 20\n[obsta.port.a:2]\nnative_vlan = 30\ntagged_vlans = 7, 10-11\n"
    (tmp_path / "a.conf").write_text(text)
    ports = obsta("check-config", tmp_path / "a.conf", "--json")["ports"]
    vlans_by_port = {name[-3:]: (port["native_vlan"], port.get("tagged_vlans")) for name, port in ports.items()}
    assert vlans_by_port == {"a:1": (20, None), "a:2": (30, [7, 10, 11]), "a:5": (20, None)}


def test_utf16_config_with_relative_topology_is_read(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,weight\ns1,s16,4\n")
    (tmp_path / "a.conf").write_text(
        "[DEFAULT]\r\nverbose=true\r\n[OBSTA]\r\nTopology = net.csv  # ours\r\n", encoding="utf-16"
    )
    site = read_setup([tmp_path / "a.conf"]).site
    assert (site.names, site.weights) == ({1: "s1", 16: "s16"}, {(1, 16): 4})


def test_names_are_unicode_normalized(obsta, tmp_path):
    text = "[obsta.switch.3]\nname = Su\u0308d\n[obsta.port.s\u00fcd:1]\nhosts_only = true\n"
    (tmp_path / "a.conf").write_text(text, encoding="utf-8")
    assert list(obsta("check-config", tmp_path / "a.conf", "--json")["ports"]) == [f"{3:016x}:1"]


def test_names_resolve_and_take_precedence_over_ids(obsta, tmp_path):
    (tmp_path / "tv.m3u").write_text(
        "#EXTINF:-1,Sport, 2\nrtp://10.0.0.1@232.1.1.1\n#EXTINF:-1,BBC One\nudp://@239.1.0.1\n"
    )
    (tmp_path / "a.conf").write_text(
        "[obsta]\nchannels = tv.m3u\nrouter_ports = Spine 2:4 vlan=7\n"
        'static_members = spine 2:front desk BBC One 10.0.0.9, front desk "Sport, 2", 10 1 239.1.0.1:10.0.0.9\n'
        "[obsta.switch.Spine 2]\nbranch_weight = 3\n[obsta.port.front desk]\nhosts_only = true\n"
        "[obsta.switch.7]\nname = spine 2\n[obsta.port.spine 2:5]\nname = front desk\n[obsta.switch.8]\nname = 10\n"
    )
    config = obsta("check-config", tmp_path / "a.conf", "--json")
    assert [(int(item.pop("switch"), 16), *item.values()) for item in config["static_members"]] == [
        (7, 5, "239.1.0.1", "10.0.0.9"),
        (7, 5, "232.1.1.1", "10.0.0.1"),
        (8, 1, "239.1.0.1", "10.0.0.9"),
    ]
    assert (config["router_ports"], config["switches"][f"{7:016x}"]["branch_weight"]) == ([f"{7:016x}:4 vlan=7"], 3)
    assert config["ports"] == {f"{7:016x}:5": {"name": "front desk", "hosts_only": True}}


@pytest.mark.parametrize(("name", "line"), [("twice.conf", 3), ("default.conf", 2), ("querier.conf", 2)])
def test_silently_ignored_settings_are_rejected(obsta, data, name, line):
    path = data / "files" / "more" / name
    error = obsta("check-config", path, fails=True)
    assert f"{name}:{line}: " in error


def test_options_are_printed_in_file_syntax(obsta, tmp_path):
    text = "[obsta]\nfast_leave = true\nstatic_members = 1:2 239.1.1.1\n[obsta.port.1:2]\nname = hall\n"
    (tmp_path / "a.conf").write_text(text)
    rows = [" ".join(line.split()) for line in obsta("check-config", tmp_path / "a.conf").splitlines()[2:]]
    assert rows == ["fast_leave true", f"static_members {1:016x}:2 239.1.1.1", f"name of port {1:016x}:2 hall"]


@pytest.mark.parametrize(
    "command", [("check-config", REPOSITORY_ROOT / "examples" / "obsta.conf"), ("topology", "ring")]
)
def test_commands_without_trees_do_not_import_the_kernels(command):
    script = "import sys; from obsta_app.cli.main import main; print(main(sys.argv[1:]), 'numba' in sys.modules)"
    assert run_command(sys.executable, "-c", script, *command).splitlines()[-1] == "0 False"


@pytest.mark.parametrize(
    ("text", "expected_hint"),
    [
        ("[obsta.port.1:1]\nnative_vlan = 10", "`tagged_vlans = all`"),
        ("channels = tv.csv", "`only_listed_senders = false`"),
        ("topology = ring", "[obsta.switch.DPID]"),
        ("[obsta.port.1:1]\nhosts_only = true", "`router_ports = SWITCH:PORT`"),
        ("[obsta.port.1:1]\nallowed_groups = 239.0.0.0/8", "never a link"),
        ("link_capacity = 100\ngroup_rates = 239.0.0.0/8 8", "`admission_control = false`"),
        ("api_token =", "`api_token = TOKEN`"),
        ("channels = tv.csv\nonly_listed_senders = true", None),
    ],
)
def test_restrictive_defaults_are_reported_with_override(obsta, tmp_path, text, expected_hint):
    (tmp_path / "tv.csv").write_text("group,source\n232.1.1.1,10.0.0.1\n")
    (tmp_path / "a.conf").write_text("[obsta]\napi_token = 0123456789abcdef\n")
    (tmp_path / "b.conf").write_text(f"[obsta]\n{text}\n")
    obsta("check-config", tmp_path / "a.conf", tmp_path / "b.conf")
    restrictions = [row for row in obsta.stderr.splitlines() if "by default" in row]
    assert [expected_hint in row for row in restrictions] == [True] * bool(expected_hint)


def test_ineffective_options_are_reported(obsta, tmp_path):
    (path := tmp_path / "a.conf").write_text("[obsta]\ncluster_prefix = /tv\n")
    obsta("check-config", path)
    assert "a.conf:2: cluster_prefix has no effect without cluster" in obsta.stderr
    path.write_text("[port.3:1]\nnative_vlan = 10\n")
    assert "use [obsta.port.3:1]" in obsta("check-config", path, fails=True)
