"""The commands that query or change a running controller."""

import argparse
import re
import time
from collections.abc import Iterator
from contextlib import suppress

from obsta_app.cli.client import ControllerError
from obsta_app.cli.console import (
    Console,
    Json,
    create_client,
    format_channel,
    format_unprotected_reason,
    parse_group_argument,
)
from obsta_app.cli.output import format_table, print_json, print_warnings
from obsta_app.inputs.textfile import escape_unprintable

_CHECK_TIMEOUT_SECONDS = 45
_MAX_FINDINGS_SHOWN = 5
_WAIT_REASONS = {
    "drain": "the in-flight packets of a departed receiver to arrive",
    "failover": "the switches to finish failing over",
    "retry": "its next retry",
    "link_room": "capacity on a link",
    "port_room": "capacity on this port",
    "slot": "the end of the slot",
    "network": "a switch or a link to recover",
}


def list_trees(arguments: argparse.Namespace) -> None:
    console = Console(arguments)

    def build_row(tree: Json) -> Json:
        return {
            "group": tree["group"],
            "source": tree["source"],
            "root": f"{console.format_switch(tree['root'])}:{tree['root_port']}",
            "state": tree["state"],
            "members": len(tree["members"]),
            "links": len(tree["edges"]),
            "branches": len(tree["branch_nodes"]),
            "cost": tree["total_cost"],
            "% below SPT": _to_percent(tree["saving"]),
            "Mbit/s": tree["rate"],
            "stretch": tree["stretch"],
            "VLAN": tree["vlan"],
            "twin": tree["twin"]["group"] if tree.get("twin") else None,
            "channel": tree.get("name"),
        }

    console.print_collection("trees", build_row, **_build_filters(console))


def list_members(arguments: argparse.Namespace) -> None:
    console = Console(arguments)

    def build_row(member: Json) -> Json:
        sources, protocol = ", ".join(member["sources"]), "MLD" if ":" in member["group"] else "IGMP"
        return {
            "port": console.format_port(member),
            "group": member["group"],
            "sources": sources if member["mode"] == "include" else f"all but {sources}" if sources else "all",
            "by": "static" if member["static"] else f"{protocol}v{member['igmp_version']}",
            "expires in s": member["expires_in"] and round(member["expires_in"]),
            "VLAN": member["vlan"],
            "channel": member.get("name"),
            "name of port": member.get("port_name"),
        }

    console.print_collection("memberships", build_row, **_build_filters(console))


def list_links(arguments: argparse.Namespace) -> None:
    console = Console(arguments)

    def build_row(link: Json) -> Json:
        forward, reverse = link["a_to_b"], link["b_to_a"]
        is_lossy = any(direction.get("delivered") is not None for direction in (forward, reverse))
        return {
            "from": console.format_port(link["a"]),
            "to": console.format_port(link["b"]),
            "state": "loses streams" if is_lossy else _format_state(link),
            "weight": link["weight"],
            "Mbit/s": link["bits_per_second"] / 1e6,
            "% load": _to_percent(link["load"]),
            "capacity": link["capacity"],
            "% booked there": _to_percent(forward["load"]),
            "% booked back": _to_percent(reverse["load"]),
            "failover": " / ".join(dict.fromkeys((forward["protection"], reverse["protection"]))).replace("_", " "),
        }

    console.print_collection("links", build_row, switch=console.resolve_switch(arguments.switch))


def list_switches(arguments: argparse.Namespace) -> None:
    def build_row(switch: Json) -> Json:
        return {
            "datapath id": switch["dpid"],
            "name": switch["name"],
            "state": _format_state(switch),
            "profile": switch["profile"]["name"],
            "ports": len(switch["ports"]),
            "flows": switch["flows"],
            "groups": switch["groups"],
            "streams protected": _format_protection(switch.get("node_protection")),
            "last error": switch["last_error"],
        }

    console = Console(arguments)
    console.print_collection("switches", build_row, switch=console.resolve_switch(arguments.switch))


def _format_protection(protection: Json | None) -> str | None:
    if protection is None or protection["state"] == "unused":
        return None
    reason = "" if protection["state"] == "protected" else f" ({protection['state'].replace('_', ' ')})"
    return f"{protection['protected']} of {protection['streams']}{reason}"


