"""Leader election against a real etcd, without switches."""

import base64
import json
import random
import socket
import ssl
import sys
import time
from contextlib import ExitStack

import pytest

from mininet_scripts.etcd import EtcdServer
from mininet_scripts.isolation import run_command, wait_until
from obsta_app.cluster.election import Election
from obsta_app.cluster.etcd import ClusterError, EtcdClient, UnconfirmedWriteError
from obsta_app.config import Config
from tests.support.state import VERSION_1

pytestmark = [pytest.mark.tools, pytest.mark.usefixtures("needs_etcd")]


def is_leader(controller):
    return controller.get("health")["role"] == "leader"


def elect_leader(etcd, name="http://a", **options):
    election = Election(EtcdClient(Config(cluster=("http://127.0.0.1:1", etcd.url), **options)), name, None)
    wait_until(lambda: election.run_round() or election.leadership.is_leader, "the election")
    return election


def test_a_state_file_is_imported_once_and_left_intact(process, tmp_path):
    process.options["state_file"] = path = tmp_path / "old.json"
    path.write_text(json.dumps(VERSION_1))
    with EtcdServer(tmp_path) as etcd:
        process.options["cluster"] = etcd.url
        for alpha in (2, 3):
            process.start()
            wait_until(lambda: is_leader(process), "the election")
            assert (process.get("config")["alpha"], process.get("senders")["total"]) == (alpha, 1)
            process.api.request_json("PATCH", "config", body={"alpha": 3})
            process.stop()
            assert "kvs" not in etcd.post("kv/range", key=base64.b64encode(b"/obsta/leader").decode())
    assert json.loads(path.read_text()) == VERSION_1


def create_self_signed_certificate(directory):
    key, certificate = directory / "etcd.key", directory / "etcd.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=etcd -addext subjectAltName=IP:127.0.0.1"
    run_command("openssl", *request.split(), "-keyout", key, "-out", certificate)
    return key, certificate


def enable_authentication(etcd, context=None):
    etcd.post("auth/user/add", context, name="root", password="a secret")
    etcd.post("auth/user/grant", context, user="root", role="root")
    etcd.post("auth/enable", context)


def test_tls_and_password_authentication_are_verified(process, tmp_path):
    key, certificate = create_self_signed_certificate(tmp_path)
    with EtcdServer(tmp_path, "https", ("--cert-file", certificate, "--key-file", key)) as etcd:
        context = ssl.create_default_context(cafile=certificate)
        enable_authentication(etcd, context)
        valid_options = {"cluster_ca": str(certificate), "cluster_user": "root", "cluster_password": "a secret"}
        for invalid_options, expected_error in (
            ({"cluster_ca": None}, "certificate"),
            ({"cluster_password": "x"}, "authentication"),
        ):
            with pytest.raises(ClusterError, match=expected_error):
                EtcdClient(Config(cluster=(etcd.url,), **{**valid_options, **invalid_options})).get_key("leader")
        process.options.update(cluster=etcd.url, **valid_options)
        process.start()
        wait_until(lambda: is_leader(process), "the election")
        assert process.api.request_json("PATCH", "config", body={"alpha": 3})["cluster_password"] == "(set)"


def test_only_the_leader_can_write_and_a_large_state_fits(tmp_path):
    text = json.dumps({**VERSION_1, "members": VERSION_1["members"] * 30_000})
    with EtcdServer(tmp_path) as etcd:
        first = elect_leader(etcd)
        first.store_state(text)
        second = elect_leader(etcd, "http://b")  # Returns after the first lease has expired.
        with pytest.raises(ClusterError, match="no longer leads"):
            first.store_state("{}")
        assert second.state == text and second.leadership.generation > first.leadership.generation
        first.run_round()
        assert (first.leadership.is_leader, first.leadership.leader) == (False, "http://b")


