"""OBSTA as published. Its four phases:

1. Reference tree construction: ``_build_reference_tree`` here.
2. Candidate generation: ``_sort_staying_members`` here, and ``sprout`` in kernels/candidates.py.
3. Candidate patching: ``graft_stable``, ``contract`` and ``span_remaining`` there.
4. Final selection: ``select_candidate`` there, which runs phases 2 to 4 one candidate at a time.
"""

import numpy as np

from obsta_app.engine.kernels import candidates
from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.router import Router
from obsta_app.engine.stability import Stability
from obsta_app.engine.tree import Node, Tree


class Obsta(Router):
    """Chooses each slot's tree by the paper's four phases."""

    def __init__(self, network: Network, source: Node, parameters: Parameters) -> None:
        super().__init__(network, source, parameters)
        self._stability = Stability()

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        network = self.network
        nodes = [network.nodes[index] for index in accounting.members.tolist()]
        rows = np.array(network.get_rows(accounting.members.tolist()), np.int32)
        state = candidates.create_workspace(accounting, rows, network.distance, network.via)
        candidates.select_candidate(
            network.arrays,
            network.scratch,
            accounting,
            state,
            self._sort_staying_members(nodes),
            self._build_reference_tree(nodes),
            float(self.parameters.gamma),
        )
        return network.decode_tree(state.best_via, self.source, accounting.members)

    def _build_reference_tree(self, members: list[Node]) -> np.ndarray:
        """Return the stable members' indices in ``members``, by rising stability. RT is their shortest-path tree."""
        ranked = sorted(
            (self._stability.get_index(member, self.parameters), position) for position, member in enumerate(members)
        )
        return np.array(
            [position for stability, position in ranked if stability > self.parameters.stability_threshold], np.int32
        )

    def _sort_staying_members(self, members: list[Node]) -> np.ndarray:
        """Return the staying members' indices in ``members``, by distance from the source along the old tree."""
        depth = {self.source: 0.0}
        for child, parent in self.last_slot.tree.parent.items():
            depth[child] = depth[parent] + self.network.get_weight(child, parent)
        ranked = sorted(
            (depth[member], position) for position, member in enumerate(members) if member in self.last_slot.members
        )
        return np.array([position for _, position in ranked], np.int32)

    def _record_slots(self, members: frozenset[Node], slots: int) -> None:
        self._stability.record_slots(members, slots)
