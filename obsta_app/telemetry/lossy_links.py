"""The lossy link directions. All detectors report here, and routing and health read only this."""

import logging
from collections.abc import Callable, Iterator, Set

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph
from obsta_app.discovery.losses import LossMeasurement, LossState
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch

log = logging.getLogger(__name__)


class LossyLinks(Component):
    """The current loss of each lossy link direction, in ``all``."""

    def __init__(self, context: Context, fabric: Fabric, graph: LinkGraph) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._graph = graph
        self.all: dict[DirectedLink, LossState] = {}
        # Callbacks invoked with each cleared direction, so that the detectors reset their state.
        self.clear_callbacks: list[Callable[[DirectedLink], None]] = []

    def report_loss(self, hop: DirectedLink, measurement: LossMeasurement, now: float) -> None:
        """Record ``measurement`` for ``hop``. Trees then use the link only as a last resort."""
        loss = self._fabric.get_loss(hop)
        loss.record_measurement(measurement, now)
        if hop not in self.all:
            self.all[hop] = loss
            self._graph.invalidate_graph()
            self.publish_conditions(now)

    def clear_loss(self, hop: DirectedLink, cause: str) -> None:
        """Return ``hop`` to normal use, and log ``cause``."""
        log.info("link %s to %s is no longer marked as lossy: %s", *hop, cause)
        self.all.pop(hop).clear()
        self._graph.invalidate_graph()
        for callback in self.clear_callbacks:
            callback(hop)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for (src_port, dst_port), loss in self.all.items():
            yield finding_types.LINK_LOSES.create_condition(
                port=src_port, peer=dst_port, loss=str(loss), share=1 - (loss.delivered or 0)
            )

    def on_tick(self, now: float) -> None:
        for hop in [hop for hop, loss in self.all.items() if loss.has_expired(now)]:
            self.clear_loss(hop, "probes of every size cross it")

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        for hop in [hop for hop in self.all if hop not in self._graph.ratings]:
            self.all.pop(hop).clear()

    def on_rules_repaired(self, switch: Switch, now: float) -> None:
        for hop, loss in list(self.all.items()):
            if hop.src_port.switch == switch.dpid and not loss.is_mtu_too_small:
                self.clear_loss(
                    hop, "the loss was caused by incorrect rules in the upstream switch, which were repaired"
                )
