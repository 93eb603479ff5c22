"""Operator messages. They are formatted lazily, and so use the names that are current when they are read."""

import string
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import StreamKey, SwitchPort, format_dpid

type TemplateParameters = Mapping[str, Any]


class Dpid(int):
    """Marks an integer template parameter as a datapath id."""


class MessageTemplate(NamedTuple):
    """A ``str.format`` template and its parameters. User input may appear only in ``parameters``."""

    template: str
    parameters: TemplateParameters = frozendict()


class MessageFormatter(string.Formatter):
    """Formats templates, with ids for switches, ports and streams. A subclass may substitute names.

    A parameter may be a MessageTemplate, or a list, which is joined with commas. ``{port:switch}`` formats a port's
    switch, and ``{channel:group}`` a stream's group.
    """

    def format_message(self, template: str, parameters: TemplateParameters) -> str:
        return self.vformat(template, (), parameters)

    def format_switch(self, dpid: int) -> str:
        return format_dpid(dpid)

    def format_port(self, endpoint: SwitchPort) -> str:
        return str(endpoint)

    def get_channel_name(self, group: str, source: str | None = None) -> str | None:
        return None

    def format_group(self, group: str, source: str | None = None) -> str:
        """Return ``group`` with its channel name, such as ``News (239.1.0.1)``."""
        return StreamKey("", group).format_with_name(self.get_channel_name(group, source))

    def format_field(self, value: Any, format_spec: str) -> str:
        match value:
            case MessageTemplate(template, parameters):
                return self.format_message(template, parameters)
            case list():
                return ", ".join(self.format_field(item, format_spec) for item in value)
            case Dpid():
                return self.format_switch(value)
            case SwitchPort():
                return self.format_switch(value.switch) if format_spec == "switch" else self.format_port(value)
            case StreamKey(source, group) if format_spec == "group":
                return self.format_group(group, source)
            case StreamKey(source, group):
                return value.format_with_name(self.get_channel_name(group, source))
        return format(value, format_spec)


def flatten_parameters(parameters: TemplateParameters) -> Iterator[object]:
    """Yield every value in ``parameters``, including those in nested templates and lists."""
    for parameter in parameters.values():
        for item in parameter if isinstance(parameter, list) else (parameter,):
            if isinstance(item, MessageTemplate):
                yield from flatten_parameters(item.parameters)
            else:
                yield item