def test_failed_write_is_rolled_back_if_applied(tmp_path, monkeypatch):
    with EtcdServer(tmp_path) as etcd:
        election, put = elect_leader(etcd), EtcdClient.put_key
        election.store_state("before")

        def put_and_drop_response(*arguments, **options):
            put(*arguments, **options)
            raise ClusterError("timed out")

        with monkeypatch.context() as patch, pytest.raises(ClusterError):
            patch.setattr(EtcdClient, "put_key", put_and_drop_response)
            election.store_state("after")
        election.run_round()
        assert EtcdClient(Config(cluster=(etcd.url,))).get_key("state").value == b"before"


@pytest.mark.parametrize("then", ["a later write", "a round", "nothing"])
def test_delayed_write_does_not_overwrite_later_state(tmp_path, then):
    """A stalled server captures the request, which is delivered to etcd after the client has timed out."""
    with ExitStack() as stack:
        members = [stack.enter_context(member) for member in EtcdServer.create_cluster(tmp_path, 3)]
        election = elect_leader(members[0])
        election.store_state("before")
        stalled = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        working_client = election._etcd
        election._etcd = EtcdClient(Config(cluster=(f"http://127.0.0.1:{stalled.getsockname()[1]}",)))
        with pytest.raises(UnconfirmedWriteError):
            election.store_state("late")
        election._etcd = working_client
        with stalled.accept()[0] as connection, connection.makefile("rb") as request:
            delayed_request = json.loads(request.read().partition(b"\r\n\r\n")[2])
        working_client.renew_lease(election._lease)
        {"a later write": lambda: election.store_state("later"), "a round": election.run_round, "nothing": dict}[then]()
        assert members[1].post("kv/txn", **delayed_request).get("succeeded", False) == (then == "nothing")
        election.run_round()
        stored = EtcdClient(Config(cluster=(members[2].url,))).get_key("state").value.decode()
        assert stored == election.state == ("later" if then == "a later write" else "before")


def test_denied_compaction_reports_etcd_error(tmp_path, monkeypatch):
    """The error is mocked, since Debian's etcd predates the releases that deny compaction."""
    with EtcdServer(tmp_path) as etcd:
        election, post = elect_leader(etcd), EtcdClient._post_request

        def reject_compaction(self, client, path, body):
            if path == "/kv/compaction":
                raise ValueError('{"code":7, "message":"etcdserver: permission denied"}')
            return post(self, client, path, body)

        monkeypatch.setattr(EtcdClient, "_post_request", reject_compaction)
        with pytest.raises(ClusterError, match=r"\d: etcdserver: permission denied$"):
            election._etcd.compact_history(1)
        for index in range(3):
            election.store_state(random.Random(index).randbytes(400_000).hex())
            election.run_round()
        assert election.leadership.is_compaction_denied


SMALL_QUOTA_FLAGS = ("--quota-backend-bytes", 12 << 20)


@pytest.mark.slow
def test_many_writes_of_a_large_state_stay_within_a_small_quota(tmp_path):
    rng = random.Random(1)
    with EtcdServer(tmp_path, flags=SMALL_QUOTA_FLAGS) as etcd:
        election = elect_leader(etcd)
        for _ in range(300):  # 30 MB in total, even when compressed.
            election.store_state(text := rng.randbytes(100_000).hex())
            election.run_round()
        election.release_lease()
        assert elect_leader(etcd, "http://b").state == text


def test_exhausted_etcd_quota_is_reported(tmp_path):
    with EtcdServer(tmp_path, flags=SMALL_QUOTA_FLAGS) as etcd:
        election, other = elect_leader(etcd), EtcdClient(Config(cluster=(etcd.url,), cluster_prefix="/other"))
        with pytest.raises(ClusterError, match="database is full"):
            for index in range(100):
                election.run_round()
                other.put_key(str(index), bytes(500_000))
        assert "is full" in wait_until(lambda: election.run_round() or election.leadership.error, "the trouble")
        assert election.leadership.is_leader


