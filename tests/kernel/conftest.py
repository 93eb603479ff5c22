"""All tests share one lab, since building it in the guest is slow. Each test uses separate hosts, groups or VLANs."""

import json
import os

import pytest

from mininet_scripts.isolation import run_command
from tests.support.environment import skip_or_fail

VLANS = (10, 20)
# The host on port 3:3, which has VLAN 10 untagged.
ACCESS_HOST = "h9"
TRIANGLE = {
    "nodes": [{"id": f"s{number}", "hosts": 3} for number in (1, 2, 3)],
    "links": [{"source": f"s{a}", "target": f"s{b}", "weight": 1} for a, b in ((1, 2), (2, 3), (1, 3))],
}


@pytest.fixture(scope="session", params=["obsta", "linux_bridge"])
def lab(request, tmp_path_factory):
    """Hosts h1 to h9, connected by three switches or by one snooping Linux bridge per VLAN."""
    if not os.environ.get("OBSTA_GUEST"):
        skip_or_fail("these tests need the kernel that `make test-kernel` boots")
    from mininet_scripts.lab import Lab

    (path := tmp_path_factory.mktemp("kernel") / "triangle.json").write_text(json.dumps(TRIANGLE))
    with Lab(path) as lab:
        lab.uses_obsta = request.param == "obsta"
        lab.controller.sections["obsta.port.3:3"] = {"native_vlan": 10}
        for trunk in ("1:1", "3:1"):  # A native VLAN is closed to every port that is not given it.
            lab.controller.sections[f"obsta.port.{trunk}"] = {"tagged_vlans": "all"}
        lab.start() if lab.uses_obsta else connect_hosts_with_bridges(lab)
        yield lab
        assert not lab.uses_obsta or "Traceback" not in lab.controller.log


def connect_hosts_with_bridges(lab):
    commands = [f"link add lan{vlan} up type bridge mcast_snooping 1 mcast_igmp_version 3" for vlan in (0, *VLANS)]
    for host, (dpid, port) in lab.ports.items():
        name = f"s{dpid}-eth{port}"
        commands.append(f"link set {name} up master lan{10 if host == ACCESS_HOST else 0}")
        for vlan in VLANS if host != ACCESS_HOST else ():
            commands.append(f"link add link {name} name {name}.{vlan} up master lan{vlan} type vlan id {vlan}")
    (lab.directory / "bridges").write_text("\n".join(commands) + "\n")
    run_command("ip", "-batch", lab.directory / "bridges")
