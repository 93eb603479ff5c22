"""Parses the ``[obsta]`` sections of Ryu's configuration files, and the topology and channel files that they name."""

import difflib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import SwitchPort, is_host_address
from obsta_app.config.options import Config, PortConfig, SwitchConfig
from obsta_app.config.references import ReferenceResolver, check_port_count
from obsta_app.engine.catalog import check_extra
from obsta_app.inputs.textfile import InputError, ParseWarnings, read_text
from obsta_app.networks.lineup import Lineup
from obsta_app.networks.site import Site
from obsta_app.networks.tables import YieldingIterator
from obsta_app.networks.topology import load_topology

_SWITCH_SECTION = "obsta.switch."
_PORT_SECTION = "obsta.port."
_PATH_OPTIONS = ("channels", "state_file", "history_file", "cluster_ca", "cluster_cert", "cluster_key")
# Maps an option to the option without which it has no effect.
_REQUIRED_OPTIONS = {
    "channels_encoding": "channels",
    "cluster_password": "cluster_user",
    **dict.fromkeys(("history_days", "history_megabytes"), "history_file"),
    **dict.fromkeys(("api_url", "cluster_prefix", "cluster_user", "cluster_ca", "cluster_cert"), "cluster"),
}


class Setup(NamedTuple):
    """The parsed contents of all files, with the parse ``warnings``.

    ``given_options`` holds the names of the options set in ``[obsta]``.
    """

    config: Config
    site: Site
    warnings: Sequence[str] = ()
    given_options: frozenset[str] = frozenset()


@dataclass
class _Setting:
    """One unparsed ``name = value`` setting, with its file position."""

    path: str | Path
    line: int
    section: str
    name: str
    value_lines: list[str] = field(default_factory=list)

    @contextmanager
    def locate_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise InputError(self.path, self.line, str(error)) from None


def read_setup(paths: Iterable[str | Path], yield_periodically: YieldingIterator = iter) -> Setup:
    """Parse the files in ``paths``, of which later ones override earlier ones. Raises InputError.

    Names are registered first, so a name may be used before its definition.
    """
    paths = list(paths)
    warnings = ParseWarnings()
    settings = [setting for path in paths for setting in _iter_obsta_settings(path)]
    options = [setting for setting in settings if setting.section == "obsta"]
    switches = [setting for setting in settings if setting.section.startswith(_SWITCH_SECTION)]
    ports = [setting for setting in settings if setting.section.startswith(_PORT_SECTION)]
    files = {
        file_setting.name: _parse_value(Config, file_setting)
        for file_setting in options
        if file_setting.name in ("topology", "channels", "channels_encoding")
    }
    site = _read_site(Config(**files), warnings, yield_periodically)
    resolver = ReferenceResolver(site)

    switch_options: dict[int, dict[str, Any]] = {}
    for setting in _register_names(switches, lambda setting: _register_switch_name(setting, resolver)):
        with setting.locate_errors():
            dpid = resolver.resolve_switch(setting.section.removeprefix(_SWITCH_SECTION))
        switch_options.setdefault(dpid, {})[setting.name] = _parse_value(SwitchConfig, setting)
    port_options: dict[SwitchPort, dict[str, Any]] = {}
    for setting in yield_periodically(_register_names(ports, lambda setting: _register_port_names(setting, resolver))):
        value = _parse_value(PortConfig, setting)
        with setting.locate_errors():
            for endpoint in resolver.resolve_ports(setting.section.removeprefix(_PORT_SECTION)):
                port_options.setdefault(endpoint, {})[setting.name] = value
            check_port_count(len(port_options))
    values = {setting.name: _parse_value(Config, setting, resolver) for setting in options}
    address = values.get("querier_address", Config.querier_address)
    if address != Config.querier_address and not is_host_address(address):
        last_setting = next(setting for setting in reversed(options) if setting.name == "querier_address")
        raise InputError(last_setting.path, last_setting.line, f"querier_address: {address} is not a host's address")
    try:
        config = Config(
            **values,
            switches={dpid: SwitchConfig(**section_options) for dpid, section_options in switch_options.items()},
            ports={endpoint: PortConfig(**section_options) for endpoint, section_options in port_options.items()},
        )
        check_extra([config.algorithm], config.parameters)
    except ValueError as error:
        raise InputError(paths[-1], None, str(error)) from None
    _check_channel_vlans(replace(config), ports)
    for setting in options:
        if (required := _REQUIRED_OPTIONS.get(setting.name)) and not getattr(config, required):
            warnings.add_warning(setting.path, setting.line, f"{setting.name} has no effect without {required}")
    warnings.extend(resolver.warnings)
    site.named_nodes = frozenset(resolver.named_nodes)
    return Setup(config, _apply_switch_sections(site, config), warnings, frozenset(values))


