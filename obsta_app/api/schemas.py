"""JSON Schemas of the API's requests and responses."""

from typing import Any

from obsta_app.addressing.addresses import MAX_PORT, MAX_VLAN
from obsta_app.analysis import drains, forecast
from obsta_app.analysis.explain import REASONS
from obsta_app.api.overview import CHANNEL_STATES
from obsta_app.api.state import MIN_CAPACITY_MBPS, NUMERIC_OPTIONS
from obsta_app.areas.neighbours import Border
from obsta_app.engine import ALGORITHMS
from obsta_app.forwarding.link_protection import STATES
from obsta_app.inputs.timestamps import MAX_UNIX_TIME
from obsta_app.networks.units import MAX_MEGABITS, MAX_WEIGHT
from obsta_app.protection import node_protection
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import NOTICE, PROBLEM
from obsta_app.reporting.events import EVENT_TYPES
from obsta_app.streams.wait_queue import WaitReason

type Schema = dict[str, Any]


def _make_object(optional: tuple[str, ...] = (), **properties: Schema) -> Schema:
    required = [name for name in properties if name not in optional]
    return {"type": "object", "properties": properties, "required": required, "additionalProperties": False}


def _make_array(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _allow_null(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


def _add_doc(schema: Schema, description: str) -> Schema:
    return {**schema, "description": description}


def _make_enum(*values: str) -> Schema:
    return {"type": "string", "enum": list(values)}


def _make_range(maximum: float) -> Schema:
    return {"type": "number", "minimum": 0, "maximum": maximum}


def make_page(name: str, item: Schema) -> Schema:
    return _make_object((), **{name: _make_array(item)}, total=INTEGER, next_offset=_allow_null(INTEGER))


STRING: Schema = {"type": "string"}
NUMBER: Schema = {"type": "number"}
INTEGER: Schema = {"type": "integer"}
BOOLEAN: Schema = {"type": "boolean"}
_POSITIVE_OCTET = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9][0-9]?)"
_OCTET = f"(0|{_POSITIVE_OCTET})"
_GROUP_PREFIX = rf"((22[5-9]|23[0-9])\.{_OCTET}\.{_OCTET}|224\.{_POSITIVE_OCTET}\.{_OCTET}|224\.0\.{_POSITIVE_OCTET})"

DPID = {"type": "string", "pattern": "^[0-9a-fA-F]{1,16}$", "examples": ["0000000000000001"]}
PORT = {"type": "integer", "minimum": 1, "maximum": MAX_PORT, "examples": [1]}
GROUP = {
    "anyOf": [
        {"type": "string", "pattern": rf"^{_GROUP_PREFIX}\.{_OCTET}$"},
        {"type": "string", "format": "ipv6", "pattern": "^[fF]{2}[0-9a-fA-F][3-9a-fA-F]:"},
    ],
    "examples": ["239.1.1.1", "ff15::1"],
}
SOURCE: Schema = {
    "anyOf": [
        {"type": "string", "pattern": rf"^(22[0-3]|2[01][0-9]|1[0-9]{{2}}|[1-9][0-9]?)(\.{_OCTET}){{3}}$"},
        {"type": "string", "format": "ipv6", "pattern": "^(?![fF]{2}[0-9a-fA-F]{2}:).*[1-9a-fA-F]"},
    ],
    "examples": ["10.0.0.1"],
}
_MAC = "^(([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}|([0-9a-fA-F]{4}[.-]){2}[0-9a-fA-F]{4}|[0-9a-fA-F]{6}-?[0-9a-fA-F]{6})$"
HOST = {"anyOf": [*SOURCE["anyOf"], {"type": "string", "pattern": _MAC}], "examples": ["10.0.0.1"]}
TIME = {
    "anyOf": [
        _make_range(MAX_UNIX_TIME),
        {"type": "string", "format": "date-time"},
        {"type": "string", "format": "date"},
    ],
    "description": "Unix seconds or ISO 8601. Without a zone it is the controller's local time",
}
VLAN = {"type": "integer", "minimum": 1, "maximum": MAX_VLAN}

