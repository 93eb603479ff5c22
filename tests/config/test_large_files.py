"""Configuration files with many prefixes, switches and ports."""

import random
from ipaddress import ip_address, ip_network

import pytest

from obsta_app.config.reader import read_setup
from obsta_app.inputs.textfile import InputError


@pytest.fixture
def read_config(tmp_path):
    def read_config(lines):
        (path := tmp_path / "obsta.conf").write_text("\n".join(lines))
        return read_setup([path]).config

    return read_config


@pytest.mark.parametrize("seed", range(5))
def test_group_rate_is_that_of_the_longest_prefix(read_config, seed):
    rng = random.Random(seed)
    groups = [ip_address(base) + rng.randrange(1024) for base in ("239.1.0.0", "ff15::ef01:0") for _ in range(60)]
    prefixes = {ip_network((group, group.max_prefixlen - rng.randrange(8)), strict=False) for group in groups[::2]}
    rates = {prefix: index for index, prefix in enumerate(sorted(prefixes, key=str), 1)}
    config = read_config(["[obsta]", "group_rates =", *(f"  {prefix} {rate}" for prefix, rate in rates.items())])
    for group in groups:
        longest = max((prefix for prefix in rates if group in prefix), key=lambda item: item.prefixlen, default=None)
        assert config.get_group_rate(str(group)) == rates.get(longest)


def test_thousands_of_named_switches_are_resolved(read_config):
    dpids = range(1, 3001)
    config = read_config(
        f"[obsta.switch.{dpid:016x}]\nname = Floor {dpid}\n[obsta.port.floor {dpid}:1]\nname = jack {dpid}"
        for dpid in dpids
    )
    assert {port.switch: options.name for port, options in config.ports.items()} == {
        dpid: f"jack {dpid}" for dpid in dpids
    }


@pytest.mark.parametrize(
    "lines",
    [
        [f"[obsta.port.{dpid}:1-60000]\nname = jack" for dpid in range(1, 700)],
        [f"[obsta.port.{dpid}:1-60000]\nnative_vlan = 10" for dpid in range(1, 700)],
        ["[obsta.port.1:" + "1-60000," * 2000 + "]", "native_vlan = 10"],
    ],
    ids=["named", "many sections", "one section"],
)
def test_too_many_ports_are_rejected(read_config, lines):
    with pytest.raises(InputError, match="more than 250,000 ports"):
        read_config(lines)