def _check_channel_vlans(config: Config, port_settings: list[_Setting]) -> None:
    """Raise InputError if no port may send into a VLAN that is some port's ``channel_vlan``."""
    sections = set(map(config.get_port_config, config.ports))
    inputs = {item.endpoint for item in config.static_senders} | {item.endpoint for item in config.router_ports}
    sections.update(map(config.get_port_config, inputs))
    has_input = cache(lambda vlan: any(section.admits_vlan(vlan) for section in sections))
    for setting in (setting for setting in port_settings if setting.name == "channel_vlan"):
        vlan = _parse_value(PortConfig, setting)
        if vlan in config.default_port.closed_vlans and not has_input(vlan):
            advice = f"add `tagged_vlans = {vlan}` or `native_vlan = {vlan}` to the section of the port that feeds it"
            cause = f"no port may send into channel_vlan {vlan}; {advice}, or `tagged_vlans = all` to a border's"
            raise InputError(setting.path, setting.line, cause)


def read_site(config: Config) -> Site:
    return _apply_switch_sections(_read_site(config, ParseWarnings(), iter), config)


def _register_names(settings: list[_Setting], register_name: Callable[[_Setting], None]) -> list[_Setting]:
    for setting in settings:
        if setting.name == "name":
            with suppress(ValueError):  # The second pass reports the error.
                register_name(setting)
    return settings


def _register_switch_name(setting: _Setting, resolver: ReferenceResolver) -> None:
    dpid = resolver.resolve_switch(setting.section.removeprefix(_SWITCH_SECTION))
    resolver.set_switch_name(dpid, _parse_value(SwitchConfig, setting))


def _register_port_names(setting: _Setting, resolver: ReferenceResolver) -> None:
    for endpoint in resolver.resolve_ports(setting.section.removeprefix(_PORT_SECTION)):
        resolver.set_port_name(endpoint, _parse_value(PortConfig, setting))


def _iter_obsta_settings(path: str | Path) -> Iterator[_Setting]:
    """Yield the settings in OBSTA's sections. Raises InputError for one that would be silently ignored."""
    seen: dict[tuple[str, str], _Setting] = {}
    for setting in _iter_settings(path):
        section, name = setting.section, setting.name
        if section == "obsta" or section.startswith((_SWITCH_SECTION, _PORT_SECTION)):
            if (earlier := seen.setdefault((section, name), setting)).value_lines != setting.value_lines:
                advice = "give it once, and a list with commas or on indented lines"
                raise InputError(path, setting.line, f"{name} replaces its value of line {earlier.line}; {advice}")
            yield setting
        elif section.startswith("obsta"):
            valid_sections = f"[obsta] or [{_SWITCH_SECTION}SWITCH] or [{_PORT_SECTION}SWITCH:PORTS]"
            raise InputError(path, setting.line, f"unknown section [{section}]; use {valid_sections}")
        elif suggestion := _suggest_section(setting):
            raise InputError(
                path, setting.line, f"{name} is in [{section}], which OBSTA does not read; use [{suggestion}]"
            )
        elif section == "default" and any(
            name in _get_option_fields(section_type) for section_type in (Config, PortConfig)
        ):
            raise InputError(path, setting.line, f"{name} is in [DEFAULT], which OBSTA does not read; use [obsta]")