ERROR = _make_object(error=STRING, status=INTEGER)
_CAPACITY = {**_make_range(MAX_MEGABITS), "minimum": MIN_CAPACITY_MBPS, "description": "Mbit/s in each direction"}
WEIGHT = {
    **_make_object(("weight", "capacity"), weight=_make_range(MAX_WEIGHT), capacity=_CAPACITY),
    "minProperties": 1,
}
OPTIONS = _make_object(
    ("algorithm", *NUMERIC_OPTIONS),
    algorithm=_allow_null(_make_enum(*ALGORITHMS)),
    **{name: _allow_null(_make_range(highest)) for name, highest in NUMERIC_OPTIONS.items()},
)
CONFIG = {
    "type": "object",
    "description": "Every option of docs/configuration.md",
    "required": list(OPTIONS["properties"]),
}

_SWITCH_PORT: dict[str, Any] = {"switch": DPID, "port": PORT}
_COST = _add_doc(NUMBER, "Of the latest slot. A tree whose members stay the same skips its slots")
_COSTS: dict[str, Any] = {
    **dict.fromkeys(("total_cost", "tree_cost", "branch_cost", "rerouting_cost", "deposit"), _COST),
    "spt_cost": _add_doc(NUMBER, "The shortest-path tree's cost for the same members"),
    "saving": _add_doc(NUMBER, "1 - total_cost / spt_cost"),
}
_CODE = _make_enum(*(kind.code for kind in finding_types.FINDING_TYPES))
_PROBLEM_CODES = _add_doc(_make_array(_CODE), "The codes of its findings with severity problem")
_NODE_PROTECTION = _add_doc(
    _make_array(_make_object(switch=DPID, state=_make_enum(*node_protection.STATES), stand_in=_allow_null(DPID))),
    "For each transit switch: whether the stream would survive its failure",
)
_NODE: dict[str, Any] = {
    "node_protection": _make_object(
        state=_add_doc(_make_enum(*node_protection.STATES, "unused"), "The state of an unprotected stream"),
        streams=_add_doc(INTEGER, "The number of transit streams"),
        protected=INTEGER,
        stand_ins=_make_array(DPID),
    ),
    "problems": _PROBLEM_CODES,
    "dpid": DPID,
    "name": _allow_null(STRING),
    "state": _make_enum("ready", "waiting", "disconnected"),
    "drained": BOOLEAN,
    "position": _allow_null(_make_array(NUMBER)),
    **dict.fromkeys(("flows", "groups", "meters"), INTEGER),
}

