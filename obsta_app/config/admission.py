"""Detects whether the default admission control applies, which it can only if ``admission_control`` is unset."""

from obsta_app.config.options import Config
from obsta_app.networks.site import Site


def uses_default_admission(config: Config, site: Site) -> bool:
    """Return whether ``admission_control`` is unset, and ``config`` and ``site`` declare both a capacity and a rate.

    A capacity that is set over REST has the same effect, but is in neither argument.
    """
    has_capacity = config.link_capacity or site.capacities or any(port.capacity for port in config.ports.values())
    has_rate = config.group_rates or any(entry.rate for entry in site.channels.entries.values())
    return config.admission_control is None and bool(has_capacity and has_rate)