def _suggest_section(setting: _Setting) -> str | None:
    """Return the probably intended section of ``setting``, or None if it belongs to Ryu or another app."""
    prefix, dot, rest = setting.section.partition(".")
    option_names = {
        option.name
        for section_type in ((SwitchConfig, PortConfig) if dot else (Config,))
        for option in fields(section_type)
    }
    if prefix in ("switch", "port") and dot and setting.name in option_names:
        return f"obsta.{setting.section}"
    return (
        f"obsta{dot}{rest}"
        if setting.name in option_names and difflib.get_close_matches(prefix, ["obsta"], 1, 0.7)
        else None
    )


def _iter_settings(path: str | Path) -> Iterator[_Setting]:
    """Yield the settings in ``path``, in the syntax of oslo.config, whose own parser discards line numbers."""
    section = ""
    setting = None
    for line, content in enumerate(read_text(path).split("\n"), 1):
        text = re.sub(r"\s[#;](\s.*|$)", "", content).strip()
        if text.startswith(("#", ";")):
            continue
        if setting and text and content[0].isspace():
            setting.value_lines.append(text)
            continue
        if setting:
            yield setting
        setting = None
        if text.startswith("[") and text.endswith("]"):
            section = text[1:-1].strip().lower()
        elif text:
            separator_index = min((text.find(separator) for separator in "=:" if separator in text), default=0)
            if not separator_index or not section:
                raise InputError(path, line, "expected `name = value`" if section else "expected a section: [obsta]")
            setting = _Setting(
                path,
                line,
                section,
                text[:separator_index].strip().lower().replace("-", "_"),
                [text[separator_index + 1 :].strip()],
            )
    if setting:
        yield setting


def _parse_value(section_type: type, setting: _Setting, resolver: ReferenceResolver | None = None) -> Any:
    options = _get_option_fields(section_type)
    directory = Path(setting.path).parent
    if setting.name not in options:
        hints = "".join(f"; did you mean {name}?" for name in difflib.get_close_matches(setting.name, options, 1))
        raise InputError(setting.path, setting.line, f"unknown option {setting.name} in [{setting.section}]{hints}")
    text = "\n".join(setting.value_lines).strip()
    is_port_list = options[setting.name].metadata["parse"] is None
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and not (is_port_list and text[0] in text[1:-1]):
        text = text[1:-1]
    if not text and options[setting.name].default is None:
        return None
    if not text and setting.name in _PATH_OPTIONS:
        return ""
    if setting.name in _PATH_OPTIONS or (setting.name == "topology" and os.path.exists(directory / text)):
        text = str(directory.absolute() / os.path.expanduser(text))
    try:
        return (options[setting.name].metadata["parse"] or getattr(resolver, f"parse_{setting.name}"))(text)
    except ValueError as error:
        raise InputError(setting.path, setting.line, f"{setting.name}: {error}") from None


@cache
def _get_option_fields(section_type: type) -> dict[str, Any]:
    return {option.name: option for option in fields(section_type) if "parse" in option.metadata}


def _read_site(config: Config, warnings: ParseWarnings, yield_periodically: YieldingIterator) -> Site:
    site = Site()
    if config.channels:
        site.channels = Lineup.from_file(config.channels, warnings, yield_periodically, config.channels_encoding)
    if config.topology:
        topology = load_topology(config.topology).exclude_hosts()
        site.add_topology(topology)
        for warning in topology.warnings:
            warnings.add_warning(
                config.topology, None, warning.removeprefix(config.topology).lstrip(": ").partition("; --")[0]
            )
    return site


def _apply_switch_sections(site: Site, config: Config) -> Site:
    pinned = config.switches.keys() - site.named_nodes
    site.unpinned = {name: dpid for name, dpid in site.unpinned.items() if dpid not in pinned}
    for dpid, switch in config.switches.items():
        if switch.name is not None:
            site.names[dpid] = switch.name
        if switch.branch_weight is not None:
            site.branch_weights[dpid] = switch.branch_weight
    return site
