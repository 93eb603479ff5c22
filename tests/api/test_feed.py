"""Server-sent events, and the metrics of named channels."""

import json

from prometheus_client.parser import text_string_to_metric_families
from webob import Request

from emulator.network import GROUP, LINE, EmulatedNetwork
from obsta_app.api import feed, gauges
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.site import Site


def open_feed(rest):
    return Request.blank(feed.PATH).call_application(rest.application)


def test_feed_delivers_changes_and_slow_client_skips_to_latest(create_rest_client):
    network = EmulatedNetwork(LINE).start_default_stream()
    network.run_for(15)
    rest = create_rest_client(network)
    rest.runtime.sleep = network.run_for
    _, headers, fast_client = open_feed(rest)
    slow_client = open_feed(rest)[2]
    assert dict(headers)["Content-Type"].startswith("text/event-stream")
    assert next(fast_client).startswith(b"event: change") and next(slow_client)
    assert next(fast_client) == b"event: alive\ndata: {}\n\n"
    for port in ((2, 1), (3, 1)):
        network.join_group(port, GROUP)
        (event,) = json.loads(next(fast_client).partition(b"data: ")[2])["events"]
        assert event["kind"] == "join" and f"{port[0]}:1" in event["text"]
    assert json.loads(next(slow_client).partition(b"data: ")[2])["latest"] == event["number"]
    assert next(slow_client).startswith(b"event: alive")
    assert 20 < len(list(fast_client)) < 70


def test_feed_limits_clients_and_close_frees_capacity(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE))
    clients = [open_feed(rest)[2] for _ in range(feed.MAX_CLIENTS)]
    assert all(map(next, clients))
    assert "poll instead" in rest(f"GET {feed.PATH}", 503)["error"]
    clients[0].close()
    assert open_feed(rest)[0] == "200 OK"


def test_channel_metrics_are_limited_to_most_watched(create_rest_client, monkeypatch):
    monkeypatch.setattr(gauges, "MAX_CHANNELS", 2)
    site = Site()
    for number in range(1, 6):
        site.channels.add_entry(ChannelEntry(number, f"TV {number}", f"239.2.0.{number}"))
    network = EmulatedNetwork(LINE, site=site)
    network.rates["239.2.0.5"] = 8
    network.start_stream((1, 1), group="239.2.0.5")
    for number in (3, 4, 5):
        for host in network.hosts[1 : number - 1]:
            network.join_group(host, f"239.2.0.{number}")
    network.run_for(12)
    families = {
        family.name: family.samples
        for family in text_string_to_metric_families(create_rest_client(network)("GET /metrics"))
    }
    assert [(s.labels["name"], s.value) for s in families["obsta_channel_viewers"]] == [("TV 5", 3), ("TV 4", 2)]
    assert [round(sample.value / 1e6) for sample in families["obsta_channel_bits_per_second"]] == [8, 0]
    assert families["obsta_channels_omitted"][0].value == 1