_NAME = _add_doc(_allow_null(STRING), "The channel name")
STATIC = _make_object(("vlan", "name"), **_SWITCH_PORT, name=_NAME, vlan=VLAN, group=GROUP, source=_allow_null(SOURCE))
_ENCODER = _add_doc(
    _allow_null(_make_object(role=_make_enum("first", "backup"), on_air=BOOLEAN)),
    "Its role, if its channel has two encoders",
)
TREE = _make_object(
    ("slots", "rates"),
    name=_NAME,
    source=SOURCE,
    group=GROUP,
    vlan=_allow_null(VLAN),
    root=DPID,
    root_port=PORT,
    state=_add_doc(
        _make_enum("active", "idle", "updating", "adopting", "degraded", "silent"),
        "Idle without members, adopting after a restart, degraded while a member is not served or a link loses it, "
        "and silent if its sender has stopped",
    ),
    forwarding=_make_enum("branch", "hop"),
    edges=_make_array({**_make_array(DPID), "minItems": 2, "maxItems": 2, "description": "Parent and child"}),
    members=_make_array(
        _make_object(
            ("detail",),
            switch=DPID,
            port=_add_doc(_allow_null(PORT), "Null for a local user other than the operator"),
            served=BOOLEAN,
            detail=_add_doc(STRING, "Why it is not served"),
        )
    ),
    branch_nodes=_make_array(DPID),
    unreachable=_add_doc(_make_array(DPID), "The member switches that no path leads to"),
    refusals=_make_array(_make_object(switch=DPID, reason=STRING)),
    rate=_add_doc(NUMBER, "The reserved rate in Mbit/s"),
    rate_from=_make_enum("declared", "measured", "guessed"),
    measured_rate=_allow_null(NUMBER),
    priority=INTEGER,
    stretch=_add_doc(NUMBER, "The largest ratio of a member's path to its shortest one"),
    no_capacity=_add_doc(_make_array(DPID), "The member switches that wait for capacity"),
    node_protection=_NODE_PROTECTION,
    encoder=_ENCODER,
    twin=_allow_null(
        _make_object(
            group=GROUP,
            source=_allow_null(SOURCE),
            shared_switches=_make_array(DPID),
            shared_links=_make_array(_make_object(a=_make_object(**_SWITCH_PORT), b=_make_object(**_SWITCH_PORT))),
            exposed=_add_doc(_make_array(DPID), "The switches whose two paths share more than they must"),
        )
    ),
    **_COSTS,
    messages=_add_doc(INTEGER, "Flow-mods and group-mods so far"),
    reroutes=_add_doc(INTEGER, "Updates that have moved a member"),
    last_update=_allow_null(
        _make_object(number=INTEGER, cause=_make_enum("membership", "reroute"), messages=INTEGER, seconds=NUMBER)
    ),
    rates=_add_doc(
        _make_array(_make_object(ago=_add_doc(NUMBER, "Seconds"), rate=NUMBER)), "Only in /v1/trees/{group}"
    ),
    slots=_add_doc(
        _make_array(_make_object(slot=INTEGER, members=INTEGER, **_COSTS, messages=INTEGER)), "The last 32, likewise"
    ),
)
MEMBERSHIP = _make_object(
    **_SWITCH_PORT,
    port_name=STRING,
    name=_NAME,
    group=GROUP,
    vlan=_allow_null(VLAN),
    mode=_make_enum("include", "exclude"),
    sources=_make_array(STRING),
    igmp_version=_allow_null(INTEGER),
    expires_in=_allow_null(NUMBER),
    static=BOOLEAN,
)
SENDER = _make_object(**_SWITCH_PORT, source=SOURCE, group=GROUP, vlan=_allow_null(VLAN), state=STRING, static=BOOLEAN)
_BORDER_STATE = _make_enum(*Border)
BORDER = _make_object(**_SWITCH_PORT, state=_BORDER_STATE, neighbour=_make_object(**_SWITCH_PORT, fabric=STRING))
BORDERS = _make_object(fabric=STRING, borders=_make_array(BORDER))
SWITCH = _make_object(
    **_NODE,
    manufacturer=STRING,
    hardware=STRING,
    software=STRING,
    profile=_make_object(
        name=STRING,
        table=INTEGER,
        replication=_make_enum("group", "outputs"),
        max_buckets=_allow_null(INTEGER),
        max_groups=INTEGER,
        max_flows=_allow_null(INTEGER),
        vlan=_allow_null(INTEGER),
        labels=BOOLEAN,
        failover=BOOLEAN,
        meters=BOOLEAN,
    ),
    troubles=_make_array(STRING),
    last_error=_allow_null(STRING),
    ports=_make_array(
        _make_object(
            port=PORT,
            name=STRING,
            role=_make_enum("down", "probing", "edge", "fabric", "blocked"),
            other_querier=_allow_null(STRING),
            vlans=_make_array(VLAN),
            router=BOOLEAN,
            native_vlan=_allow_null(VLAN),
            border=_allow_null(_BORDER_STATE),
        )
    ),
)
_DIRECTION = _make_object(
    protection=_make_enum(*STATES, "link_down"),
    streams=INTEGER,
    booked=_add_doc(NUMBER, "The sum of the rates of the streams that are planned on it"),
    other=_add_doc(NUMBER, "The load not attributed to any stream"),
    measured=_add_doc(NUMBER, "The total rate from the port counters"),
    load=_add_doc(_allow_null(NUMBER), "(booked + other) / capacity"),
    delivered=_add_doc(_allow_null(NUMBER), "The delivered fraction of stream traffic, while the link is lossy"),
)
LINK = _make_object(
    a=_make_object(**_SWITCH_PORT),
    b=_make_object(**_SWITCH_PORT),
    state=_make_enum("up", "down", "damped"),
    weight=NUMBER,
    configured_weight=NUMBER,
    bits_per_second=_add_doc(NUMBER, "The measured rate of the busier direction"),
    load=_allow_null(NUMBER),
    delay=_allow_null(NUMBER),
    loss=_allow_null(NUMBER),
    capacity=_allow_null(NUMBER),
    has_hosts=BOOLEAN,
    drained=BOOLEAN,
    problems=_PROBLEM_CODES,
    a_to_b=_DIRECTION,
    b_to_a=_DIRECTION,
)
LINKS = _make_object(links=_make_array(LINK))
TOPOLOGY = _make_object(
    switches=_make_array(_make_object(**_NODE)),
    links=_make_array(LINK),
    missing=_add_doc(_make_array(_make_object(dpid=DPID, name=_allow_null(STRING))), "Expected, and never connected"),
    borders=_make_array(BORDER),
    blocked=_make_array(_make_object(**_SWITCH_PORT, leads_to=_make_array(_make_object(**_SWITCH_PORT)))),
)
_RESOURCE: dict[str, Any] = {**_SWITCH_PORT, "peer": DPID, "group": GROUP, "source": SOURCE, "vlan": VLAN}
_FINDING: dict[str, Any] = {
    "code": _CODE,
    "severity": _make_enum(PROBLEM, NOTICE),
    "subject": _make_object(tuple(_RESOURCE), **_RESOURCE),
    "since": STRING,
    "text": STRING,
}
HEALTH = _make_object(
    status=_make_enum("ok", "degraded"),
    findings=_make_array(
        _make_object(
            **_FINDING,
            advice=STRING,
            explains=_add_doc(_make_array(_make_object(**_FINDING)), "The first of the findings that this one causes"),
            explains_total=INTEGER,
        )
    ),
    role=_make_enum("leader", "standby"),
    leader=_allow_null(STRING),
    version=STRING,
    algorithm=STRING,
    slot=INTEGER,
    switches=INTEGER,
    links=INTEGER,
    trees=INTEGER,
    twins=_make_object(
        pairs=INTEGER, apart=INTEGER, details=_add_doc(_make_array(STRING), "The overlap of the first few other pairs")
    ),
)
_HOP: dict[str, Any] = {"from": _make_object(**_SWITCH_PORT), "to": _make_object(**_SWITCH_PORT)}
_RECEIVER: dict[str, Any] = {
    **_SWITCH_PORT,
    "port_name": STRING,
    "hosts": _add_doc(_make_array(STRING), "The IP addresses and MACs last seen on the port"),
}
SEARCH_RESULT = _make_object(
    ports=_make_array(_make_object(**_RECEIVER)),
    ports_total=INTEGER,
    switches=_make_array(_make_object(dpid=DPID, name=_allow_null(STRING))),
)
_WAIT = _make_object(
    (),
    **{"for": _make_enum(*WaitReason)},
    waited=_add_doc(NUMBER, "Seconds"),
    remaining=_add_doc(_allow_null(NUMBER), "Seconds, if the wait has a deadline"),
)
GROUP_DIAGNOSIS = _make_object(
    group=GROUP,
    name=_NAME,
    receiving=BOOLEAN,
    findings=_make_array(
        _make_object(
            source=_allow_null(STRING),
            reason=_make_enum(*REASONS),
            detail=STRING,
            vlan=_allow_null(VLAN),
            code=_allow_null(_CODE),
            waits=_make_array(_WAIT),
            path=_add_doc(_make_array(_make_object((), **_HOP)), "The links of the installed path, from the sender"),
            node_protection=_NODE_PROTECTION,
        )
    ),
)
PORT_DIAGNOSIS = _make_object(
    **_RECEIVER, detail=_add_doc(_allow_null(STRING), "Why it has no groups"), groups=_make_array(GROUP_DIAGNOSIS)
)
CHECK = _make_object(
    state=_make_enum("running", "done", "interrupted"),
    results=_make_array(
        _make_object(name=STRING, works=BOOLEAN, refusal=_allow_null(STRING), advice=_allow_null(STRING))
    ),
)
CHANNEL = _make_object(
    name=_NAME,
    group=GROUP,
    source=_allow_null(SOURCE),
    vlan=_allow_null(VLAN),
    state=_add_doc(_make_enum(*CHANNEL_STATES), "A named channel without receivers or a sender is unused"),
    viewers=INTEGER,
    encoder=_ENCODER,
    rate=_allow_null(NUMBER),
)
_EVENT = _make_object(
    number=_add_doc(INTEGER, "It counts from the controller's start, and is 0 for an event before that"),
    time=STRING,
    kind=_make_enum(*EVENT_TYPES),
    code=_allow_null(_CODE),
    text=STRING,
    cause=STRING,
    lasted=_add_doc(_allow_null(NUMBER), "The seconds for which its finding is known to have lasted"),
    is_over=_add_doc(_allow_null(BOOLEAN), "Its finding was seen to end"),
)
EVENTS = _make_object(
    events=_make_array(_EVENT),
    latest=INTEGER,
    incomplete=_add_doc(_allow_null(STRING), "Why the history file could not be read"),
)
CHANGE = _make_object(
    event=_make_enum("change", "alive"),
    data=_add_doc(STRING, "JSON. That of a change has the number of the `latest` event, and the newest `events`"),
)
MEMBERSHIP_INTERVAL = _make_object(
    name=_NAME,
    group=GROUP,
    source=_allow_null(STRING),
    vlan=_allow_null(VLAN),
    switch=_allow_null(DPID),
    port=_allow_null(PORT),
    port_name=_allow_null(STRING),
    hosts=_make_array(STRING),
    ports=INTEGER,
    viewings=INTEGER,
    seconds=NUMBER,
    first=STRING,
    last=STRING,
    goes_on=BOOLEAN,
)
SWITCH_PORT = _make_object(**_SWITCH_PORT)
NEW_SLOT = _make_object(slot=INTEGER, trees=_add_doc(INTEGER, "The trees scheduled for the ended slot"))
RELOAD = _make_object(changed=_make_array(STRING), need_a_restart=_make_array(STRING), notes=_make_array(STRING))
_DRAINED: dict[str, Any] = {"switches": {**_make_array(DPID), "minItems": 1, "maxItems": 2}}
DRAINED = _make_object(**_DRAINED)
DRAINS = _make_object(drains=_make_array(DRAINED))
_OVERLOADS = _make_array(_make_object((), **_HOP, load=NUMBER))


