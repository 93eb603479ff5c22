"""Every printed name is accepted as input, and names are escaped in every output format."""

from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import PortConfig
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.lineup import Lineup
from obsta_app.networks.site import Site

CHANNEL_NAME, OTHER_GROUP = '=1+"<b>Ünï</b>\\ 100%s', "239.2.2.2"


@pytest.fixture
def rest(create_rest_client):
    channels = Lineup()
    for entry in (
        (CHANNEL_NAME, GROUP),
        ("Sport", OTHER_GROUP, SOURCE),
        ("Twice", "239.3.0.1"),
        ("twice", "239.3.0.2"),
    ):
        channels.add_entry(ChannelEntry(0, *entry))
    site = Site(names={1: "head end", 3: "hall/ö", 4: "2"}, channels=channels)
    return create_rest_client(
        EmulatedNetwork(RING, site=site, ports={SwitchPort(3, 1): PortConfig(name="1/0/1")}).start_default_stream(
            (3, 1)
        )
    )


def get_resource(rest, *segments, status=200):
    path = "/v1/" + "/".join(quote(segment, safe="") for segment in segments)
    return rest(f"GET {path}", status, environ={"RAW_PATH_INFO": path})


@pytest.mark.parametrize(
    "segments", [("3", "1", GROUP), ("Hall/Ö", "1/0/1", CHANNEL_NAME.upper()), ("s3", "1", f"udp://@{GROUP}:5004")]
)
def test_switches_ports_and_channels_resolve_by_name(rest, segments):
    response = get_resource(rest, "why", *segments)
    assert (response["receiving"], response["group"], response["name"], "note" in response) == (
        True,
        GROUP,
        CHANNEL_NAME,
        False,
    )


def test_unknown_or_ambiguous_names_are_rejected(rest):
    assert "neither a channel's name nor a group" in get_resource(rest, "trees", "Spurt", status=400)["error"]
    assert "239.3.0.1, 239.3.0.2" in get_resource(rest, "trees", "TWICE", status=409)["error"]
    assert "has no port called" in get_resource(rest, "why", "1", "1/0/1", GROUP, status=404)["error"]
    assert get_resource(rest, "ports", "1/0/1") == {"switch": f"{3:016x}", "port": 1}


def test_dpid_takes_precedence_over_name_with_note(rest):
    response = rest("GET /v1/switches?switch=2")
    assert response["switches"][0]["dpid"] == f"{2:016x}"
    assert response["note"] == f"2 is taken for switch {2:016x}, and not for {4:016x} (called 2)"


def test_channel_name_is_reported_and_searchable(rest):
    rows = [(row["name"], row["state"]) for row in rest("GET /v1/channels")["channels"]]
    assert rows == [(CHANNEL_NAME, "active"), ("Sport", "unused"), ("Twice", "unused"), ("twice", "unused")]
    assert [row["group"] for row in rest(f"GET /v1/channels?search={quote('üNÏ')}")["channels"]] == [GROUP]
    assert (
        rest("GET /v1/trees")["trees"][0]["name"]
        == rest("GET /v1/memberships")["memberships"][0]["name"]
        == CHANNEL_NAME
    )
    assert rest("GET /v1/events?kind=join")["events"][0]["text"] == f"hall/ö:1 (1/0/1) wants {CHANNEL_NAME} ({GROUP})"
    families = {family.name: family for family in text_string_to_metric_families(rest("GET /metrics"))}
    assert [sample.labels["name"] for sample in families["obsta_stream_bits_per_second"].samples] == [CHANNEL_NAME]


def test_missing_sender_is_problem_only_for_listed_channel(rest):
    rest.network.join_group((5, 1), "239.255.255.250")
    rest.network.run_for(1)
    assert rest("GET /v1/health")["status"] == "ok"
    assert rest.get_notices() == ["group_without_sender: 239.255.255.250 has members: nobody is sending to it"]
    assert rest("PUT /v1/members/5/1/sport")["source"] == SOURCE
    rest.network.run_for(1)
    assert rest.get_problems() == [
        f"channel_missing: Sport ({SOURCE}, {OTHER_GROUP}) has no source: nobody is sending it"
    ]
    assert rest.network.get_metric("missing_channels") == 1
    rest.network.start_stream((1, 1), group=OTHER_GROUP)
    rest.network.run_for(1)
    assert rest("GET /v1/health")["status"] == "ok"


def test_writes_create_filterable_events(rest):
    def get_event_texts(query):
        events = rest(f"GET /v1/events?after={start}&{query}")["events"]
        return [f"{event['text']}: {event['cause']}" for event in events]

    start = rest("GET /v1/events")["latest"]
    rest("PUT /v1/links/1/2", json={"weight": 9}, remote_addr="127.0.0.9")
    rest("PUT /v1/links/1/3", 404, json={"weight": 9})
    rest("PUT /v1/members/3/2/Sport", remote_addr="::1")
    rest.network.run_for(1)
    weight, member = get_event_texts("kind=change")
    assert weight == f'link head end - {2:016x} is set to {{"weight": 9}}: requested by 127.0.0.9'
    assert member.endswith(f"Sport ({SOURCE}, {OTHER_GROUP}): requested by ::1")
    (reroute,) = get_event_texts(f"group={GROUP}")
    assert "rerouted: link head end:3" in reroute and reroute.endswith("was given a higher weight")
    assert set(get_event_texts("switch=head+end")) == {weight, reroute}
    assert (
        member in get_event_texts("switch=3&port=2"),
        len(get_event_texts("switch=3&port=2")),
        get_event_texts("switch=3&port=1"),
    ) == (True, 3, [])


def test_down_link_has_no_protection_or_load(rest):
    network = rest.network
    network.rates[GROUP] = 8
    network.run_for(20)
    rates = [sample["rate"] for sample in rest(f"GET /v1/trees/{GROUP}")["trees"][0]["rates"]]
    assert len(rates) >= 3 and rates[-1] == pytest.approx(8, rel=0.15)
    assert rest("GET /v1/links/1/2")["links"][0]["bits_per_second"] > 6e6
    network.set_cable(network.find_cable(1, 2)[0], False)
    network.run_for(1)
    (link,) = rest("GET /v1/links/1/2")["links"]
    assert (link["bits_per_second"], link["a_to_b"]["measured"], link["a_to_b"]["protection"]) == (0, 0, "link_down")


def test_topology_lists_blocked_ports(create_rest_client):
    network = EmulatedNetwork(RING)
    network.add_bridge((1, 2), (3, 2))
    network.run_for(8)
    (blocked,) = create_rest_client(network)("GET /v1/topology")["blocked"]
    assert {int(end["switch"], 16) for end in (blocked, *blocked["leads_to"])} == {1, 3}
