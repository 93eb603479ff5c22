"""The controller's CPU time for one join and one leave, as a function of the tree size.

The entire controller runs against fake switches, whose CPU time is excluded. Most switches have three member ports. A
joiner is an additional port on one of those, or the first on an off-tree switch. Slots are excluded, since they process
the entire tree by design.
"""

import gc
import random
import statistics
import time
from collections.abc import Callable
from typing import Any

from emulator.network import GROUP, EmulatedNetwork, generate_random_links
from obsta_app.cli.output import format_table

SIZES = (20, 100, 500)
OFF_TREE_SWITCH_COUNT = 10
PORTS = (1, 2, 3, 4)
ROUND_COUNT = 10


class TimedNetwork(EmulatedNetwork):
    """An emulated network with one stream, which accumulates the controller's CPU time in ``seconds``."""

    seconds = 0.0

    def __init__(self, size: int) -> None:
        rng = random.Random(size)
        links = generate_random_links(rng, size, size // 2) + [
            (rng.randint(1, size), size + n + 1) for n in range(OFF_TREE_SWITCH_COUNT)
        ]
        timer_options = {"slot_length": 3600, "audit_interval": 3600, "sender_timeout": 3600, "drain_time": 0.01}
        super().__init__(links, host_ports=PORTS, fast_leave=True, **timer_options)
        self.start_stream((1, 4))
        for switch in range(1, size + 1):
            for port in PORTS[:3]:
                self.join_group((switch, port), GROUP)
        self.run_for(3)
        self.active_senders.clear()
        self.joiners = [
            (switch, 4) for switch in range(size - OFF_TREE_SWITCH_COUNT + 1, size + OFF_TREE_SWITCH_COUNT + 1)
        ]
        self.controller.handle_message, self.controller.poll = map(
            self._wrap_with_timer, (self.controller.handle_message, self.controller.poll)
        )
        for session in self.sessions.values():
            session.encode_messages, session.decode_message = (
                self._wrap_with_timer(session.encode_messages),
                self._wrap_with_timer(session.decode_message),
            )

    def measure_action(self, action: Callable[[Any, str], None], host: tuple[int, int]) -> float:
        """Return the CPU seconds of ``action`` for ``host``. The clock is stopped, to exclude probes and queries."""
        self.seconds = 0.0
        action(host, GROUP)
        self.run_until_idle()
        return self.seconds

    def _wrap_with_timer(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call_timed(*arguments: Any) -> Any:
            start_time = time.thread_time()
            result = function(*arguments)
            self.seconds += time.thread_time() - start_time
            return result

        return call_timed


def main() -> None:
    networks = [TimedNetwork(size) for size in SIZES]
    gc.disable()  # One GC pass over all three networks would be attributed to a single join or leave.
    joins, leaves = ({network: [] for network in networks} for _ in range(2))  # type: ignore[var-annotated]
    for network in networks * ROUND_COUNT:  # Interleaved, to cancel CPU speed drift.
        joins[network] += [network.measure_action(network.join_group, host) for host in network.joiners]
        assert all(
            host not in network.get_stream().outgoing_ports.waiting_since
            for host in network.get_stream().outgoing_ports
        )
        leaves[network] += [network.measure_action(network.leave_group, host) for host in network.joiners]
        network.run_for(0.1)
    means = [[1e3 * statistics.fmean(times[network]) for times in (joins, leaves)] for network in networks]
    rows = [
        (size, 3 * size, f"{join:.3f}", join / means[0][0], f"{leave:.3f}", leave / means[0][1])
        for size, (join, leave) in zip(SIZES, means)
    ]
    print(format_table(("switches", "member ports", "ms a join", "of smallest", "ms a leave", "of smallest"), rows))


if __name__ == "__main__":
    main()