def _make_affected_array(causes: tuple[str, ...]) -> Schema:
    stream: dict[str, Any] = {"name": _NAME, "group": GROUP, "source": SOURCE, "vlan": _allow_null(VLAN)}
    return _make_array(_make_object(**_SWITCH_PORT, **stream, cause=_make_enum(*causes)))


DRAIN = _make_object(
    **_DRAINED,
    state=_add_doc(_make_enum(*drains.STATES), "After a PUT, poll until it is safe or stuck"),
    unmoved=_make_affected_array(drains.CAUSES),
    unmoved_total=INTEGER,
    hosts=_make_array(SWITCH_PORT),
    borders=_add_doc(_make_array(SWITCH_PORT), "The open borders to other areas that would be cut off"),
    twins=_add_doc(
        _make_array(_make_object(group=GROUP, name=_NAME, twin=GROUP)), "The first pairs that would lose redundancy"
    ),
    twins_total=INTEGER,
    overloads=_OVERLOADS,
)
_FAILURE = _make_object(
    switch=_allow_null(DPID),
    link=_allow_null(_make_object(a=SWITCH_PORT, b=SWITCH_PORT)),
    dark=_add_doc(_make_affected_array(forecast.CAUSES), "The first receivers that would lose the stream"),
    dark_total=INTEGER,
    waiting=_add_doc(_make_affected_array(forecast.CAUSES), "The first that would wait for the controller"),
    waiting_total=INTEGER,
    waiting_because=_add_doc(
        _make_array(_make_object(state=_make_enum(*node_protection.STATES), viewers=INTEGER)),
        "For a switch: why the waiting receivers have no backup node",
    ),
    protected_total=_add_doc(INTEGER, "The receivers that fast failover would protect"),
    overloads=_OVERLOADS,
)
FORECAST = _make_object(
    state=_make_enum("running", "done"), progress=NUMBER, as_of=STRING, **make_page("failures", _FAILURE)["properties"]
)
REPLACED = _make_object(
    moved=_add_doc(BOOLEAN, "The old switch had run-time settings"),
    files_name_it=_add_doc(BOOLEAN, "The configuration or the topology file still names the old switch"),
)
REMOVED_SWITCH = _make_object(dpid=DPID)
