"""``obsta forecast``."""

import argparse

from obsta_app.cli.console import Console, Json, format_channel, format_unprotected_reason
from obsta_app.cli.drain import CAUSES, format_overload
from obsta_app.cli.output import Progress, format_table, print_json
from obsta_app.inputs.textfile import escape_unprintable

_MAX_RECEIVERS_SHOWN = 5


def show_forecast(arguments: argparse.Namespace) -> None:
    console = Console(arguments)
    dpids = [console.resolve_switch(text) for text in (arguments.switch, arguments.peer) if text]
    query = {"switch": dpids[0] if dpids else None, "limit": 10_000}
    progress = Progress(0, "")
    while (response := console.client.request_json("GET", "forecast", **query))["state"] == "running":
        progress.show_status(f"{response['progress']:.0%} of the failures are analyzed")
    progress.close()
    if dpids:
        response["failures"] = [failure for failure in response["failures"] if _get_switches(failure) == set(dpids)]
        response["total"] = len(response["failures"])
        if not response["failures"]:
            raise ValueError("no working link joins these switches" if arguments.peer else "this switch is not working")
    if arguments.json:
        print_json(response)
        return
    failures = response["failures"]
    disruptive = [
        failure for failure in failures if failure["dark_total"] + failure["waiting_total"] or failure["overloads"]
    ]
    shown = failures if dpids else disruptive
    if shown:
        header = "if this fails", "go dark", "wait for the controller", "protected", "links overflow"
        print(format_table(header, (_build_row(console, failure) for failure in shown)), end="\n\n")
    for failure in shown if dpids else shown[:1]:
        _print_details(console, failure, None if dpids else _MAX_RECEIVERS_SHOWN)
    if not dpids:
        unaffected_count = len(failures) - len(disruptive)
        print(f"{unaffected_count} of {len(failures)} failures would keep no receiver waiting, and overload no link")


def _get_switches(failure: Json) -> set[str]:
    return {end["switch"] for end in failure["link"].values()} if failure["link"] else {failure["switch"]}


def _format_failure(console: Console, failure: Json) -> str:
    if link := failure["link"]:
        return f"link {console.format_port(link['a'])} - {console.format_port(link['b'])}"
    return f"switch {console.format_switch(failure['switch'])}"


def _build_row(console: Console, failure: Json) -> tuple[object, ...]:
    counts = (failure[f"{name}_total"] for name in ("dark", "waiting", "protected"))
    return _format_failure(console, failure), *counts, len(failure["overloads"])


def _print_details(console: Console, failure: Json, limit: int | None) -> None:
    lines: list[str] = []
    for category, verb in (("dark", "would lose"), ("waiting", "would wait for")):
        receivers = failure[category][:limit]
        lines += (f"{console.format_port(v)} {verb} {format_channel(v)}: {CAUSES[v['cause']]}" for v in receivers)
        if omitted_count := failure[f"{category}_total"] - len(receivers):
            lines.append(f"so would {omitted_count:,} more")
    for reason in failure.get("waiting_because", ()):
        lines.append(
            f"no backup node for {reason['viewers']:,} waiting receivers: {format_unprotected_reason(reason['state'])}"
        )
    lines += (format_overload(console, link) for link in failure["overloads"][:limit])
    if lines:
        print(
            escape_unprintable(f"If {_format_failure(console, failure)} fails:"),
            *(f"  {escape_unprintable(line)}" for line in lines),
            sep="\n",
        )