def _format_state(item: Json) -> str:
    return f"{item['state']}, drained" if item.get("drained") else item["state"]


def list_channels(arguments: argparse.Namespace) -> None:
    def build_row(summary: Json) -> Json:
        return {
            "channel": summary.get("name"),
            "group": summary["group"],
            "source": summary["source"],
            "state": summary["state"].replace("_", " "),
            "viewers": summary["viewers"],
            "Mbit/s": summary["rate"],
            "VLAN": summary["vlan"],
            "encoder": (role := summary.get("encoder")) and f"{role['role']}, {'on' if role['on_air'] else 'off'} air",
        }

    Console(arguments).print_collection("channels", build_row, search=arguments.search)


def _build_filters(console: Console) -> Json:
    arguments = console.arguments
    return {**console.build_port_filter(), "group": parse_group_argument(arguments.group), "vlan": arguments.vlan}


def show_health(arguments: argparse.Namespace) -> int:
    """Print the findings. Return the exit status: 0 if ok, 1 if degraded, 2 if the request fails."""
    try:
        response = create_client(arguments).request_json("GET", "health")
    except ControllerError as error:
        print_warnings([f"obsta: {error}"])
        return 2
    if arguments.json:
        print_json(response)
    else:
        counts = ", ".join(f"{name}: {response[name]}" for name in ("role", "switches", "links", "trees"))
        print(*map(escape_unprintable, [f"{response['status']} ({counts})", *_format_findings(response)]), sep="\n")
    return int(response["status"] != "ok")


def _format_findings(response: Json) -> Iterator[str]:
    """Yield lines for the first findings of each code in ``response``, their effects, and the code's advice."""
    by_code: dict[str, list[Json]] = {}
    for finding in response["findings"]:
        by_code.setdefault(finding["code"], []).append(finding)
    for findings in by_code.values():
        for finding in findings[:_MAX_FINDINGS_SHOWN]:
            yield f"{finding['severity']}: {finding['text']}"
            yield from (f"  therefore {effect['text']}" for effect in finding["explains"][:_MAX_FINDINGS_SHOWN])
            if finding["explains_total"] > _MAX_FINDINGS_SHOWN:
                yield f"  and {finding['explains_total'] - _MAX_FINDINGS_SHOWN:,} more effects"
        if len(findings) > _MAX_FINDINGS_SHOWN:
            yield "  and more with that code, which --json lists"
        yield f"  {findings[0]['advice']}"


def reload_config(arguments: argparse.Namespace) -> None:
    response = create_client(arguments).request_json("POST", "reload")
    if arguments.json:
        print_json(response)
        return
    print_warnings(response["notes"])
    print(f"reloaded; changed: {', '.join(response['changed']) or 'nothing'}")
    if response["need_a_restart"]:
        print(f"these keep their old values until a restart: {', '.join(response['need_a_restart'])}")


def _to_percent(fraction: float | None) -> float | None:
    return fraction and 100 * fraction


def change_member(arguments: argparse.Namespace) -> None:
    console, is_join = Console(arguments), arguments.command == "join"
    path = "members", *console.resolve_port(arguments.switch, arguments.port), parse_group_argument(arguments.group)
    member = console.client.request_json(
        "PUT" if is_join else "DELETE", *path, source=arguments.source, vlan=arguments.vlan
    )
    if arguments.json:
        print_json(member)
    else:
        adverb = "now" if is_join else "no longer"
        print(
            escape_unprintable(f"{console.format_port(member)} is {adverb} a static member of {format_channel(member)}")
        )


