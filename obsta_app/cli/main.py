"""The argument parser of ``obsta``. A command's module is imported on demand, since the engine is slow to load."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from obsta_app import __version__
from obsta_app.cli.client import DEFAULT_URL, ControllerError
from obsta_app.engine.catalog import BUILT_IN
from obsta_app.engine.parameters import parse_assignment
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.reporting.events import EVENT_TYPES, FAULT_EVENT_TYPES, FAULT_FILTER

WEIGHTS = ("auto", "weight", "delay", "distance", "paper", "unit")
CHURNS = ("growing", "steady", "zapping", "live")
_MAX_COUNT = 1_000_000
# Help texts of the filters that several commands share.
_CHANNEL_HELP = "only this channel or group"
_SWITCH_HELP = "only this switch and its ports"
_PORT_HELP = "only this port: SWITCH:PORT, a name, or a number with --switch"
_VLAN_HELP = "only this VLAN (default: all)"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse_arguments(argv)
    # The terminal's encoding may lack characters of a name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    module, function = arguments.run.split(".")
    try:
        status = getattr(importlib.import_module(f"obsta_app.cli.{module}"), function)(arguments)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ControllerError) as error:
        print(f"obsta: {escape_unprintable(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, remaining = parser.parse_known_args(argv)
    # A flag may precede GROUP, or SWITCH may name a port.
    if arguments.command in ("join", "leave", "why") and arguments.group is None:
        positionals = [value for value in (arguments.port,) if value is not None]
        while remaining and not remaining[0].startswith("-") and len(positionals) < 2:
            positionals.append(remaining.pop(0))
        arguments.port, arguments.group = [None, None, *positionals][-2:]
    if (
        arguments.command == "simulate"
        and dict(arguments.sweep).keys() - SWEEP_PARSERS.keys()
        and not arguments.algorithm
    ):
        parser.error(f"argument --sweep: {_SWEEP_USAGE}")
    if remaining:
        parser.error(f"unrecognized arguments: {' '.join(remaining)}")
    return arguments


def _parse_count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= _MAX_COUNT:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 1 to {_MAX_COUNT}")
    return int(text)


def _parse_positive(text: str) -> float:
    with suppress(ValueError):
        if 1e-6 <= float(text) <= 1e9:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1e-06 to 1e+09")


class _StoreOnceAction(argparse.Action):
    """Stores a flag's value, and rejects a repeated flag instead of overwriting it."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        seen_flags = vars(namespace).setdefault("given", set())
        if self.dest in seen_flags:
            parser.error(f"{flag} is given twice" + "; --sweep compares values" * (self.dest in SWEEP_PARSERS))
        seen_flags.add(self.dest)
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """A parser with ``_StoreOnceAction`` as its default action, and one-line error messages."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _StoreOnceAction)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {escape_unprintable(message)}\n")


def _parse_algorithm(text: str) -> str:
    if ":" not in text and text.lower() not in BUILT_IN:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(BUILT_IN)}, nor module:Class")
    return text if ":" in text else text.lower()


def _parse_parameter(text: str) -> tuple[str, Any]:
    try:
        return parse_assignment(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parse_churn(text: str) -> str:
    if text not in CHURNS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(CHURNS)}")
    return text


SWEEP_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("alpha", "beta", "gamma", "stability_threshold", "max_stretch"), float),
    **dict.fromkeys(("slots", "members", "events", "channels"), _parse_count),
    **dict.fromkeys(("capacity", "slot_length"), _parse_positive),
    **dict.fromkeys(("topology", "weights", "source"), str),
    "churn": _parse_churn,
}
_SWEEP_USAGE = (
    f"expected NAME=A,B,... with an algorithm's own parameter or one of {', '.join(SWEEP_PARSERS).replace('_', '-')}"
)


def _parse_sweep(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    name = name.replace("-", "_")
    if not (name.isidentifier() and values):
        raise argparse.ArgumentTypeError(_SWEEP_USAGE)
    if name not in SWEEP_PARSERS:
        return name, list(dict.fromkeys(_parse_parameter(f"{name}={value}")[1] for value in values.split(",")))
    try:
        return name, list(dict.fromkeys(map(SWEEP_PARSERS[name], values.split(","))))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{values!r} is not a list of numbers") from None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="obsta", description="Simulate multicast trees, or manage a running controller.")
    parser.add_argument("--version", action="version", version=f"obsta {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, run: str, summary: str) -> Callable[..., Any]:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        subparser.add_argument("--json", action="store_true", help="print JSON")
        if run.startswith(("operate.", "drain.", "history.", "forecast.")):
            url = os.environ.get("OBSTA_URL", DEFAULT_URL)
            subparser.add_argument(
                "--url", default=url, help=f"default: $OBSTA_URL, or {DEFAULT_URL}; the token is $OBSTA_TOKEN"
            )
        return subparser.add_argument

    _add_simulation(add_command("simulate", "simulate.run_simulation", "compare the algorithms on a topology"))
    _add_topology(add_command("topology", "topology.describe_topology", "describe a topology"))
    for name in ("trees", "members", "links", "switches"):
        add = add_command(name, f"operate.list_{name}", f"list the controller's {name}")
        add("--switch", help=_SWITCH_HELP)
        if name in ("trees", "members"):
            add("--channel", "--group", dest="group", help=_CHANNEL_HELP)
            add("--vlan", help=_VLAN_HELP)
        if name == "members":
            add("--port", help=_PORT_HELP)
    for name, run, summary in (
        ("join", "change_member", "make a port a static member"),
        ("leave", "change_member", "remove a static member"),
        ("why", "explain_delivery", "explain whether a port receives a stream; without GROUP, each joined group"),
    ):
        add = add_command(name, f"operate.{run}", summary)
        add(
            "switch",
            metavar="SWITCH",
            help="a name or a datapath id; or, with no PORT, SWITCH:PORT, a port's name or a host's address",
        )
        add("port", metavar="PORT", nargs="?" if name == "why" else None, help="a number or a name")
        add("group", metavar="GROUP", nargs="?", help="an address, a channel's name, or udp://@ADDRESS:PORT")
        add("--vlan", help=_VLAN_HELP)
        if name != "why":
            add("--source", help="only this sender (default: all)")
    add = add_command("check-switch", "operate.check_switch", "test each rule type in a connected switch")
    add("switch", metavar="SWITCH", help="a name or a datapath id")
    add = add_command("forget", "operate.remove_resource", "stop expecting a decommissioned switch or link")
    add("switch", metavar="SWITCH", help="a switch; or SWITCH:PORT, for the link at that port")
    add("peer", metavar="SWITCH", nargs="?", help="a second switch, to select the links between the two")
    add = add_command("replace", "operate.replace_switch", "apply a switch's settings and ports to its successor")
    add("old", metavar="OLD", help="the disconnected switch")
    add("new", metavar="NEW", help="its successor")
    add = add_command("events", "history.list_events", "list joins, reroutes, failures and changes")
    add("--follow", action="store_true", help="keep printing new events")
    add(
        "--kind",
        choices=(*EVENT_TYPES, FAULT_FILTER),
        help=f"only these; {FAULT_FILTER} stands for {', '.join(FAULT_EVENT_TYPES)}",
    )
    _add_filters(add)
    add = add_command("audience", "history.list_audience", "list membership durations by channel or port")
    add(
        "--by",
        choices=("channel", "port", "viewing"),
        help="the grouping of the rows (default: channel; with a filter, port)",
    )
    add("--csv", nargs="?", const="-", metavar="FILE", help="write CSV, to the standard output if no file is named")
    _add_filters(add)
    add = add_command("forecast", "forecast.show_forecast", "predict the impact of each link or switch failure")
    add("switch", metavar="SWITCH", nargs="?", help="only this switch's failure, with the affected receivers")
    add("peer", metavar="SWITCH", nargs="?", help="a second switch, to select the links between the two")
    add_command("health", "operate.show_health", "list findings; exit status 1 if degraded, 2 if unreachable")
    add_command("reload", "operate.reload_config", "reload the controller's configuration")
    add = add_command("channels", "operate.list_channels", "list the channels, those with faults first")
    add("search", metavar="TEXT", nargs="?", help="a substring of a name or an address")
    for name, summary in (
        ("drain", "take all traffic off a switch or a link, and return when it is safe to unplug"),
        ("undrain", "put a drained switch or link back in service"),
    ):
        add = add_command(name, f"drain.run_{name}", summary)
        add("switch", metavar="SWITCH", help="a name or a datapath id")
        add("peer", metavar="SWITCH", nargs="?", help="a second switch, to select the links between the two")
        if name == "drain":
            add("--dry-run", action="store_true", help="only list the affected receivers and overloaded links")
            add(
                "--timeout",
                type=_parse_positive,
                default=120.0,
                metavar="SECONDS",
                help="the maximum wait (default: 120)",
            )
    add = add_command("check-config", "check.check_config", "check configuration files")
    add("files", nargs="+", metavar="FILE", help="later ones override earlier ones")
    return parser


def _add_filters(add: Callable[..., Any]) -> None:
    add("--since", metavar="TIME", help="an age such as 2h, a time of day such as 20:15, ISO 8601, or Unix seconds")
    add("--until", metavar="TIME", help="in the same forms")
    add("--channel", "--group", dest="group", help=_CHANNEL_HELP)
    add("--switch", help=_SWITCH_HELP)
    add("--port", help=_PORT_HELP)
    add("--host", metavar="ADDRESS", help="only the ports at which this IP address or MAC was at the time")


def _add_topology(add: Callable[..., Any]) -> None:
    add(
        "topology",
        metavar="TOPOLOGY",
        help="a file, an example (ring), a topohub name (TataNld) or a generator (ba:1000)",
    )
    add("--weights", default="auto", help=f"an attribute of the links, or one of {', '.join(WEIGHTS)} (default: auto)")
    add("--seed", type=int, default=1, help="the random seed (default: 1)")


def _add_simulation(add: Callable[..., Any]) -> None:
    _add_topology(add)
    add("--trace", type=Path, metavar="FILE", help="a table of slot,node,event (default: generated churn)")
    add("--slot-length", type=_parse_positive, metavar="SECONDS", help="for a trace with times (default: 1)")
    add("--count-viewers", action="store_true", help="a node stays until it has left as often as it has joined")
    add("--source", metavar="NODE", help="a node's id or name")
    add(
        "--algorithm", action="append", type=_parse_algorithm, help=f"{', '.join(BUILT_IN)} or module:Class; repeatable"
    )
    add(
        "--parameter",
        action="append",
        type=_parse_parameter,
        metavar="NAME=VALUE",
        help="an algorithm's own; repeatable",
    )
    add("--bound", action="store_true", help="also find a lower bound on the total cost of any algorithm")
    add(
        "--bound-seconds",
        type=_parse_positive,
        metavar="S",
        help="the time limit for each sample's bound (default: 60)",
    )
    add("--alpha", type=float, metavar="A", help="the cost of a branch node (default: 0.1)")
    add("--beta", type=float, metavar="B", help="the weight of the rerouting cost (default: 0.6)")
    add("--gamma", type=float, metavar="G", help="the deposit's weight in obsta's selection (default: 1)")
    add("--stability-threshold", type=float, metavar="H", help="obsta's H (default: 0.2)")
    add("--max-stretch", type=float, metavar="S", help="no path may weigh more than S times the shortest")
    add("--twins", action="store_true", help="two trees for each group, which share only what they must")
    add("--groups", type=Path, metavar="FILE", help="many groups on shared links: a table of channels, or a playlist")
    add("--channels", type=_parse_count, metavar="N", help="the same with a generated line-up of N channels")
    add("--capacity", type=_parse_positive, metavar="MBIT/S", help="of each link to which the topology gives none")
    add("--churn", choices=CHURNS, help="the type of generated churn (default: steady)")
    add("--slots", type=_parse_count, help="default: 195, or the trace's length")
    add(
        "--members",
        type=_parse_count,
        help="of generated churn (default: a third of the nodes, up to 200), or a line-up's receivers",
    )
    add("--events", type=_parse_count, help="joins and leaves per slot of generated churn")
    add("--samples", type=_parse_count, default=1, help="repeat with the following seeds")
    sweep_help = "repeat for each of these values of a flag or a parameter; given twice, for each pair of values"
    add("--sweep", action="append", default=[], type=_parse_sweep, metavar="NAME=A,B,...", help=sweep_help)
    add("--jobs", type=_parse_count, metavar="N", help="local workers (default: the cores that this process may use)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers replace the local ones")
    add("--save-topology", type=Path, metavar="FILE", help="write the first sample's graph and weights (.json or .csv)")
    add("--save-trace", type=Path, metavar="FILE", help="write the first sample's trace")
    add("--save-groups", type=Path, metavar="FILE", help="write the first sample's line-up")
    add("--csv", type=Path, metavar="FILE", help="write every slot's costs")
    add("--plot", type=Path, metavar="FILE", help="draw the cost curves (PNG, SVG or PDF)")
    add("--relative-to", metavar="NAME", help="plot the total costs as multiples of this algorithm's, or of `bound`")
    add("--map", type=Path, metavar="FILE", help="draw the last trees on the map")
