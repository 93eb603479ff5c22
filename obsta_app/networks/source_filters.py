"""Source filters of channels. A filter that cannot be evaluated accepts no sender, and never every sender."""

from collections.abc import Iterable

from obsta_app.addressing.addresses import parse_source
from obsta_app.networks.channel_entry import ChannelEntry

ANY_SOURCE = "", "0.0.0.0", "::", "*"


def apply_source_filter(entry: ChannelEntry, included: Iterable[str], excluded: Iterable[str]) -> list[ChannelEntry]:
    """Return a copy of ``entry`` for each ``included`` source that is not ``excluded``, or one without a source."""
    sources, invalid_sources = _parse_sources(entry.group, included)
    exclusions, invalid_exclusions = _parse_sources(entry.group, excluded)
    unresolved = (*invalid_sources, *invalid_exclusions)
    if accepted := [source for source in sources if source not in exclusions]:
        return [entry._replace(source=source, unresolved_sources=unresolved) for source in accepted]
    # Any address that is left in ``sources`` is both included and excluded.
    return [entry._replace(excluded_sources=frozenset(exclusions), unresolved_sources=(*unresolved, *sources))]


def _parse_sources(group: str, texts: Iterable[str]) -> tuple[dict[str, None], list[str]]:
    """Return the normalized host addresses of the address family of ``group``, and the remaining ``texts``."""
    addresses: dict[str, None] = {}
    invalid = []
    for text in texts:
        if (address := text.strip("[]").partition("%")[0]) in ANY_SOURCE:
            continue
        try:
            addresses[parse_group_source(group, address)] = None
        except ValueError:
            invalid.append(text)
    return addresses, invalid


def parse_group_source(group: str, text: str) -> str:
    """Return the normalized address of a sender to ``group``. Raises ValueError."""
    source = parse_source(text)
    if (":" in source) != (":" in group):
        raise ValueError(f"{source} and the group {group} are not both IPv4 or both IPv6")
    return source
