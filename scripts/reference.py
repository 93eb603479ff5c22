"""Generates the manual's tables of options, findings, routes and commands from their declarations.

``make docs`` runs this, and a test fails if the pages are out of date.
"""

import argparse
import ast
import inspect
import itertools
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from obsta_app.api.routes import ROUTES
from obsta_app.cli.main import build_parser
from obsta_app.config.options import Config, PortConfig, ReloadAction, SwitchConfig
from obsta_app.reporting.finding_types import FINDING_TYPES

DOCS_DIRECTORY = Path(__file__).resolve().parents[1] / "docs"
GENERATED_MARKER = "<!-- `make docs` writes what follows. -->\n"
# The page's introduction explains the flags that most commands have.
COMMON_FLAGS = {"help", "json", "url"}


def render_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|\n")
    return "\n" + "".join(lines)


def render_options() -> str:
    return "".join(_render_sections(config_class) for config_class in (Config, SwitchConfig, PortConfig))


def _render_sections(config_class: type) -> str:
    """Return a section for each comment in ``config_class``, with a table of the options that follow it."""
    option_fields = {option.name: option for option in fields(config_class)}
    source = (
        inspect.getsource(config_class)
        .partition("\n    def ")[0]
        .partition("\n    @")[0]
        .partition("    # Not an option")[0]
    )
    _, *fragments = re.split(r"((?:^    # .*\n)+)", source, flags=re.MULTILINE)
    sections = []
    for comment, code in zip(fragments[::2], fragments[1::2]):
        title, *introduction = (line.removeprefix("    # ") for line in comment.splitlines())
        sections.append(f"\n## {title}\n")
        if introduction:
            sections.append(f"\n{' '.join(introduction)}\n")
        sections.append(
            _render_option_table(
                [_build_option_row(option_fields[name], description) for name, description in _iter_descriptions(code)]
            )
        )
    return "".join(sections)


def _render_option_table(rows: list[tuple[str, str, str]]) -> str:
    if any(default for _, default, _ in rows):
        return render_table(("Option", "Default", "Meaning"), rows)
    return render_table(("Option", "Meaning"), [(name, description) for name, _, description in rows])


def _iter_descriptions(code: str) -> Iterator[tuple[str, str]]:
    statements = ast.parse(textwrap.dedent(code)).body
    for statement, following in itertools.pairwise(statements):
        if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
            yield ast.unparse(statement.target), " ".join(ast.literal_eval(following.value).split())


def _build_option_row(option: Field[Any], description: str) -> tuple[str, str, str]:
    restart_marker = " †" if option.metadata["reload_action"] is ReloadAction.RESTART else ""
    return f"`{option.name}`{restart_marker}", _format_default(option.default), description


def _format_default(value: object) -> str:
    """Return ``value`` in configuration file syntax. A tuple of over two items is left to the option's description."""
    if isinstance(value, tuple):
        return ", ".join(map(str, value)) if len(value) <= 2 else ""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)


def render_findings() -> str:
    return "".join(_render_severity_section(severity) for severity in ("problem", "notice"))


def _render_severity_section(severity: str) -> str:
    rows = []
    for finding_type in FINDING_TYPES:
        if finding_type.severity == severity:
            text = re.sub(
                r"{(\w+)[^}]*}", lambda field: "" if field[1] == "remark" else field[1].upper(), finding_type.text
            )
            grace = f", after {finding_type.grace_seconds:g} s" if finding_type.grace_seconds else ""
            rows.append((f"`{finding_type.code}`{grace}", text, finding_type.advice))
    return f"\n## {severity.title()}s\n" + render_table(("Code", "Text", "What to do"), rows)


def render_routes() -> str:
    """Return a table with a row for each handler, which may serve several paths."""
    requests = defaultdict(list)
    for route in sorted(ROUTES, key=lambda route: (route.path, route.method != "GET")):
        path = re.sub(r"{(\w+)}", lambda field: field[1].upper(), route.path)
        summary = (inspect.getdoc(route.handler) or "").partition("\n")[0]
        query = ", ".join(f"`{name}`" for name in route.query)
        requests[summary, query].append(f"`{route.method} {path}`")
    rows = [(", ".join(forms), summary, query) for (summary, query), forms in requests.items()]
    return render_table(("Request", "Meaning", "Query"), rows)


def render_commands() -> str:
    """Return the tables of commands and flags. A flag that several commands share has one row."""
    (subparsers,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    parsers = dict(sorted(subparsers.choices.items()))
    overview = render_table(("Command", "Does"), (_build_command_row(name, parser) for name, parser in parsers.items()))
    commands_by_flag = defaultdict(list)
    for name, parser in parsers.items():
        for flag in _iter_flags(parser):
            commands_by_flag[flag].append(name)
    simulate = render_table(
        ("Flag", "Meaning"), (flag for flag, names in commands_by_flag.items() if names == ["simulate"])
    )
    rows = [
        (usage, ", ".join(names), description)
        for (usage, description), names in commands_by_flag.items()
        if names != ["simulate"]
    ]
    others = render_table(("Flag", "Of", "Meaning"), rows)
    return f"{overview}\n## Flags\n{others}\n## obsta simulate\n{simulate}"


def _build_command_row(name: str, parser: argparse.ArgumentParser) -> tuple[str, str]:
    positionals = (_format_usage(action) for action in parser._actions if not action.option_strings)
    usage = " ".join(("obsta", name, *positionals))
    description = parser.description or ""
    return f"`{usage}`", description[0].upper() + description[1:]


def _iter_flags(parser: argparse.ArgumentParser) -> Iterator[tuple[str, str]]:
    for action in parser._actions:
        if action.option_strings and action.dest not in COMMON_FLAGS:
            yield f"`{_format_usage(action)}`", action.help or ""


def _format_usage(action: argparse.Action) -> str:
    value = "|".join(action.choices) if action.choices else str(action.metavar or action.dest.upper())
    forms = {None: value, 0: "", "?": f"[{value}]", "+": f"{value}..."}
    return f"{', '.join(action.option_strings)} {forms[action.nargs]}".strip()


RENDERERS = {
    "configuration.md": render_options,
    "findings.md": render_findings,
    "rest.md": render_routes,
    "commands.md": render_commands,
}


def render_page(name: str) -> str:
    """Return the expected content of the page ``name``."""
    introduction = (DOCS_DIRECTORY / name).read_text().partition(GENERATED_MARKER)[0]
    return introduction + GENERATED_MARKER + RENDERERS[name]()


if __name__ == "__main__":
    for name in RENDERERS:
        (DOCS_DIRECTORY / name).write_text(render_page(name))
