"""obsta+: a local search with a multi-slot horizon, under OBSTA's deposit rule and with OBSTA as its fallback."""

from functools import lru_cache

import numpy as np

from obsta_app.engine.allowed_arcs import compute_stretches
from obsta_app.engine.kernels import search
from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.ledger import Slot, create_accounting
from obsta_app.engine.network import Network
from obsta_app.engine.obsta import Obsta
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.tree import Node, Tree

# A tree's horizon is the minimum plus a fraction of the mean membership duration, capped at the maximum.
MIN_HORIZON_SLOTS = 3.0
HORIZON_DURATION_FRACTION = 0.15
MAX_HORIZON_SLOTS = 20.0
# The prior for the mean membership duration, and its weight as a number of observed leaves.
PRIOR_DURATION_SLOTS = 40.0
PRIOR_WEIGHT = 0.3
CHURN_DECAY = 0.9
# The downstream member count of a typical link.
TYPICAL_MEMBERS = 2
# Above this downstream member count, a link's lifetime hardly changes.
MAX_MEMBERS = 32
# At or above this β, a link's expected lifetime is charged in full.
FULL_LIFETIME_BETA = 0.6

# Random rebuilds per join or leave. A tree without staying members gets more, since it has no rerouting cost.
TRIALS_PER_EVENT = 4
TRIALS_PER_FIRST_MEMBER = 40
# The search's limit on steps (links scanned and tree nodes visited) per trial.
STEPS_PER_TRIAL = 20_000
# Trials on larger trees take longer and gain less, so a slot's step limit is linear in its member count.
STEPS_PER_SLOT = 30_000_000
STEPS_PER_MEMBER = 110_000


class ObstaPlus(Obsta):
    """Improves the previous tree by local search in each slot."""

    supports_penalties = True

    def __init__(self, network: Network, source: Node, parameters: Parameters) -> None:
        super().__init__(network, source, parameters)
        self._member_slots = 0.0
        self._leave_count = 0.0
        self._slot_count = 0

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        network = self.network
        # Costs are relative to the last slot, but moving a member that was attached since then is a reroute too.
        unchanged = self.tree is self.last_slot.tree and self.members == self.last_slot.members
        current = (
            accounting
            if unchanged
            else create_accounting(network, self.parameters, Slot(self.tree, self.members), members, accounting.penalty)
        )._replace(is_directed=accounting.is_directed)
        per_event = TRIALS_PER_EVENT if current.is_staying.any() else TRIALS_PER_FIRST_MEMBER
        trials = per_event * len(members ^ self.last_slot.members) if len(members) > 1 else 0
        lifetimes = _compute_lifetimes(self._mean_duration, self.parameters.beta)
        lifetime = lifetimes.item(TYPICAL_MEMBERS)
        state = search.create_workspace(network.arrays, self._slot_count, lifetimes)
        max_steps = STEPS_PER_TRIAL * (trials + 64)
        max_steps = min(
            max_steps, STEPS_PER_SLOT + STEPS_PER_MEMBER * len(members), self.parameters.max_steps or max_steps
        )
        if not search.attach_joiners(network.arrays, network.scratch, current, state, lifetime):
            state.via[:] = network.encode_tree(self._extend_tree(self.tree, members))
        if not search.improve_tree(
            network.arrays, network.scratch, accounting, current, state, lifetime, trials, max_steps
        ):
            # The deposit is insufficient. OBSTA's tree is always sufficient (Lemma 1), so restart from it.
            fallback = self._build_sufficient_tree(accounting, members)
            # Avoiding penalties takes precedence over the deposit.
            if not network.sum_penalties(accounting.penalty, fallback):
                state.via[:] = network.encode_tree(fallback)
                search.improve_tree(
                    network.arrays, network.scratch, accounting, current, state, lifetime, trials, max_steps
                )
        return network.decode_tree(state.via, self.source, accounting.members)

    def _build_sufficient_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        tree, max_stretch = super()._choose_tree(accounting, members), self.parameters.max_stretch
        if max_stretch and max(compute_stretches(self.network, tree, members).values()) > max_stretch:
            return self.network.decode_tree(accounting.shortest_via, self.source, accounting.members)
        return tree

    def _record_slots(self, members: frozenset[Node], slots: int) -> None:
        """Update the churn estimate, which replaces the stability index and needs no session length."""
        decay = CHURN_DECAY**slots
        before = self.last_slot.members
        self._member_slots = decay * self._member_slots + len(before) * (1 - decay) / (1 - CHURN_DECAY)
        self._leave_count = decay * self._leave_count + len(before - members)
        if members or self._slot_count:  # A trace and a stream may have begun at different times before the first join.
            self._slot_count += slots

    @property
    def _mean_duration(self) -> float:
        """The recent mean membership duration in slots, rounded to two significant digits."""
        duration = (self._member_slots + PRIOR_WEIGHT * PRIOR_DURATION_SLOTS) / (self._leave_count + PRIOR_WEIGHT)
        return float(f"{max(1.0, duration):.2g}")


@lru_cache(1 << 9)
def _compute_lifetimes(duration: float, beta: float) -> np.ndarray:
    """Return a link's expected lifetime in slots, indexed by its downstream member count.

    A link is needed while any of those members stays. Later slots are discounted, since the tree may have changed.
    Below FULL_LIFETIME_BETA the differences scale with ``beta``: without rerouting cost, all lifetimes are equal.
    """
    horizon = min(MAX_HORIZON_SLOTS, MIN_HORIZON_SLOTS + HORIZON_DURATION_FRACTION * duration)
    slots = np.arange(round(5 * horizon))
    has_left = 1 - (1 - 1 / duration) ** slots
    is_needed = 1 - has_left ** np.arange(MAX_MEMBERS + 1)[:, None]
    lifetimes = (is_needed * (1 - 1 / horizon) ** slots).sum(axis=1)
    if beta >= FULL_LIFETIME_BETA:
        return lifetimes
    typical = lifetimes[TYPICAL_MEMBERS]
    return typical + (lifetimes - typical) * beta / FULL_LIFETIME_BETA
