"""Remaps datapath ids in the configuration: from a topology node to its bridge, or from a switch to its successor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.options import Config, SwitchConfig
from obsta_app.networks.site import Site

PORT_LIST_OPTIONS = "static_members", "static_senders", "router_ports"


def renumber_config(config: Config, moves: Mapping[int, int]) -> Config:
    """Return ``config`` with each datapath id remapped by ``moves``. On a conflict, the unmoved section overrides."""
    if not moves:
        return config

    def move_endpoint(endpoint: SwitchPort) -> SwitchPort:
        return endpoint._replace(switch=moves.get(endpoint.switch, endpoint.switch))

    lists: dict[str, Any] = {
        name: tuple(item._replace(endpoint=move_endpoint(item.endpoint)) for item in getattr(config, name))
        for name in PORT_LIST_OPTIONS
    }
    ports = sorted(config.ports.items(), key=lambda item: item[0].switch not in moves)
    switches = sorted(config.switches.items(), key=lambda item: item[0] not in moves)
    return replace(
        config,
        ports={move_endpoint(endpoint): section for endpoint, section in ports},
        switches={moves.get(dpid, dpid): section for dpid, section in switches},
        **lists,
    )


def apply_successors(config: Config, site: Site, successors: Mapping[int, int]) -> tuple[Config, Site]:
    """Return ``config`` and ``site`` with each replaced switch's successor in its position.

    The options that describe the old switch's hardware do not carry over.
    """
    if not successors:
        return config, site
    switches = dict(config.switches)
    for dpid in successors.keys() & switches.keys():
        switches[dpid] = SwitchConfig(name=switches[dpid].name, branch_weight=switches[dpid].branch_weight)
    node_moves = {old: new for old, new in successors.items() if new not in site.switches}
    return renumber_config(replace(config, switches=switches), successors), site.renumber_switches(node_moves)
