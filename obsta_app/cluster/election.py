"""Leader election and storage of the run-time settings, both in etcd.

The leader is the controller that created the key ``leader``, under a lease that it keeps renewing. etcd only elects it.
The switches do the fencing: they accept writes from the controller with the highest generation. A leader that loses
etcd can therefore continue for as long as the switches accept its writes.
"""

import logging
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from obsta_app.cluster.etcd import DATABASE_FULL_MESSAGE, ClusterError, EtcdClient, KeyValue, UnconfirmedWriteError

log = logging.getLogger(__name__)

# The shortest lease that etcd grants by default.
LEASE_SECONDS = 2
ROUND_SECONDS = 0.25
# A controller that has stepped down does not campaign for this long.
CAMPAIGN_BACKOFF_SECONDS = 3.0
# A larger state is stored compressed, since each write adds all of it to etcd's history.
_MAX_UNCOMPRESSED_BYTES = 1 << 15
# etcd's history is compacted once our writes have added this much to it.
_MAX_HISTORY_BYTES = 1 << 20
_WRITE_OVERHEAD_BYTES = 500
_SPACE_CHECK_INTERVAL_SECONDS = 2.0
# Generations are compared modulo this, as in OpenFlow. A switch without one reports the maximum value.
_GENERATION_MODULUS = 1 << 64


class Leadership(NamedTuple):
    """The result of an election. ``generation`` and ``leader``, a REST URL, describe the current leader."""

    is_leader: bool = False
    generation: int | None = None
    leader: str | None = None
    error: str | None = None
    is_compaction_denied: bool = False


