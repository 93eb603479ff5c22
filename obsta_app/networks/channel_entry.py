"""The format-independent entry of a channel list."""

from typing import NamedTuple


class ChannelEntry(NamedTuple):
    """One parsed channel. ``rate`` is in Mbit/s, and ``backup`` is the address of the backup encoder.

    A channel with several sources has one entry for each. An entry without a ``source`` accepts every sender that is
    not in ``excluded_sources``, or no sender if it has ``unresolved_sources``.
    """

    line: int
    name: str | None
    group: str
    source: str | None = None
    rate: float | None = None
    priority: int | None = None
    backup: str | None = None
    always_on: bool | None = None
    udp_port: int | None = None
    excluded_sources: frozenset[str] = frozenset()
    # Host names and invalid addresses in the channel's source filter.
    unresolved_sources: tuple[str, ...] = ()