def explain_delivery(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    response = _request_diagnosis(console, arguments)
    if arguments.json:
        print_json(response)
    elif "groups" not in response:
        _print_diagnosis(console, {"group": arguments.group, **response})
    else:
        if response["detail"]:
            print(escape_unprintable(f"{console.format_port(response)}: {response['detail']}"))
        for diagnosis in response["groups"]:
            _print_diagnosis(console, diagnosis)


def _request_diagnosis(console: Console, arguments: argparse.Namespace) -> Json:
    """Request ``/v1/why``. Two positional arguments are tried as port and channel, then as switch and port."""

    def send_request(switch: str, port: str | None, group: str | None) -> Json:
        path = *console.resolve_port(switch, port), *filter(None, [parse_group_argument(group)])
        return console.client.request_json("GET", "why", *path, vlan=arguments.vlan)

    try:
        return send_request(arguments.switch, arguments.port, arguments.group)
    except ValueError, ControllerError:
        if arguments.port is None and arguments.group is not None:
            with suppress(ValueError, ControllerError):
                return send_request(arguments.switch, arguments.group, None)
        raise


def _print_diagnosis(console: Console, response: Json) -> None:
    channel = format_channel(response)
    for finding in response["findings"]:
        source = f" from {finding['source']}" if finding["source"] else ""
        source += f" on VLAN {finding['vlan']}" if finding["vlan"] else ""
        print(escape_unprintable(f"{channel}{source}: {finding['reason'].replace('_', ' ')}: {finding['detail']}"))
        for wait in finding.get("waits", ()):
            remaining = "" if wait["remaining"] is None else f", with {wait['remaining']:.1f} s to go"
            print(
                f"  it has waited {wait['waited']:.1f} s for {_WAIT_REASONS.get(wait['for'], wait['for'])}{remaining}"
            )
        for item in finding.get("node_protection", ()):
            if item["state"] == "protected":
                outcome = f"{console.format_switch(item['stand_in'])} is the backup node"
            elif item["state"] == "partly_protected":
                reason = format_unprotected_reason(item["state"])
                outcome = f"{console.format_switch(item['stand_in'])} is the backup node, but {reason}"
            else:
                outcome = f"there is no backup node: {format_unprotected_reason(item['state'])}"
            print(escape_unprintable(f"  if {console.format_switch(item['switch'])} fails, {outcome}"))


def remove_resource(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    if arguments.peer:
        dpids = console.resolve_switch(arguments.switch), console.resolve_switch(arguments.peer)
        response = console.client.request_json("DELETE", "switches", dpids[0], "links", dpids[1])
        description = f"link {' - '.join(map(console.format_switch, response['switches']))}"
    elif re.fullmatch(r".+:[0-9]+( \(.*\))?", arguments.switch) and not console.is_switch(arguments.switch):
        switch, port = console.resolve_port(arguments.switch)
        response = console.client.request_json("DELETE", "switches", switch, "ports", port, "link")
        description = f"the link at {console.format_port(response)}"
    else:
        response = console.client.request_json("DELETE", "switches", console.resolve_switch(arguments.switch))
        description = console.format_switch(response["dpid"])
    print_json(response) if arguments.json else print(escape_unprintable(f"{description} is forgotten"))


def replace_switch(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    old, new = str(console.resolve_switch(arguments.old)), str(console.resolve_switch(arguments.new))
    response = console.client.request_json("PUT", "switches", old, "successor", new)
    if arguments.json:
        print_json(response)
        return
    settings = "has all that was set over REST for" if response["moved"] else "takes over no settings from"
    print(
        escape_unprintable(f"{console.format_switch(new)} {settings} {console.format_switch(old)}, which is forgotten")
    )
    if response["files_name_it"]:
        print(f"what the files say of {old} now applies to {new}, except for hardware options; write {new} there")


def check_switch(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    dpid, deadline = console.resolve_switch(arguments.switch), time.monotonic() + _CHECK_TIMEOUT_SECONDS
    check = console.client.request_json("PUT", "checks", dpid)
    while check["state"] == "running" and time.monotonic() < deadline:
        time.sleep(0.1)
        check = console.client.request_json("GET", "checks", dpid)
    if check["state"] != "done":
        raise ControllerError("the switch did not answer the test rules; they are removed once it does")
    if arguments.json:
        print_json(check)
        return
    (switch,) = console.client.list_items("switches", switch=dpid)
    model, profile = f"{switch['manufacturer']} {switch['hardware']}", switch["profile"]
    print(escape_unprintable(f"{model}: profile {profile['name']}, table {profile['table']}"), end="\n\n")
    rows = ((result["name"], result["refusal"] or "works", result["advice"]) for result in check["results"])
    print(format_table(("rule", "result", f"in [obsta.switch.{dpid}]"), rows))
    print("\nA rule that the switch accepts may still be carried out in software; compare its hardware table.")
