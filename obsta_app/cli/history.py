"""``obsta events`` and ``obsta audience``."""

import argparse
import csv
import json
import os
import stat
import sys
import time
from collections.abc import Sequence
from datetime import datetime

from obsta_app.cli.console import Console, Json, parse_group_argument
from obsta_app.cli.output import format_table, print_json, print_warnings
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.inputs.timestamps import parse_period
from obsta_app.networks.tables import escape_cell

_POLL_INTERVAL_SECONDS = 0.3
_MAX_EVENTS = 1000


def list_events(arguments: argparse.Namespace) -> None:
    if arguments.follow and arguments.until:
        raise ValueError("--follow cannot be combined with --until")
    console = Console(arguments)
    filters = {"kind": arguments.kind, **_build_filters(console)}
    after = None
    while True:
        response = console.client.request_json("GET", "events", after=after, **filters)
        if after and response["latest"] < after:  # The controller has restarted.
            after = 0
            continue
        if after is None:
            _warn_if_incomplete(response, filters)
        if arguments.json and not arguments.follow:
            print_json(response)
            return
        for event in response["events"]:
            print(json.dumps(event) if arguments.json else _format_event(event, arguments.follow), flush=True)
        if not arguments.follow:
            return
        has_new_events = after is not None and response["events"]
        after = response["events"][-1]["number"] if has_new_events else response["latest"]
        time.sleep(0 if has_new_events else _POLL_INTERVAL_SECONDS)


def _build_filters(console: Console) -> Json:
    arguments = console.arguments
    since, until = parse_period(arguments.since, arguments.until, time.time())
    criteria = {"group": parse_group_argument(arguments.group), "host": arguments.host, **console.build_port_filter()}
    return {"since": since, "until": until, **criteria}


def _warn_if_incomplete(response: Json, filters: Json) -> None:
    if filters["since"] is None and filters["until"] is None:
        return
    if response.get("incomplete"):
        print_warnings([response["incomplete"]])
    if len(response["events"]) == _MAX_EVENTS:
        print_warnings(
            [f"these are the latest {_MAX_EVENTS:,} events of that time; --until or --kind trouble shows earlier ones"]
        )


def _format_event(event: Json, is_following: bool) -> str:
    line = (
        f"{_format_local_time(event['time'], '%b %d %H:%M:%S')}  {event['kind']:8}  {event['text']}: {event['cause']}"
    )
    if event.get("lasted") is not None and not event["cause"].startswith("it lasted"):
        if event["is_over"]:
            line += f" (it lasted {event['lasted']:.1f} s)"
        elif not is_following:
            line += f" (not over after {event['lasted']:.1f} s)"
    return escape_unprintable(line)


def _format_local_time(iso_time: str, time_format: str) -> str:
    return datetime.fromisoformat(iso_time).astimezone().strftime(time_format)


def list_audience(arguments: argparse.Namespace) -> None:
    if arguments.json and arguments.csv:
        raise ValueError("give only one of --json and --csv")
    console = Console(arguments)
    filters = _build_filters(console)
    is_filtered = any(filters[name] for name in ("group", "host", "switch"))
    by = arguments.by or ("port" if is_filtered else "channel")
    rows = console.client.list_items("audience", by=by, limit=10_000, **filters)
    if arguments.json:
        print_json({"audience": rows})
        return
    columns = _build_columns(console, by, rows, bool(arguments.csv))
    cells = list(zip(*columns.values()))
    if arguments.csv:
        _write_csv(arguments.csv, [list(columns), *cells])
    else:
        print(format_table(list(columns), cells) if rows else "nobody has watched anything in that time")


def _build_columns(console: Console, by: str, rows: list[Json], is_csv: bool) -> dict[str, list[object]]:
    columns: dict[str, list[object]] = {}
    if by != "channel":
        columns["port"] = [console.format_port(row) for row in rows]
        columns["name of port"] = [row["port_name"] for row in rows]
        columns["hosts"] = [" ".join(row["hosts"]) for row in rows]
    for heading, name in (("channel", "name"), ("group", "group"), ("source", "source"), ("VLAN", "vlan")):
        if is_csv or name == "group" or any(row[name] for row in rows):
            columns[heading] = [row[name] for row in rows]
    for name in {"channel": ("ports", "viewings"), "port": ("viewings",), "viewing": ()}[by]:
        columns[name] = [row[name] for row in rows]
    if is_csv:
        columns["seconds"] = [row["seconds"] for row in rows]
        columns.update(
            {name: [_format_local_time(row[name], "%Y-%m-%d %H:%M:%S") for row in rows] for name in ("first", "last")}
        )
        return columns
    columns["watched"] = [_format_duration(row["seconds"]) for row in rows]
    columns["first"] = [_format_local_time(row["first"], "%b %d %H:%M:%S") for row in rows]
    columns["last"] = ["now" if row["goes_on"] else _format_local_time(row["last"], "%b %d %H:%M:%S") for row in rows]
    return columns


def _format_duration(seconds: float) -> str:
    minutes, remainder = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{remainder:02}"


def _write_csv(path: str, rows: Sequence[Sequence[object]]) -> None:
    escaped_rows = [[escape_cell(cell) for cell in row] for row in rows]
    if path == "-":
        csv.writer(sys.stdout).writerows(escaped_rows)
        return
    # Excel needs the byte-order mark to decode UTF-8. Memberships are personal data, so the mode is 0600.
    with open(path, "w", newline="", encoding="utf-8-sig", opener=_open_owner_only) as file:
        csv.writer(file).writerows(escaped_rows)


def _open_owner_only(path: str, flags: int) -> int:
    descriptor = os.open(path, flags, 0o600)
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.fchmod(descriptor, 0o600)  # An existing file would keep its mode.
    return descriptor
