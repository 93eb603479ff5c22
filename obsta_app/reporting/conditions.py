"""The types with which findings are declared and components report conditions."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.reporting.formatting import Dpid, TemplateParameters

PROBLEM = "problem"
NOTICE = "notice"


class Resource(NamedTuple):
    """The resource that a finding refers to. ``peer`` is the switch at the remote end of a link.

    ``name`` distinguishes otherwise equal resources, such as two missing interfaces of one switch.
    """

    switch: int | None = None
    port: int | None = None
    peer: int | None = None
    group: str | None = None
    source: str | None = None
    vlan: int | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class FindingType:
    """The declaration of one type of finding.

    ``text`` states the fault and, after a colon, its cause or effect. It and ``resolved_text`` are templates for the
    condition's parameters.
    """

    code: str
    severity: str
    text: str
    resolved_text: str
    advice: str
    # A condition becomes a finding after ``grace_seconds``, and is resolved once absent for ``hold_seconds``.
    grace_seconds: float = 0.0
    hold_seconds: float = 0.0
    # The condition is transient while switches reconnect after a restart, so its event is deferred.
    deferred_at_startup: bool = False
    # A related finding of one of these types is the root cause, under which this finding is listed.
    root_cause_types: Sequence[FindingType] = ()
    # A related finding of one of these types suppresses this finding.
    suppressed_by: Sequence[FindingType] = ()
    # It affects only the receiver at its port. Any other problem of a stream affects all its receivers.
    is_receiver_specific: bool = False
    # The type and log level of the event that is emitted when a problem is raised.
    event_type: str = "failure"
    level: int | None = None

    @property
    def log_level(self) -> int:
        return self.level or (logging.WARNING if self.severity == PROBLEM else logging.INFO)

    def create_condition(self, upstream_resources: Sequence[Resource] = (), **parameters: Any) -> Condition:
        """Return a condition of this type, with ``parameters`` as its template fields.

        The parameters ``switch``, ``port``, ``peer``, ``channel`` and ``name`` identify the resource. Root causes are
        looked up on its switches, its link and ``upstream_resources``.
        """
        port: SwitchPort | None = parameters.get("port")
        peer: SwitchPort | int | None = parameters.get("peer")
        source, group, vlan = parameters.get("channel") or _EMPTY_STREAM_KEY
        if "switch" in parameters:
            parameters["switch"] = Dpid(parameters["switch"])
        if isinstance(peer, int):
            parameters["peer"] = Dpid(peer)
        resource = Resource(
            switch=port.switch if port else parameters.get("switch"),
            port=port.port if port else None,
            peer=peer.switch if isinstance(peer, SwitchPort) else peer,
            group=group or None,
            source=source or None,
            vlan=vlan,
            name=parameters.get("name"),
        )
        return Condition(self, resource, parameters, upstream_resources)


class Condition(NamedTuple):
    """A fault that a component currently detects on ``resource``."""

    finding_type: FindingType
    resource: Resource
    parameters: TemplateParameters
    upstream_resources: Sequence[Resource]


_EMPTY_STREAM_KEY = StreamKey("", "")
