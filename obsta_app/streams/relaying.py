"""Selects the ports to which the controller relays datagrams that match no rule yet.

A decoder needs a video's first datagrams, so the controller relays them. Relaying ends when the root flow takes effect,
at a time that only the switch knows. A port that this flow does not reach is therefore skipped until it has its own
rules. Otherwise it would receive a few datagrams and then a gap.
"""

from collections.abc import Iterator, Mapping

from obsta_app.forwarding.trees import ForwardingEntry
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitQueue, WaitReason


def iter_relay_ports(stream: Stream, wait_queue: WaitQueue) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Yield each switch with the member ports of ``stream`` that its rules will continue to serve."""
    tree = _get_current_entries(stream)
    rejected = stream.demand.rejected if stream.demand else ()
    for switch, ports in stream.outgoing_ports.ports.items():
        if tree is not None:
            entry = tree.get(switch)
            served_ports = entry.host_ports if entry else None
            ports = tuple(port for port in served_ports or () if port in ports)
        if ports and switch not in rejected and not wait_queue.is_waiting(stream, WaitReason.SLOT, switch):
            yield switch, ports


def _get_current_entries(stream: Stream) -> Mapping[int, ForwardingEntry | None] | None:
    """Return the installed or pending forwarding entries for the current sender of ``stream``, or None."""
    installed_tree = stream.installed_tree
    if (
        installed_tree.sender
        and installed_tree.sender == stream.sender
        and installed_tree.sender.switch not in installed_tree.missing_rule_switches
    ):
        return installed_tree.entries
    change = stream.update.change if stream.update else None
    if change and change.desired_tree and change.desired_tree.sender == stream.sender:
        return change.entries
    return None
