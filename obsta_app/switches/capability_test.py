"""Installs each type of rule that OBSTA needs in one switch, and recommends options based on the errors.

The test rules match only addresses reserved for documentation, so no traffic matches them. They are removed as soon as
the switch has replied.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from obsta_app.packets import frames
from obsta_app.switches import rules as r
from obsta_app.switches.access import POP_VLAN_ACTION
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import Action, Flow, FlowType, Group, Meter, Rule, build_output

_TEST_MAC = "00:00:5e:00:53:01"
_LARGE_FANOUT = 32
_FIRST_GROUP_ID = r.FAILOVER_IDS.stop - 16


class TestCase(NamedTuple):
    """The ``rules`` that test one capability. ``advice`` applies if the switch rejects any of them."""

    name: str
    rules: list[Rule]
    advice: str


class CapabilityResult(NamedTuple):
    """The outcome of one test case. Its field names are those of the REST response."""

    name: str
    works: bool
    refusal: str | None
    advice: str | None


class CapabilityTest:
    """One test run. ``results`` is None until the switch replies, and remains None if it is lost first."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._test_cases = _build_test_cases(switch)
        self._profile = switch.table.profile
        self.results: list[CapabilityResult] | None = None
        self.running = True
        rules = [rule for test_case in self._test_cases for rule in test_case.rules]
        switch.test_rule_keys = {rule.key for rule in rules}
        switch.set_rules("checkup", rules)
        if not switch.table.request_confirmation(self._on_confirmed):
            self._on_confirmed(True)

    def _on_confirmed(self, confirmed: bool) -> None:
        table = self._switch.table
        if confirmed:
            self.results = []
            for name, rules, advice in self._test_cases:
                error = next((table.rejected[rule.key] for rule in rules if rule.key in table.rejected), None)
                self.results.append(CapabilityResult(name, error is None, error, error and advice))
        self._switch.set_rules("checkup", ())
        # Discard the group limits that the table has learned from rejected test rules.
        table.profile = replace(
            table.profile, max_buckets=self._profile.max_buckets, max_groups=self._profile.max_groups
        )
        self._switch.test_rule_keys = set()
        self.running = False


def _build_test_cases(switch: Switch) -> list[TestCase]:
    profile = switch.table.profile
    ports = sorted(switch.ports) or [1]
    outputs = [build_output(ports[number % len(ports)]) for number in range(_LARGE_FANOUT)]
    single_output = tuple(outputs[:1])
    rewrite = Action(r.SET_DESTINATION, _TEST_MAC)
    priorities = iter(range(1, 99))

    def build_flow(actions: tuple[Action, ...], meter: int | None = None, idle: int = 0, **match: Any) -> Flow:
        entry = {"in_port": ports[0], "eth_type": frames.IPV4, "ip_src": "192.0.2.1", "ip_dst": "233.252.0.1"}
        key = r.FlowKey(
            profile.table, next(priorities), r.Match(**{"vlan_vid": profile.get_vlan_match(None), **entry, **match})
        )
        return Flow(key, actions, FlowType.CAPABILITY_TEST, idle, meter)

    def build_group_rules(
        number: int, buckets: list[tuple[Action, ...]], watch_ports: tuple[int, ...] = ()
    ) -> list[Rule]:
        return [
            Group(key := r.make_group_key(_FIRST_GROUP_ID + number), tuple(buckets), watch_ports),
            build_flow((Action(r.GROUP, key.id),)),
        ]

    tunnel: dict[str, Any] = {
        "eth_dst": (_TEST_MAC[:-2] + "00", "ff:ff:ff:ff:ff:00"),
        "eth_type": None,
        "ip_src": None,
        "ip_dst": None,
    }
    ipv6: dict[str, Any] = {"eth_type": frames.IPV6, "ip_src": "2001:db8::1", "ip_dst": "ff0e::db8:0:1"}
    bypass = Action(r.SET_SOURCE, _TEST_MAC), Action(r.SET_IN_PORT, 0), *single_output
    tagged = r.VLAN_PRESENT | (profile.vlan or 4094)
    tagging = (
        Action(r.PUSH_VLAN, frames.VLAN),
        Action(r.SET_VLAN, tagged),
        *profile.build_resubmit_actions(r.PipelineStage.PUNT),
    )
    meter = switch.table.allocate_meter_key() or r.make_meter_key(1 << 14)
    return [
        TestCase(
            "a stream's entry",
            [build_flow(single_output, idle=60)],
            "set table to one that can match ports and IPv4 addresses, or vlan",
        ),
        TestCase("sending to the controller", [build_flow((build_output(r.CONTROLLER),))], "set table to one that can"),
        TestCase("several outputs in one flow", [build_flow(tuple(outputs[:2]))], "replication = group"),
        TestCase(
            f"{_LARGE_FANOUT} outputs in one flow",
            [build_flow(tuple(outputs))],
            "replication = group, if a large group works",
        ),
        TestCase("an ALL group", build_group_rules(0, list(zip(outputs[:2]))), "replication = outputs"),
        TestCase(
            f"an ALL group of {_LARGE_FANOUT} buckets",
            build_group_rules(1, list(zip(outputs))),
            "max_buckets = 8, or the switch's own limit",
        ),
        TestCase(
            "rewriting a MAC in a flow", [build_flow((rewrite, *single_output), eth_dst=_TEST_MAC)], "labels = false"
        ),
        TestCase(
            "rewriting a MAC in a bucket",
            build_group_rules(2, [(rewrite, *single_output)] * 2),
            "labels = false, or replication = outputs",
        ),
        TestCase(
            "matching and rewriting a source MAC",
            [build_flow((Action(r.SET_SOURCE, _TEST_MAC), *outputs[:2])), build_flow(single_output, eth_src=_TEST_MAC)],
            "without labels, set forwarding = hop in [obsta]",
        ),
        TestCase(
            "rewriting an IP source",
            [build_flow((Action(r.SET_IP_SOURCE, "192.0.2.2"), *single_output))],
            "ip_rewrite = false",
        ),
        TestCase("a masked MAC", [build_flow(single_output, **tunnel)], "labels = false"),
        TestCase(
            "a masked IPv4 address",
            [build_flow(single_output, ip_dst=("233.252.0.0", "255.255.255.0"))],
            "keep unicast = true",
        ),
        TestCase("a VLAN's entry", [build_flow(single_output, vlan_vid=tagged)], "carry no tagged streams"),
        TestCase(
            "a port's own VLAN",
            [
                build_flow(tagging, vlan_vid=0, stage=r.PipelineStage.FIRST),
                build_flow((POP_VLAN_ACTION, *single_output), vlan_vid=tagged),
            ],
            "give its ports no VLAN options",
        ),
        TestCase("an IPv6 entry", [build_flow(single_output, **ipv6)], "ipv6 = false"),
        TestCase("a meter", [Meter(meter, 1000, 1000), build_flow(single_output, meter.id)], "meters = false"),
        TestCase(
            "a bypass", build_group_rules(3, [single_output, bypass], (ports[0], ports[0])), "fast_failover = false"
        ),
    ]
