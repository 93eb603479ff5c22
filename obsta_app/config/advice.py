"""Lists the restrictive defaults that apply to a configuration, each with the option that disables it."""

from collections.abc import Iterator

from obsta_app.config.admission import uses_default_admission
from obsta_app.config.reader import Setup
from obsta_app.inputs.textfile import format_truncated_list


def list_restrictions(setup: Setup) -> Iterator[str]:
    config, site = setup.config, setup.site
    if closed_vlans := config.default_port.closed_vlans:
        yield (
            f"VLAN {format_truncated_list(sorted(closed_vlans))} is closed to every port that is not given it; "
            "for a trunk, a router or a border that needs it, add `tagged_vlans = all` to [obsta.port.SWITCH:PORT]"
        )
    if "only_listed_senders" not in setup.given_options and site.channels.restricts_senders:
        yield (
            "a channel that names its source carries no other sender, and no receiver's RTCP; "
            "to allow them, add `only_listed_senders = false` to [obsta]"
        )
    if uses_default_admission(config, site):
        yield "a join that exceeds a declared capacity waits; to serve it, add `admission_control = false` to [obsta]"
    if not (config.api_token or config.api_read_token):
        yield (
            "only root and the controller's user can make changes or see who watches; "
            "for other users or a proxy, add `api_token = TOKEN` to [obsta]"
        )
    if site.switches:
        yield (
            "a switch that is neither in the topology file nor in a section stays closed; "
            "to admit one, add `name = NAME` to [obsta.switch.DPID]"
        )
    if config.learn_router_ports and any(port.hosts_only for port in config.ports.values()):
        yield "a hosts_only port learns no router; for one that has any, add `router_ports = SWITCH:PORT` to [obsta]"
    if ports := [
        endpoint for endpoint, port in config.ports.items() if port.is_border_eligible and not port.is_link_eligible
    ]:
        sections = format_truncated_list(ports)
        yield f"a port with allowed_groups is never a link; leave links out of the section of {sections}"