@pytest.mark.parametrize("offset", [5, 1 << 40, (1 << 63) - (1 << 40)])
def test_only_current_leader_exceeds_switch_generation(tmp_path, offset):
    with EtcdServer(tmp_path) as etcd:
        former_leader = elect_leader(etcd)
        first_generation = former_leader.leadership.generation
        leader = elect_leader(etcd, "http://b")
        switch_generation = (leader.leadership.generation + offset) % (1 << 64)
        former_leader.run_round([switch_generation])
        assert (
            not former_leader.leadership.is_leader
            and former_leader.leadership.generation == leader.leadership.generation
        )
        leader.run_round([switch_generation, first_generation, (1 << 64) - 1])
        assert (
            leader.leadership.is_leader and 0 < (leader.leadership.generation - switch_generation) % (1 << 64) < 1 << 33
        )


def test_request_with_expired_token_is_retried(tmp_path):
    with EtcdServer(tmp_path, flags=("--auth-token-ttl", 1)) as etcd:
        enable_authentication(etcd)
        client = EtcdClient(Config(cluster=(etcd.url,), cluster_user="root", cluster_password="a secret"))
        assert client.put_key("first", b"")
        time.sleep(3)
        assert client.put_key("second", b"")


def test_disabled_grpc_gateway_error_has_advice(tmp_path):
    etcd = EtcdServer(tmp_path)
    # The default in etcd 3.4 when a configuration file omits the option.
    etcd.use_config_file("enable-grpc-gateway: false")
    with etcd:
        election = Election(EtcdClient(Config(cluster=(etcd.url,))), "http://a", None)
        wait_until(
            lambda: election.run_round() or "enable-grpc-gateway: true" in election.leadership.error, "the advice"
        )


def test_client_certificate_with_common_name_error_has_advice(tmp_path):
    key, certificate = create_self_signed_certificate(tmp_path)
    flags = "--cert-file", certificate, "--key-file", key, "--trusted-ca-file", certificate, "--client-cert-auth"
    with EtcdServer(tmp_path, "https", flags) as etcd:
        context = ssl.create_default_context(cafile=certificate)
        context.load_cert_chain(certificate, key)
        enable_authentication(etcd, context)
        files = {"cluster_ca": str(certificate), "cluster_cert": str(certificate), "cluster_key": str(key)}
        with pytest.raises(ClusterError, match="without a CN"):
            EtcdClient(Config(cluster=(etcd.url,), cluster_user="root", cluster_password="a secret", **files)).get_key(
                "leader"
            )


# Emulates the C library's resolver, which blocks its thread, for as long as the file dns-is-down exists.
SLOW_DNS_SCRIPT = """
import os, socket, sys
from time import sleep
original_getaddrinfo = socket.getaddrinfo
def getaddrinfo(host, *arguments, **options):
    if host == "etcd.test" and os.path.exists("dns-is-down"):
        open("dns-was-queried", "w").close()
        sleep(100)
    return original_getaddrinfo("127.0.0.1" if host == "etcd.test" else host, *arguments, **options)
socket.getaddrinfo = getaddrinfo
from obsta_app.openflow.launcher import main
main()
"""


@pytest.mark.slow
def test_leader_continues_during_dns_outage(process, tmp_path):
    process.command = (sys.executable, "-c", SLOW_DNS_SCRIPT, *process.command[1:])
    etcd = EtcdServer(tmp_path)
    process.options["cluster"] = f"http://etcd.test:{etcd.port}"
    with etcd:
        process.start()
        wait_until(lambda: is_leader(process), "the election")
        (tmp_path / "dns-is-down").touch()
        time.sleep(5)
    wait_until(lambda: process.get_problems(), "the etcd outage to be reported")
    with etcd:  # A new connection resolves the host name again.
        wait_until((tmp_path / "dns-was-queried").exists, "a DNS lookup")
        wait_until(lambda: process.get("health")["status"] == "ok" and is_leader(process), "etcd to be reached")
        assert process.api.request_json("PATCH", "config", body={"alpha": 3})["alpha"] == 3
