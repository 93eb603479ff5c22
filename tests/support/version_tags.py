"""Networks that reroute with version tags."""

from collections import Counter

from emulator.hp_switch import Fake5406
from emulator.network import RING, EmulatedNetwork
from emulator.wire import ETH_SRC, SET_SOURCE, UNSUPPORTED, OpenFlowError

EXPECTED_COPIES = Counter([(3, 1), (4, 1)])


class TagRejectingSwitch(Fake5406):
    """An HP switch that rejects flows that match or write the source MAC, as set by ``rejected_operation``."""

    rejected_operation = "matching"

    def check_flow(self, flow):
        super().check_flow(flow)
        uses = {
            "matching": any(field == ETH_SRC for field, _, _ in flow.match),
            "writing": SET_SOURCE in dict(flow.actions),
        }
        if uses.get(self.rejected_operation):
            raise OpenFlowError(UNSUPPORTED)


def build_ring(switch_type=Fake5406, switch_types=None, **options):
    network = EmulatedNetwork(
        [*RING, (2, 5)], {**dict.fromkeys(range(1, 7), switch_type), **(switch_types or {})}, algorithm="spt", **options
    )
    network.set_weight(1, 6, 9)
    network.set_weight(4, 5, 2)
    return network.start_default_stream(*EXPECTED_COPIES)


def trigger_reroute(network, seconds=0.0):
    """Change the parent of switch 4 from 3 to 5, which changes the entries of switches 2 and 3."""
    network.set_weight(3, 4, 9)
    network.run_for(seconds)
