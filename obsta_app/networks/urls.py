"""Parser for the stream URLs of VLC, ffmpeg and udpxy, with their UDP ports and source filters."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from obsta_app.addressing.addresses import parse_address
from obsta_app.addressing.naming import is_address_like, parse_stream

_HOST = r"\[[^\]\s]*\]|[^\s\[\]@/:~?\"']*"
_BARE_IPV6 = r"[\da-f]*:[\da-f]*:[\da-f:.]*"
_SOURCE = rf"(?:(?P<source>{_BARE_IPV6}|{_HOST})(?::\d*)?@)?"
_AUTHORITY = rf"{_SOURCE}(?P<host>{_HOST})(?:[:~](?P<port>\d{{1,5}})(?![\w:]))?"
_URL = re.compile(rf"(?:\b(?:udp|rtp|igmp)[\w/]{{0,16}}://|/(?:udp|rtp)/|^(?!.*/)){_AUTHORITY}", re.IGNORECASE)
_FILTER_PARAMETER = re.compile(r"[?&;](sources?|block)=([^\s&\"'|]*)", re.IGNORECASE)


class MalformedAddressError(ValueError):
    """The host of a URL is numeric, and is not a valid IP address. The argument is that host."""


class StreamUrl(NamedTuple):
    """A parsed URL. ``group`` is normalized, and the sources are not."""

    group: str
    udp_port: int | None
    included_sources: list[str]
    excluded_sources: list[str]


def parse_url(text: str) -> StreamUrl:
    """Parse a URL or a bare address. Raises MalformedAddressError, or ValueError if it is not multicast."""
    text = re.sub("%(?:40|3a|2c|5b|5d)", lambda escape: unquote(escape[0]), text, flags=re.IGNORECASE)
    included: list[str] = []
    excluded: list[str] = []
    for name, value in _FILTER_PARAMETER.findall(text):
        # An HTTP relay may have a parameter ``source`` of its own.
        if text[:4].lower() == "http" and name.lower() == "source" and not is_address_like(value.split(",")[0]):
            continue
        (excluded if name.lower() == "block" else included).extend(value.split(","))
    url = _URL.search(text := _FILTER_PARAMETER.sub("?", text))
    if url is None:
        raise ValueError(f"{text!r} is not a multicast URL")
    if url["source"]:
        included.insert(0, url["source"])
        text = text[: url.start("source")] + text[url.start("host") :]
    is_bare_ipv6 = bool(re.fullmatch(_BARE_IPV6, text, re.IGNORECASE))
    try:
        group, source = parse_stream(text)
    except ValueError:
        _validate_host(text if is_bare_ipv6 else url["host"])
        raise
    included += filter(None, [source])
    return StreamUrl(group, int(url["port"]) if url["port"] and not is_bare_ipv6 else None, included, excluded)


def _validate_host(host: str) -> None:
    if re.match(r"\d+[.,]\d|\[|[\da-fA-F]*:", host):
        try:
            parse_address(host.strip("[]").partition("%")[0])
        except ValueError:
            raise MalformedAddressError(host) from None
