"""Storage backends for the state: the state file, or a cluster's etcd. A failed save raises ApiError."""

import fcntl
import logging
import os
from pathlib import Path
from typing import Protocol

from obsta_app.api import state
from obsta_app.api.errors import ApiError
from obsta_app.api.state import State
from obsta_app.cluster.election import Election
from obsta_app.cluster.etcd import ClusterError, UnconfirmedWriteError
from obsta_app.inputs.textfile import InputError

log = logging.getLogger(__name__)

_RETRY_HEADERS = {"Retry-After": "1"}


class Store(Protocol):
    """A storage backend. ``name`` identifies it in messages."""

    name: str

    def load_state(self) -> State: ...

    def save_state(self, new_state: State) -> None: ...


class FileStore:
    """Stores the state in the file ``path``."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.name = str(path)

    def acquire_lock(self) -> None:
        """Lock the file for the lifetime of this process. Raises InputError if another controller holds the lock."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(os.open(f"{self._path}.lock", os.O_RDWR | os.O_CREAT, 0o600), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(self._path, None, "another controller uses it; give each its own state_file") from None
        except OSError as error:
            log.warning("%s cannot be written (%s), so nothing can be set over REST", self._path, error.strerror)

    def load_state(self) -> State:
        return state.load_state(self._path)

    def save_state(self, new_state: State) -> None:
        try:
            # Raises for a file that was corrupted after start-up, so it is not overwritten.
            self.load_state()
            state.save_state(self._path, new_state)
        except (OSError, InputError) as error:
            raise ApiError(507, f"nothing was changed, since the state file cannot be written: {error}") from None


class ClusterStore:
    """Stores the state in etcd. On a standby, the loaded state is empty."""

    name = "the state in etcd"

    def __init__(self, election: Election) -> None:
        self._election = election

    def load_state(self) -> State:
        text = self._election.state if self._election.leadership.is_leader else None
        return state.parse_state(self.name, text) if text else State()

    def save_state(self, new_state: State) -> None:
        try:
            self._election.store_state(state.serialise_state(new_state))
        except UnconfirmedWriteError as error:
            outcome = "the change is not in force, and is taken back unless another controller takes over first"
            raise ApiError(503, f"it is unknown whether this was stored ({error}); {outcome}", _RETRY_HEADERS) from None
        except ClusterError as error:
            raise ApiError(503, f"nothing was changed: {error}", _RETRY_HEADERS) from None
