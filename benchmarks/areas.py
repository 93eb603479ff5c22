"""Each controller's CPU time for a join in two areas, compared with one controller for the entire network.

The same two random halves, joined by one link, run on fake switches whose CPU time is excluded. The sender is in the
first half and the receiver in the second. Only a group's first receiver in an area is reported to the other area, and
its cost includes the first datagram, from which the receiver's area learns the stream.
"""

import random
import statistics
import time
from collections.abc import Callable
from typing import Any

from emulator.network import SOURCE, EmulatedNetwork, generate_random_links
from obsta_app.cli.output import format_table

SWITCHES_PER_AREA = 50
GROUP_COUNT = 100


class TimedAreas(EmulatedNetwork):
    """An emulated network that accumulates each controller's CPU time. With ``partitioned``, it has two areas."""

    def __init__(self, partitioned: bool) -> None:
        rng = random.Random(1)
        first, second = (generate_random_links(rng, SWITCHES_PER_AREA, SWITCHES_PER_AREA // 2) for _ in range(2))
        links = [
            *first,
            *((a + SWITCHES_PER_AREA, b + SWITCHES_PER_AREA) for a, b in second),
            (SWITCHES_PER_AREA, 2 * SWITCHES_PER_AREA),
        ]
        halves = range(1, SWITCHES_PER_AREA + 1), range(SWITCHES_PER_AREA + 1, 2 * SWITCHES_PER_AREA + 1)
        super().__init__(
            links, areas=halves if partitioned else (), slot_length=3600, audit_interval=3600, sender_timeout=3600
        )
        self.run_for(4)
        for number in range(GROUP_COUNT):
            self.start_stream((1 + number % SWITCHES_PER_AREA, 1), SOURCE, f"239.1.1.{number}")
        self.run_for(1)
        self.senders, self.seconds = dict(self.active_senders), [0.0] * len(self.areas)
        self.active_senders.clear()
        for area, controller in enumerate(self.controllers):
            controller.handle_message, controller.poll = (
                self._wrap_with_timer(area, f) for f in (controller.handle_message, controller.poll)
            )
        for dpid, session in self.sessions.items():
            area = self.area_by_dpid[dpid]
            session.encode_messages, session.decode_message = (
                self._wrap_with_timer(area, f) for f in (session.encode_messages, session.decode_message)
            )

    def measure_join(self, host: tuple[int, int], group: str) -> list[float]:
        """Return each controller's CPU seconds for one join. The clock is stopped, to exclude probes and queries."""
        self.seconds[:] = [0.0] * len(self.areas)
        self.join_group(host, group)
        self.run_until_idle()
        sender = self.senders[SOURCE, group]
        self.send_frame(sender, datagram := self._build_datagram(sender, SOURCE, group))
        self.run_until_idle()
        assert self.count_copies(sender, datagram)[host] == 1
        return list(self.seconds)

    def _wrap_with_timer(self, area: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def call_timed(*arguments: Any) -> Any:
            start_time = time.thread_time()
            result = function(*arguments)
            self.seconds[area] += time.thread_time() - start_time
            return result

        return call_timed


def main() -> None:
    networks, rng, rows = (TimedAreas(partitioned=False), TimedAreas(partitioned=True)), random.Random(2), []
    for receiver_type, port in (("first in its area", 1), ("further", 2)):
        joins = [
            ((SWITCHES_PER_AREA + rng.randint(1, SWITCHES_PER_AREA), port), f"239.1.1.{number}")
            for number in range(GROUP_COUNT)
        ]
        costs = [[cost for network in networks for cost in network.measure_join(*join)] for join in joins]
        single_ms, sender_area_ms, receiver_area_ms = (1e3 * statistics.median(column) for column in zip(*costs))
        rows.append(
            (
                receiver_type,
                f"{single_ms:.3f}",
                f"{sender_area_ms:.3f}",
                sender_area_ms / single_ms,
                f"{receiver_area_ms:.3f}",
                receiver_area_ms / single_ms,
            )
        )
    print(
        format_table(("viewer", "median ms, one controller", "sender's area", "ratio", "viewer's area", "ratio"), rows)
    )


if __name__ == "__main__":
    main()
