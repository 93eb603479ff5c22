"""A minimal etcd client that fails over between endpoints. Requires the ``cluster`` extra."""

import base64
import importlib.util
import json
import re
from typing import Any, NamedTuple
from urllib.parse import urlsplit

lazy import etcd3gw
lazy from etcd3gw.exceptions import Etcd3Exception

from obsta_app.config.options import Config
from obsta_app.inputs.textfile import InputError, escape_unprintable

TIMEOUT_SECONDS = 0.7
DATABASE_FULL_MESSAGE = "its database is full: run etcdctl compact, defrag and alarm disarm"
# Advice for the operator, keyed by a substring of etcd's error.
_ADVICE = {
    "404 page not found": "it has no HTTP gateway: put `enable-grpc-gateway: true` into its configuration file",
    "CommonName of client": (
        "with authentication on, its HTTP gateway rejects a client certificate that has a common name: "
        "give cluster_cert one without a CN, and log in with cluster_user"
    ),
    "database space exceeded": DATABASE_FULL_MESSAGE,
}
# etcd 3.4 returns its error text in "error", and later versions in "message".
_CAUSE_PATTERN = re.compile(
    r'"(?:error|message)": ?"([^"]+)|\[Errno -?\d+\] ([\w ]+)|\[SSL[^\]]*\] ([\w :-]+)|(timed out)'
)


class ClusterError(Exception):
    """etcd is unreachable, or has rejected a request."""


class UnconfirmedWriteError(ClusterError):
    """A write got no response. It may have been committed, or may still be."""


class KeyValue(NamedTuple):
    """The value of a key, with its lease id and revisions."""

    value: bytes
    lease: int
    create_revision: int
    mod_revision: int


class EtcdClient:
    """Accesses the keys under ``config.cluster_prefix`` through etcd's HTTP gateway."""

    def __init__(self, config: Config) -> None:
        if not importlib.util.find_spec("etcd3gw"):
            raise InputError("cluster", None, "this needs the etcd client: pip install etcd3gw")
        self._config, self._clients = config, []
        for url in map(urlsplit, config.cluster):
            tls = config.cluster_ca, config.cluster_key, config.cluster_cert
            client = etcd3gw.Etcd3Client(str(url.hostname), url.port or 2379, url.scheme, *tls, TIMEOUT_SECONDS, "/v3/")
            client.session.trust_env = False  # Ignores proxies and CA bundles from the environment.
            self._clients.append(client)

    def get_key(self, name: str, with_value: bool = True) -> KeyValue | None:
        entries = self._post_with_failover("/kv/range", key=self._encode_key(name), keys_only=not with_value).get("kvs")
        if not entries:
            return None
        metadata = (int(entries[0].get(field, 0)) for field in ("lease", "create_revision", "mod_revision"))
        return KeyValue(base64.b64decode(entries[0].get("value", "")), *metadata)

    def put_key(
        self, name: str, value: bytes, lease: int = 0, guard: tuple[str, int] | None = None, modified: int | None = None
    ) -> int | None:
        """Write ``value`` if ``guard``, a key and its create revision, holds; without one, if ``name`` is absent.

        If ``modified`` is given, it must equal the mod revision of ``name``, which is 0 for an absent key. Return the
        revision of the write, or None if a condition failed.
        """
        key, created = guard or (name, 0)
        conditions = [{"key": self._encode_key(key), "result": "EQUAL", "target": "CREATE", "create_revision": created}]
        if modified is not None:
            conditions.append(
                {"key": self._encode_key(name), "result": "EQUAL", "target": "MOD", "mod_revision": modified}
            )
        write = {"key": self._encode_key(name), "value": base64.b64encode(value).decode(), "lease": lease}
        response = self._post_with_failover("/kv/txn", compare=conditions, success=[{"request_put": write}])
        return int(response["header"]["revision"]) if response.get("succeeded") else None

    def grant_lease(self, seconds: int) -> int:
        return int(self._post_with_failover("/lease/grant", TTL=seconds)["ID"])

    def renew_lease(self, lease: int) -> bool:
        """Renew ``lease``. Return False if it has expired."""
        response = self._post_with_failover("/lease/keepalive", ID=lease)
        if "result" not in response:
            raise ClusterError(f"etcd did not renew the lease: {_extract_cause(ClusterError(json.dumps(response)))}")
        return int(response["result"].get("TTL", 0)) > 0

    def revoke_lease(self, lease: int) -> None:
        self._post_with_failover("/kv/lease/revoke", ID=lease)

    def compact_history(self, revision: int) -> None:
        """Discard the history before ``revision``, which etcd would otherwise keep until it is full."""
        self._post_with_failover("/kv/compaction", revision=revision)

    def is_full(self) -> bool:
        return any("NOSPACE" in error for error in self._post_with_failover("/maintenance/status").get("errors", ()))

    def _encode_key(self, name: str) -> str:
        return base64.b64encode(f"{self._config.cluster_prefix}/{name}".encode()).decode()

    def _post_with_failover(self, path: str, **body: object) -> Any:
        for _ in list(self._clients):
            client = self._clients[0]
            try:
                return self._post_request(client, path, body)
            except (Etcd3Exception, OSError, ValueError) as error:
                failure = ClusterError(f"etcd at {client.host}:{client.port}: {_extract_cause(error)}")
                self._clients.append(self._clients.pop(0))
        raise failure

    def _post_request(self, client: Any, path: str, body: object) -> Any:
        """Post ``body`` to ``path``. Log in again and retry if the token has expired or etcd has restarted."""
        headers, config = client.session.headers, self._config
        had_token = "Authorization" in headers
        if config.cluster_user and not had_token:
            login = {"name": config.cluster_user, "password": config.cluster_password or ""}
            headers["Authorization"] = client.post(client.get_url("/auth/authenticate"), json=login)["token"]
        try:
            return client.post(client.get_url(path), json=body)
        except Exception as error:
            headers.pop("Authorization", None)
            if not (
                had_token and re.search("invalid auth token|revision of auth store is old", _get_error_text(error))
            ):
                raise
        return self._post_request(client, path, body)


def _get_error_text(error: Exception) -> str:
    return str(getattr(error, "detail_text", None) or error)


def _extract_cause(error: Exception) -> str:
    """Return advice for ``error`` or its root cause, without the text that the libraries wrap around it."""
    text = _get_error_text(error)
    if advice := next((advice for substring, advice in _ADVICE.items() if substring in text), None):
        return advice
    match = _CAUSE_PATTERN.search(text)
    return escape_unprintable(
        next(filter(None, match.groups())).strip() if match else text[:200] or type(error).__name__
    )
