"""Backup encoders, low loss rates and switch names from a topology file, on real Open vSwitch."""

import itertools
import select
import signal
import time

import pytest

from benchmarks import background_streams
from mininet_scripts import traffic
from mininet_scripts.isolation import wait_until
from tests.integration.helpers import GROUP

pytestmark = [pytest.mark.lab, pytest.mark.slow]


def get_finding_codes(lab):
    return [finding["code"] for finding in lab.controller.get("health")["findings"]]


class ReceiverSockets:
    """UDP sockets joined to ``GROUP``. The backup encoder is identified by its larger datagrams."""

    def __init__(self, lab, sources):
        self.arrivals = {}
        for host, source in sources.items():
            with lab.enter_host(host):
                self.arrivals[traffic.join_group(GROUP, source)] = []

    def wait_for_encoder(self, encoder, timeout):
        """Receive until the last 100 datagrams of each socket are from ``encoder``, for at most ``timeout`` seconds."""
        deadline = time.monotonic() + timeout
        while any([item[1] for item in arrivals[-100:]] != [encoder] * 100 for arrivals in self.arrivals.values()):
            assert time.monotonic() < deadline, f"timed out waiting for the {encoder} encoder"
            for receiver in select.select(list(self.arrivals), [], [], 0.1)[0]:
                data, (source, _) = receiver.recvfrom(2048)
                self.arrivals[receiver].append((time.monotonic(), "backup" if len(data) > 1000 else "primary", source))


def test_receivers_switch_to_backup_encoder_and_back_under_load(build_lab):
    lab = build_lab(channels="tv.csv", **background_streams.OPTIONS)
    primary, backup = lab.get_address("h1"), lab.get_address("h6")
    (lab.directory / "tv.csv").write_text(f"name,group,source,backup\nNews,{GROUP},{primary},{backup}\n")
    (payload_path := lab.directory / "filler").write_bytes(bytes(40_000_000))
    background_streams.establish_streams(lab.start(), 2000, [("h1", "h3")])
    encoder = lab.start_sender("h1", GROUP, 100)
    wait_until(lambda: lab.controller.get("trees", GROUP)["trees"], "the primary encoder")
    lab.start_sender("h6", GROUP, 100, payload_path)
    receivers = ReceiverSockets(lab, {"h3": None, "h4": primary})
    receivers.wait_for_encoder("primary", 30)
    wait_until(lambda: len(lab.controller.get("trees", GROUP)["trees"]) == 2, "the backup")
    encoder._process.send_signal(signal.SIGSTOP)
    receivers.wait_for_encoder("backup", 10)
    assert get_finding_codes(lab) == ["backup_in_use"]
    encoder._process.send_signal(signal.SIGCONT)
    receivers.wait_for_encoder("primary", 50)
    for receiver, arrivals in receivers.arrivals.items():
        changes = [(new[1], new[0] - old[0]) for old, new in itertools.pairwise(arrivals) if old[1] != new[1]]
        print(changes)
        assert [encoder for encoder, _ in changes] == ["backup", "primary"]
        assert max(gap for _, gap in changes) <= 3 and {source for *_, source in arrivals} == {primary}
        receiver.close()
    assert get_finding_codes(lab) == []


def test_five_percent_loss_is_reported_with_zero_based_switch_names(build_lab, tmp_path):
    (topology := tmp_path / "line.csv").write_text("source,target,weight\nh9,s0,1\ns0,s1,4\ns1,s2,1.5\ns2,s3,2\n")
    lab = build_lab(topology).start()
    names = {node["dpid"]: node["name"] for node in lab.controller.get("topology")["switches"]}
    links = lab.controller.api.list_items("links")
    weights = {"".join(sorted(names[link[end]["switch"]] for end in "ab")): link["weight"] for link in links}
    assert weights == {"s0s1": 4, "s1s2": 1.5, "s2s3": 2}
    (payload_path := lab.directory / "filler").write_bytes(bytes(40_000_000))
    lab.start_sender("h1", GROUP, 400, payload_path)
    lab.start_receiver("h4", GROUP).wait_for_datagrams()
    lab.drop_frames("s1", "s2", 5)
    (finding,) = wait_until(lambda: lab.controller.get("health")["findings"], "the loss to be reported", 60)
    assert (finding["code"], names[finding["subject"]["switch"]]) == ("link_loses", "s1")
