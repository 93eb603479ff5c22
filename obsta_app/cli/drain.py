"""``obsta drain`` and ``obsta undrain``."""

import argparse
import time
from collections.abc import Iterator

from obsta_app.cli.client import ControllerError
from obsta_app.cli.console import Console, Json, format_channel
from obsta_app.cli.output import print_json
from obsta_app.inputs.textfile import escape_unprintable

_POLL_INTERVAL_SECONDS = 0.3
_MAX_TWINS_SHOWN = 5
CAUSES = {
    "on_the_switch": "it is on that switch",
    "sender_on_the_switch": "the sender is on that switch",
    "no_other_path": "there is no other path",
    "no_room": "no other path has enough capacity",
    "switch_unable": "a switch that it needs has no controller, or rejects rules",
    "no_bypass": "the switches have no bypass for it",
    "backup_encoder": "its backup encoder has to take over",
}


def run_drain(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    path, description = _resolve_target(console)
    deadline = time.monotonic() + arguments.timeout
    report = console.client.request_json("GET" if arguments.dry_run else "PUT", *path)
    while report["state"] == "moving" and not arguments.dry_run and time.monotonic() < deadline:
        time.sleep(_POLL_INTERVAL_SECONDS)
        report = console.client.request_json("GET", *path)
    if arguments.json:
        print_json(report)
    else:
        for line in _format_impact(console, report):
            print(escape_unprintable(line))
    if arguments.dry_run:
        disconnects_hosts = any([host["switch"]] != report["switches"] for host in report["hosts"])
        if report["unmoved"] or report["overloads"] or report.get("borders") or disconnects_hosts:
            raise ControllerError(f"{description} cannot be drained now; nothing was changed")
        outcome = f"{description} can be drained; nothing was changed"
    elif report["state"] == "safe":
        outcome = f"{description} is drained, and safe to unplug"
    elif report["state"] == "in_service":
        raise ControllerError(f"another client has ended the drain of {description} meanwhile")
    else:
        status = "still in use" if report["state"] == "stuck" else f"still in use after {arguments.timeout:g} s"
        raise ControllerError(f"{description} is {status}; it stays drained until `obsta undrain`")
    if not arguments.json:
        print(escape_unprintable(outcome))


def run_undrain(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    path, description = _resolve_target(console)
    response = console.client.request_json("DELETE", *path)
    print_json(response) if arguments.json else print(escape_unprintable(f"{description} is back in service"))


def _resolve_target(console: Console) -> tuple[list[str], str]:
    """Return the REST path and the display name of the switch or link in the arguments."""
    dpids = [str(console.resolve_switch(text)) for text in (console.arguments.switch, console.arguments.peer) if text]
    return ["drains", *dpids], f"{'link' if dpids[1:] else 'switch'} {' - '.join(map(console.format_switch, dpids))}"


def _format_impact(console: Console, report: Json) -> Iterator[str]:
    for receiver in report["unmoved"]:
        yield f"{console.format_port(receiver)} would lose {format_channel(receiver)}: {CAUSES[receiver['cause']]}"
    if omitted_count := report["unmoved_total"] - len(report["unmoved"]):
        yield f"so would {omitted_count:,} more"
    if report["hosts"]:
        yield f"the hosts at {', '.join(map(console.format_port, report['hosts']))} would lose the network"
    for border in report.get("borders", ()):
        advice = "shut that port first, so that a spare border can take over"
        yield f"the border at {console.format_port(border)} is open, and the area beyond it would be cut off; {advice}"
    for pair in report.get("twins", ())[:_MAX_TWINS_SHOWN]:
        yield f"{format_channel(pair)} and its twin {pair['twin']} share one path, so one failure would stop both"
    if (omitted_count := report.get("twins_total", 0) - _MAX_TWINS_SHOWN) > 0:
        yield f"so are {omitted_count:,} more pairs of twins"
    yield from (format_overload(console, link) for link in report["overloads"])


def format_overload(console: Console, link: Json) -> str:
    ends = f"{console.format_port(link['from'])} to {console.format_port(link['to'])}"
    return f"the link from {ends} would be overloaded, at {link['load']:.0%} of its capacity"
