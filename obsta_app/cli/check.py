"""``obsta check-config``: validates the files that the controller reads at start-up, without starting it."""

import argparse
from collections.abc import Iterator
from typing import Any

from obsta_app.api import state, views
from obsta_app.cli.output import format_table, print_json, print_warnings
from obsta_app.config.advice import list_restrictions
from obsta_app.config.options import Config
from obsta_app.config.reader import read_setup

_SECTIONS = {"switches": "switch", "ports": "port"}


def check_config(arguments: argparse.Namespace) -> None:
    setup = read_setup(arguments.files)
    config = setup.config
    print_warnings([*setup.warnings, *(f"by default, {restriction}" for restriction in list_restrictions(setup))])
    state.load_state(config.state_path)
    values, defaults = views.render_config(config), views.render_config(Config())
    if arguments.json:
        print_json(values)
        return
    changed = [
        row for name, value in values.items() if value != defaults[name] for row in _format_option_rows(name, value)
    ]
    print("the configuration is valid" + ("" if changed else ", and every option has its default"))
    if changed:
        print(format_table(("option", "value"), changed))


def _format_option_rows(name: str, value: Any) -> Iterator[tuple[str, str]]:
    """Yield the option ``name`` in configuration file syntax, or each option of the switch or port sections."""
    if name not in _SECTIONS:
        yield name, _format_value(value)
        return
    for section, options in value.items():
        explicit_options = (
            (option, setting) for option, setting in options.items() if (option, setting) != ("hosts_only", False)
        )
        yield from (
            (f"{option} of {_SECTIONS[name]} {section}", _format_value(setting)) for option, setting in explicit_options
        )


def _format_value(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_format_value, value))
    if isinstance(value, dict):  # A static member or sender.
        tokens = (
            f"{value['switch']}:{value['port']}",
            value["group"],
            value["source"],
            value.get("vlan") and f"vlan={value['vlan']}",
        )
        return " ".join(filter(None, tokens))
    return str(value).lower() if isinstance(value, bool) else str(value)