class Election:
    """One controller's participation in the election. ``initial_state`` is stored if etcd has no state yet.

    Calls block on the network, and must not overlap.
    """

    def __init__(self, etcd: EtcdClient, address: str, initial_state: str | None) -> None:
        self._etcd, self._address, self._initial_state = etcd, address, initial_state
        self.leadership = Leadership()
        # Set only on the leader.
        self.state: str | None = None
        self._lease = self._leader_revision = self._state_revision = 0
        self._has_unconfirmed_write = False
        self._backoff_until = self._next_space_check = 0.0
        self._history_bytes, self._is_full = 0, False
        self._may_compact = True

    def run_round(self, switch_generations: Iterable[int] = ()) -> None:
        """Renew the lease, or campaign if there is no leader, and update ``leadership``.

        The leader's generation is advanced if any of ``switch_generations`` is ahead of it.
        """
        try:
            self._update_leadership(list(switch_generations))
            self._check_space()
        except ClusterError as error:
            self.leadership = self.leadership._replace(error=str(error))

    def step_down(self) -> None:
        """Give up the leadership without blocking. The next round or ``release_lease`` revokes the lease."""
        self.leadership, self._backoff_until = (
            Leadership(error=self.leadership.error),
            time.monotonic() + CAMPAIGN_BACKOFF_SECONDS,
        )

    def release_lease(self) -> None:
        lease, self._lease = self._lease, 0
        with suppress(ClusterError):  # The lease then expires.
            if lease:
                self._etcd.revoke_lease(lease)

    def store_state(self, text: str) -> None:
        """Replace the state with ``text``. Raises ClusterError unless etcd confirms it and we are still the leader.

        The write is conditional on the revision that it replaces, so a delayed write cannot undo a later one.
        """
        if self.leadership.error:
            raise ClusterError(self.leadership.error)
        value = _encode_state(text)
        try:
            revision = self._replace_state(value)
        except ClusterError as error:
            self._has_unconfirmed_write = True
            raise UnconfirmedWriteError(str(error)) from None
        if revision is None:
            raise ClusterError("this controller no longer leads, or another client has changed the state in etcd")
        self._has_unconfirmed_write = False
        self.state, self._state_revision = text, revision
        self._history_bytes += len(value) + _WRITE_OVERHEAD_BYTES
        if self._history_bytes > _MAX_HISTORY_BYTES:
            self._history_bytes = 0
            self._compact_history(revision)

    def _replace_state(self, value: bytes) -> int | None:
        """Write ``value`` and return its revision, or None if etcd has rejected the write."""
        guard = "leader", self._leader_revision
        if revision := self._etcd.put_key("state", value, guard=guard, modified=self._state_revision):
            return revision
        # An unconfirmed write of ours may have been committed: an earlier one, or this one through another etcd member.
        stored = self._etcd.get_key("state")
        if stored and stored.value == value:
            return stored.mod_revision
        if stored and self._has_unconfirmed_write:
            return self._etcd.put_key("state", value, guard=guard, modified=stored.mod_revision)
        return None

    def _compact_history(self, revision: int) -> None:
        """Compact up to ``revision``. Only a permission error counts, as another client may have done it."""
        try:
            self._etcd.compact_history(revision)
            self._may_compact = True
        except ClusterError as error:
            self._may_compact &= "permission denied" not in str(error)

    def _check_space(self) -> None:
        """Raise ClusterError if etcd is full. It still renews leases then, so only a write would reveal it."""
        if time.monotonic() >= self._next_space_check:
            self._next_space_check = time.monotonic() + _SPACE_CHECK_INTERVAL_SECONDS
            with suppress(ClusterError):  # The etcd user may lack the permission.
                self._is_full = self._etcd.is_full()
        if self._is_full:
            raise ClusterError(f"etcd: {DATABASE_FULL_MESSAGE}")

    def _update_leadership(self, switch_generations: list[int]) -> None:
        etcd = self._etcd
        if self._initial_state is not None:
            if etcd.put_key("state", _encode_state(self._initial_state)):
                log.info("the state file has been imported into etcd, and is no longer read or written")
            self._initial_state = None
        if time.monotonic() < self._backoff_until:
            self.release_lease()
        elif self._lease and not etcd.renew_lease(self._lease):
            self._lease = 0
        holder = etcd.get_key("leader")
        if holder is None and time.monotonic() >= self._backoff_until:
            self._lease = self._lease or etcd.grant_lease(LEASE_SECONDS)
            etcd.put_key("leader", self._address.encode(), self._lease)
            holder = etcd.get_key("leader")
        if holder and holder.lease == self._lease:
            self._advance_epoch(holder, switch_generations)
            self._sync_leader_state(holder)
        else:
            self.release_lease()
            self._has_unconfirmed_write = False
            self.leadership = self._build_leadership(holder, False) if holder else Leadership()

    def _advance_epoch(self, holder: KeyValue, switch_generations: list[int]) -> None:
        """Advance the epoch if ``switch_generations`` is ahead, as after an etcd restore or a move between clusters.

        The write is conditional on ``holder``, so a former leader remains fenced.
        """
        cached_generation = (
            self.leadership.generation
            if self.leadership.is_leader and holder.create_revision == self._leader_revision
            else None
        )
        own_generation = cached_generation or self._build_leadership(holder, True).generation or 0
        distances = (
            (other - own_generation) % _GENERATION_MODULUS
            for other in switch_generations
            if other != _GENERATION_MODULUS - 1
        )
        if max_distance := max((distance for distance in distances if distance < _GENERATION_MODULUS // 2), default=0):
            epoch = ((own_generation + max_distance) % _GENERATION_MODULUS >> 32) + 1
            if self._etcd.put_key("epoch", b"%d" % epoch, guard=("leader", holder.create_revision)) is None:
                raise ClusterError("this controller no longer leads")
            log.warning("a switch has a later generation than etcd assigned, so the epoch is now %d", epoch)

    def _sync_leader_state(self, holder: KeyValue) -> None:
        leadership, self._leader_revision = self._build_leadership(holder, True), holder.create_revision
        if not self.leadership.is_leader:  # A write from an earlier term can no longer commit.
            self._has_unconfirmed_write = False
        stored = self._etcd.get_key("state", with_value=False)
        if stored is None:
            self._state_revision = 0
        if self._has_unconfirmed_write:
            # Rewriting the state reverts an unconfirmed write, or prevents it from committing.
            self.leadership = self.leadership._replace(error=None)
            self.store_state(self.state or "")
        elif (stored.mod_revision if stored else 0) != self._state_revision and (stored := self._etcd.get_key("state")):
            with suppress(zlib.error):
                stored = stored._replace(value=zlib.decompress(stored.value))
            self.state, self._state_revision = stored.value.decode(errors="replace"), stored.mod_revision
        elif stored is None and self.leadership.is_leader and self.state:  # etcd has lost its data.
            self._initial_state = self.state
        if time.monotonic() >= self._backoff_until:
            self.leadership = leadership._replace(is_compaction_denied=not self._may_compact)

    def _build_leadership(self, holder: KeyValue, is_leader: bool) -> Leadership:
        """Derive the generation from ``holder`` and the epoch, a timestamp, since a new etcd restarts at revision 1."""
        if (epoch := self._etcd.get_key("epoch")) is None:
            self._etcd.put_key("epoch", b"%d" % time.time())
            epoch = self._etcd.get_key("epoch")
        epoch_value = int(epoch.value) if epoch and epoch.value.isdigit() else 0
        return Leadership(
            is_leader,
            ((epoch_value << 32) + holder.create_revision) % _GENERATION_MODULUS,
            holder.value.decode(errors="replace"),
        )


def _encode_state(text: str) -> bytes:
    return text.encode() if len(text) <= _MAX_UNCOMPRESSED_BYTES else zlib.compress(text.encode())
