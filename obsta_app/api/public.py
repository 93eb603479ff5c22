"""What local users other than the operator may GET without a token. Every path that is not listed here is private."""

from collections.abc import Callable

from obsta_app.api.views import Json
from obsta_app.reporting import finding_types

_RECEIVER_CODES = {kind.code for kind in finding_types.FINDING_TYPES if kind.is_receiver_specific} | {
    finding_types.STATIC_PORT_CLOSED.code
}


def _redact_trees(page: Json) -> Json:
    return page | {"trees": (tree | {"members": list(map(_redact_member, tree["members"]))} for tree in page["trees"])}


def _redact_member(member: Json) -> Json:
    return {"switch": member["switch"], "port": None, "served": member["served"]}


def _redact_health(health: Json) -> Json:
    roots = (root | {"explains": list(map(_redact_finding, root["explains"]))} for root in health["findings"])
    return health | {"findings": map(_redact_finding, roots)}


def _redact_finding(finding: Json) -> Json:
    """Remove the port from a finding that relates it to a group."""
    code, subject = finding["code"], finding["subject"]
    if code not in _RECEIVER_CODES and not {"port", "group"} <= subject.keys():
        return finding
    group = subject.get("group")
    text = f"{code}{f' for {group}' if group else ''}: only the operator may read the port and the details"
    return finding | {"subject": {"group": group} if group else {}, "text": text}


# Each route's path, with the function that returns the public part of its response.
PUBLIC_ROUTES: dict[str, Callable[[Json], Json]] = {
    "/v1/borders": dict,
    "/v1/channels": dict,
    "/v1/channels/{switch}/{port}": dict,
    "/v1/health": _redact_health,
    "/v1/links": dict,
    "/v1/links/{switch}/{peer}": dict,
    "/v1/ports/{port}": dict,
    "/v1/switches": dict,
    "/v1/topology": dict,
    "/v1/trees": _redact_trees,
    "/v1/trees/{group}": _redact_trees,
}
PUBLIC_DOCUMENTS = "/metrics", "/openapi.json"
