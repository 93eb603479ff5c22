"""Keeps each stream's tree on working links within capacity, through joins, leaves, slots and topology changes."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Network, Parameters, Slot, create_router
from obsta_app.engine.network import EMPTY_NETWORK
from obsta_app.engine.router import CONVERGENCE_SLOTS
from obsta_app.engine.tree import Node
from obsta_app.planning import trees
from obsta_app.planning.demand import UNCONSTRAINED, Constraint, Demand
from obsta_app.planning.link_costs import LinkCosts
from obsta_app.planning.loads import MAX_LOAD_FOR_ESTIMATES, LinkDirection, LinkLoads, LinkProperties
from obsta_app.planning.preemption import PreemptionAttempt

# With more new or lighter links than this, every tree gets a slot without an estimate of its gain.
_MAX_REVIEWED_LINKS = 8
# The number of paths on which preemption is attempted for a join that does not fit.
_MAX_PATH_ATTEMPTS = 4
# Preempted trees are reoptimized at this interval, if capacity has been freed meanwhile.
_REOPTIMIZE_INTERVAL_SLOTS = 10
_RELATIVE_TOLERANCE = 1e-9
OVERLOAD_CAUSE = "a link has insufficient capacity for its streams"
_STRETCH_CAUSE = "a path is longer than max_stretch allows"
_NO_NODES: Set[Node] = frozenset()


class Planner:
    """Plans all trees. A member that does not fit is rejected if ``admission``, or else gets the least loaded path.

    If ``admission`` is None, it is rejected only where it would overload a link direction that ``is_protected``.

    ``unmodifiable`` nodes keep their existing paths, but no new path may include them.
    """

    def __init__(self, algorithm: str, parameters: Parameters, admission: bool | None = False) -> None:
        self.set_algorithm(algorithm, parameters)
        self.network = EMPTY_NETWORK
        self.loads = LinkLoads()
        self.admission = admission
        # The links that are new or lighter, until every tree has been reviewed for them.
        self._improved_links: set[tuple[Node, Node]] = set()
        self._reviews_requested = False
        # The demands that have changed or must change outside their own reconciliation, each with its cause.
        self._moved: dict[Demand, str | None] = {}
        self._preempted: dict[Demand, None] = {}
        self._next_reoptimize_slot: float = math.inf

    @property
    def needs_reviews(self) -> bool:
        return bool(self._improved_links) or self._reviews_requested

    @property
    def next_overload(self) -> LinkDirection | None:
        """The overloaded link that ``resolve_overload`` handles next."""
        return self.loads.next_overload

    def set_algorithm(self, algorithm: str, parameters: Parameters) -> None:
        """Set ``algorithm`` and ``parameters``. Each tree applies them at its next ``repair_tree``."""
        self.algorithm = algorithm
        self.parameters = parameters
        self._without_max_stretch = replace(parameters, max_stretch=None)

    def request_reviews(self) -> None:
        """Request a review of every tree, although no link has become lighter."""
        self._reviews_requested = True

    def finish_reviews(self) -> None:
        self._improved_links = set()
        self._reviews_requested = False

    def request_reconcile(self, demand: Demand, cause: str | None = None) -> None:
        """Record that ``demand`` must be reconciled. ``cause`` is the reason for its new tree."""
        self._moved[demand] = cause or self._moved.get(demand)

    def pop_moved(self) -> Mapping[Demand, str | None]:
        """Return and clear the demands passed to ``request_reconcile``, each with its cause."""
        moved = self._moved
        self._moved = {}
        return moved

    def set_network(self, network: Network, link_properties: Mapping[DirectedLink, LinkProperties]) -> list[Demand]:
        """Switch to ``network``. Return the affected demands, which need a repair, by descending priority."""
        old_network = self.network
        self.network = network
        self._improved_links = {pair for pair in self._improved_links if network.get_weight(*pair) < math.inf}
        self._improved_links.update(
            (a, b) for a, b, weight in network.iter_links() if weight < old_network.get_weight(a, b)
        )
        affected: dict[Demand, None] = {}
        for direction in self.loads.replace_links(link_properties):
            for demand in direction.demands:
                demand.affected_nodes += (direction.hop.dst_port.switch,)
            affected.update(direction.demands)
        return sorted(affected, key=lambda demand: -demand.priority)

    def open_demand(
        self, source: Node, owner: object, rate: int = 0, priority: int = 0, constraint: Constraint = UNCONSTRAINED
    ) -> Demand:
        """Return a new demand without members. ``owner`` is the caller's record of the stream."""
        router = create_router(self.algorithm, self.network, source, self._get_parameters(constraint))
        return Demand(self.algorithm, router, owner, rate, priority, constraint)

    def _get_parameters(self, constraint: Constraint) -> Parameters:
        return self.parameters if constraint.allows_max_stretch else self._without_max_stretch

    def set_priority(self, demand: Demand, priority: int) -> None:
        demand.priority = priority
        self.loads.mark_capacity_freed()

    def set_declared(self, demand: Demand, is_declared: bool) -> None:
        """Set whether the rate of ``demand`` is declared. Rejections and overloads are then evaluated again."""
        demand.is_declared = is_declared
        self.loads.mark_capacity_freed()

    def end_estimate(self, demand: Demand) -> None:
        """Record that the rate of ``demand`` is now measured or declared, so that its rejected members are retried."""
        if demand.is_estimated and demand.rejected:
            self.loads.mark_capacity_freed()
        demand.is_estimated = False

    def close_demand(self, demand: Demand) -> None:
        trees.replace_hops(self.loads, demand, {})
        demand.constraint.release_demand(demand)
        for demands in (self._moved, self._preempted):
            demands.pop(demand, None)

    def adopt_tree(self, demand: Demand, hops: Mapping[Node, DirectedLink], members: Iterable[Node]) -> None:
        """Continue ``demand`` from the deployed tree ``hops``, without the subtrees below failed links."""
        router = demand.router
        tree = trees.build_tree(router.source, hops).remove_subtrees(
            n for n, hop in hops.items() if hop not in self.loads.directions
        )
        router.network = self.network
        router.parameters = self._get_parameters(demand.constraint)
        router.adopt_tree(tree, [member for member in members if member in tree])
        router.allowed_arcs = demand.constraint.get_allowed_arcs(demand, self.network, _NO_NODES)
        demand.constraint.exempt_tree(demand)
        trees.replace_hops(self.loads, demand, {node: hops[node] for node in router.tree.parent})
        demand.affected_nodes = ()
        demand.is_rerouted = True

    def repair_tree(self, demand: Demand, unmodifiable: Set[Node] = _NO_NODES) -> bool:
        """Update ``demand`` to the current network and parameters. Call this before any other operation on it.

        Members downstream of a removed link are reattached if reachable, even over full links, which
        ``resolve_overload`` then handles. Those downstream of a heavier or drained link are rerouted if that gives a
        cheaper tree that fits. Return False if some member is no longer served.
        """
        router = demand.router
        parameters = self._get_parameters(demand.constraint)
        allowed_arcs = demand.constraint.get_allowed_arcs(demand, self.network, unmodifiable)
        is_current = (
            router.network is self.network and router.parameters is parameters and router.allowed_arcs is allowed_arcs
        )
        drained = self._find_drained_nodes(demand)
        if is_current and demand.algorithm == self.algorithm and not drained:
            return True
        old = trees.get_state(demand)
        old_hops = demand.hops
        if demand.algorithm != self.algorithm:
            demand.algorithm = self.algorithm
            demand.slot = None
            router = demand.router = create_router(self.algorithm, self.network, router.source, parameters)
        router.network = self.network
        router.parameters = parameters
        router.allowed_arcs = allowed_arcs
        affected = (*demand.affected_nodes, *(node for node in drained if node not in demand.affected_nodes))
        demand.affected_nodes = ()
        strict_costs = LinkCosts(self.loads, demand, unmodifiable)
        overload_costs = LinkCosts(self.loads, demand, unmodifiable, allow_overload=True)
        repaired = trees.compute_repair(self.loads, demand, old, affected, strict_costs, overload_costs)
        router.adopt_tree(*repaired)
        if violations := router.find_stretch_violations():
            router.adopt_tree(router.shorten_paths(violations), repaired.members)
            self.request_reconcile(demand, _STRETCH_CAUSE)
        if affected or violations or allowed_arcs:
            trees.sync_hops(self.loads, demand, overload_costs)
        has_moved = demand.hops != old_hops
        if drained and has_moved:
            self.request_reconcile(demand)
        demand.constraint.exempt_tree(demand)
        if allowed_arcs and has_moved and not affected:
            self.request_reconcile(demand, demand.constraint.cause)
        return len(repaired.members) == len(old.members)

    def _find_drained_nodes(self, demand: Demand) -> Sequence[Node]:
        """Return the nodes that ``demand`` enters by a drained link, or none if it is pinned."""
        drained = self.loads.drained
        if not drained or demand.is_pinned:
            return ()
        return [node for node, hop in demand.hops.items() if hop in drained]

    def attach_member(self, demand: Demand, member: Node, unmodifiable: Set[Node] = _NO_NODES) -> bool:
        """Attach ``member``. Return False if it is unreachable, or is rejected for insufficient capacity.

        If ``unmodifiable`` nodes block all paths that the constraint allows, it is temporarily violated.
        """
        demand.rejected.pop(member, None)
        if member in unmodifiable:
            return False
        if demand.router.allowed_arcs is None:
            return self._admit_member(demand, member, unmodifiable)
        if not demand.router.has_node(member):
            demand.constraint.prepare_join(demand, member, unmodifiable)
        if (
            (served := self._admit_member(demand, member, unmodifiable))
            or not unmodifiable
            or member in demand.rejected
        ):
            return served
        with trees.suspend_constraint(demand):
            served = self._admit_member(demand, member, unmodifiable)
        demand.constraint.exempt_tree(demand)
        return served

    def detach_member(self, demand: Demand, member: Node) -> None:
        demand.rejected.pop(member, None)
        trees.detach_member(self.loads, demand, member)

    def run_slot(self, demand: Demand, slot_number: int) -> tuple[Slot, bool]:
        """Run slot ``slot_number`` for ``demand``. Return the slot, and whether the next one must run too.

        The slots since the demand's last one are accounted as idle.
        """
        self._skip_idle_slots(demand, slot_number)
        demand.router.slot = slot_number
        return self._run_algorithm(demand, demand.router.members)

    def run_slot_with_members(
        self, demand: Demand, members: Set[Node], slot_number: int, unmodifiable: Set[Node]
    ) -> tuple[Slot, bool]:
        """Run a slot as the simulator does: the algorithm itself attaches the joiners and prunes the leavers.

        Algorithms do not handle admission or constraints. So if links lack headroom or are drained, or ``demand`` is
        constrained, ``members`` is first applied as individual joins and leaves.
        """
        router = demand.router
        before = trees.get_state(demand)
        if demand.constraint is not UNCONSTRAINED or self.loads.drained or not self.loads.has_headroom(demand.rate):
            for joiner in sorted(members - before.members):
                self.attach_member(demand, joiner, unmodifiable)
            for leaver in sorted(before.members - members):
                self.detach_member(demand, leaver)
            members = router.members
        self._skip_idle_slots(demand, slot_number)
        slot, _ = self._run_algorithm(demand, members)
        demand.unchanged_slots = demand.unchanged_slots + 1 if trees.get_state(demand) == before else 0
        return slot, demand.unchanged_slots < CONVERGENCE_SLOTS

    def delegate_slot(self, demand: Demand, joiners: Sequence[Node], slot_number: int) -> bool:
        """Run ``slot_number`` with the algorithm itself attaching ``joiners``; return whether to run the next too.

        The algorithm starts from its last tree, including the members that have left since, unless that was rerouted.
        If its new tree does not fit, ``attach_member`` extends the current one, and ``router.is_overridden`` is set.
        """
        router = demand.router
        self._skip_idle_slots(demand, slot_number)
        router.slot = slot_number
        current, last = trees.get_state(demand), router.last_slot
        if last.tree.prune(current.members) == current.tree:
            router.replace_tree(last.tree, last.members)
        for joiner in joiners:
            demand.clear_rejection(joiner)
        costs = LinkCosts(self.loads, demand, _NO_NODES)
        penalties = {} if self.loads.has_headroom(demand.rate) else costs.get_penalties()
        slot = router.step(current.members.union(joiners), penalties, enforce_tolls=False)
        if any(penalties.get(arc) == math.inf for arc in slot.tree.edges):
            router.replace_tree(*current)
            for joiner in joiners:
                self.attach_member(demand, joiner)
            router.adopt_tree(router.tree, router.members)
            router.is_overridden = True
        else:
            trees.sync_hops(self.loads, demand, costs)
        demand.unchanged_slots = (
            demand.unchanged_slots + 1 if trees.get_state(demand) == (last.tree, last.members) else 0
        )
        return demand.unchanged_slots < CONVERGENCE_SLOTS and bool(router.members)

    def _skip_idle_slots(self, demand: Demand, slot_number: int) -> None:
        if demand.slot is not None and slot_number - demand.slot > 1 and demand.router.surplus >= 0:
            demand.router.skip_slots(slot_number - demand.slot - 1)
        demand.slot = slot_number

    def _run_algorithm(self, demand: Demand, members: Set[Node]) -> tuple[Slot, bool]:
        router = demand.router
        if not demand.constraint.prepare_slot(demand):
            router.adopt_tree(router.tree, router.members)
            return router.last_slot, False
        before = router.tree
        costs = LinkCosts(self.loads, demand, _NO_NODES, self._find_closed_links(demand))
        penalties = {} if self.loads.has_headroom(demand.rate) else costs.get_penalties()
        slot = router.step(members, {**penalties, **self.loads.get_drain_penalties(before)})
        demand.changed_weight = 0.0
        if changed := slot.tree.parent != before.parent:
            trees.sync_hops(self.loads, demand, costs)
        self._preempted.pop(demand, None)
        if penalties:
            # A detour caused by other streams' load is not charged to this tree's deposit.
            self._preempted[demand] = None
            router.last_slot = replace(
                slot, deposit=max(slot.deposit, self.parameters.beta * slot.potential_rerouting_cost)
            )
        # A tree that costs more than its budget depletes its deposit, and needs further slots until that stops.
        return slot, changed or (
            not penalties and not router.allowed_arcs and router.surplus < -_RELATIVE_TOLERANCE * slot.budget
        )

    def review_tree(self, demand: Demand, unmodifiable: Set[Node] = _NO_NODES) -> float | None:
        """Repair ``demand``, and return a slot's estimated gain from new or lighter links, or None to skip the slot."""
        if demand.affected_nodes:
            return 0.0
        self.repair_tree(demand, unmodifiable)
        if len(self._improved_links) > _MAX_REVIEWED_LINKS or any(
            demand.router.tree.has_link(*pair) for pair in self._improved_links
        ):
            return 0.0
        gain = max((demand.router.estimate_link_gain(*pair) for pair in self._improved_links), default=0.0)
        return gain if gain > 0 else None

    def resolve_overload(self, unmodifiable: Set[Node] = _NO_NODES) -> None:
        """Reroute streams off ``next_overload``, or else shed those with the lowest priority."""
        loads = self.loads
        direction = loads.next_overload
        if direction is None:
            return
        loads.set_overload_pending(direction, False)
        attempt = PreemptionAttempt(loads, unmodifiable, partial(self.repair_tree, unmodifiable=unmodifiable))
        if direction.excess < direction.unresolved_excess:
            with loads.ignore_freed_capacity():
                attempt.resolve_overload(direction)
        self._record_moves(attempt)
        is_unfinished = direction.excess > 0 and bool(attempt.moved) and not attempt.remaining_moves
        loads.set_overload_pending(direction, is_unfinished)
        if direction.excess <= 0 or is_unfinished:
            return
        if any(demand.affected_nodes for demand in direction.demands):
            loads.mark_capacity_freed()  # Their repair may free capacity.
        else:
            direction.unresolved_excess = min(direction.unresolved_excess, direction.excess)
            self._shed_load(direction, unmodifiable)

    def poll_retries(self, slot_number: int) -> tuple[bool, list[Demand]]:
        """Return whether capacity was freed for rejected members, and the preempted demands to reoptimize.

        Call this once per slot or second, with its ``slot_number``.
        """
        has_freed_capacity = self.loads.poll_freed_capacity()
        if has_freed_capacity:
            self._next_reoptimize_slot = min(self._next_reoptimize_slot, slot_number + _REOPTIMIZE_INTERVAL_SLOTS)
        if slot_number < self._next_reoptimize_slot:
            return has_freed_capacity, []
        self._next_reoptimize_slot = math.inf
        return has_freed_capacity, list(self._preempted)

    def _admit_member(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> bool:
        closed = self._find_closed_links(demand)
        if trees.attach_member(self.loads, demand, member, LinkCosts(self.loads, demand, unmodifiable, closed)):
            return True
        if self.loads.has_headroom(demand.rate) or not demand.router.filter_reachable(frozenset((member,))):
            return False
        if closed:
            demand.rejected[member] = None
            return False
        return self._attach_with_preemption(demand, member, unmodifiable) or self._overload_or_reject(
            demand, member, unmodifiable
        )

    def _find_closed_links(self, demand: Demand) -> Collection[LinkDirection]:
        """Return the protected link directions that are too full for ``demand`` to enter before it is measured."""
        if not demand.is_estimated or self.admission is not None:
            return ()
        busy = (x for x in self.loads.busy if x.reserved + x.background > MAX_LOAD_FOR_ESTIMATES * x.capacity)
        return {direction for direction in busy if demand not in direction.demands and direction.is_protected}

    def _attach_with_preemption(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> bool:
        with self.loads.ignore_freed_capacity():
            attempt = self._preempt_path(demand, member, unmodifiable)
        if attempt:
            self._record_moves(attempt, requester=demand)
        return attempt is not None

    def _preempt_path(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> PreemptionAttempt | None:
        excluded: set[LinkDirection] = set()
        for _ in range(_MAX_PATH_ATTEMPTS):
            attempt = PreemptionAttempt(self.loads, unmodifiable, partial(self.repair_tree, unmodifiable=unmodifiable))
            overloaded = self._force_attach(
                attempt, demand, member, LinkCosts(self.loads, demand, unmodifiable, excluded, allow_overload=True)
            )
            if overloaded is None:
                break
            excesses = {direction: direction.excess for direction in overloaded}
            bottleneck = next(
                (x for x in overloaded if x.excess >= x.unresolved_excess or not attempt.resolve_overload(x, {demand})),
                None,
            )
            if bottleneck is None:
                return attempt
            attempt.undo_moves()
            bottleneck.unresolved_excess = min(bottleneck.unresolved_excess, excesses[bottleneck])
            excluded.add(bottleneck)
        return None

    def _overload_or_reject(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> bool:
        """Attach ``member`` over full links, or reject it. Return whether it was attached."""
        attempt = PreemptionAttempt(self.loads, unmodifiable, self.repair_tree)
        overloaded = self._force_attach(
            attempt, demand, member, LinkCosts(self.loads, demand, unmodifiable, allow_overload=True)
        )
        if overloaded is None:
            return False
        if not self.admission and all(self._may_overload(demand, direction) for direction in overloaded):
            return True
        with self.loads.ignore_freed_capacity():
            attempt.undo_moves()
        demand.rejected[member] = None
        return False

    def _may_overload(self, demand: Demand, direction: LinkDirection) -> bool:
        """Return whether ``demand`` may stay on ``direction``, which it has just overloaded.

        It never may beside a higher priority. Under admission control, shedding lower priorities must end the overload.
        """
        if any(other.priority > demand.priority for other in direction.demands):
            return False
        if not self._controls_admission(direction):
            return True
        return direction.excess <= sum(other.rate for other in direction.demands if other.priority < demand.priority)

    def _controls_admission(self, direction: LinkDirection) -> bool:
        return direction.is_protected if self.admission is None else self.admission

    def _force_attach(
        self, attempt: PreemptionAttempt, demand: Demand, member: Node, costs: LinkCosts
    ) -> list[LinkDirection] | None:
        """Attach ``member`` regardless of capacity. Return the links that this overloads, or None without a path."""
        attempt.save_checkpoint(demand)
        before = dict(demand.hops)
        if not trees.attach_member(self.loads, demand, member, costs):
            return None
        entered = (self.loads.directions[hop] for node, hop in demand.hops.items() if before.get(node) != hop)
        return [direction for direction in entered if direction.excess > 0]

    def _shed_load(self, direction: LinkDirection, unmodifiable: Set[Node]) -> None:
        """Reject members downstream of the overloaded ``direction``: lowest priority first, then latest arrival.

        If ``admission`` is None and the declared rates alone fit, undeclared streams are shed first within a priority.
        """
        highest = max((demand.priority for demand in direction.demands), default=0)
        latest_first = reversed(direction.demands)
        declared_load = sum(demand.rate for demand in direction.demands if demand.is_declared)
        keeps_declared = self.admission is None and direction.is_declared and declared_load <= direction.capacity
        for demand in sorted(latest_first, key=lambda demand: (demand.priority, keeps_declared and demand.is_declared)):
            if direction.reserved <= direction.capacity:
                return
            if demand.priority == highest and not self._controls_admission(direction):
                return
            self.repair_tree(demand, unmodifiable)
            if demand.rate and demand in direction.demands:
                tree, members = trees.get_state(demand)
                remaining = tree.remove_subtrees((direction.hop.dst_port.switch,))
                disconnected = (member for member in tree.parent if member in members and member not in remaining)
                demand.rejected.update(dict.fromkeys(disconnected))
                demand.router.adopt_tree(remaining, members.difference(demand.rejected))
                trees.sync_hops(self.loads, demand, LinkCosts(self.loads, demand, unmodifiable))
                self.request_reconcile(demand, OVERLOAD_CAUSE)

    def _record_moves(self, attempt: PreemptionAttempt, requester: Demand | None = None) -> None:
        if attempt.moved:
            self.loads.mark_capacity_freed()
        for demand, _ in attempt.moved:
            self._preempted[demand] = None
            if demand is not requester:
                self.request_reconcile(demand, OVERLOAD_CAUSE)
