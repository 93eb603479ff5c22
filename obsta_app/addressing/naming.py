"""Resolves user input to switches, ports and streams: by name, by id, or by a media player's URL."""

import re
import unicodedata
from collections.abc import Collection, Container, Mapping
from contextlib import suppress
from typing import NamedTuple

from obsta_app.addressing.addresses import format_dpid, parse_dpid, parse_group, parse_source
from obsta_app.inputs.textfile import format_truncated_list

_ADDRESS_PATTERN = r"\d{1,3}(?:\.\d{1,3}){3}|\[[0-9a-f:.]+(?:%[\w.-]+)?\]"
# A media player URL, a udpxy URL, or the address part of either. The source precedes the @.
_STREAM_URL_PATTERN = re.compile(
    r"(?:^(?=[\[\]@\da-f.:]+$)(?!.*:\d+\.[\d.]*$)|\b(?:udp|rtp|igmp)[\w/]*://|/(?:udp|rtp)/)"
    rf"(?:(?P<source>{_ADDRESS_PATTERN})?(?::\d*)?@)?(?P<group>{_ADDRESS_PATTERN})"
    r"(?![\w.])(?:\S*?[?&]sources?=(?P<listed>[0-9a-f:.]+)(?![0-9a-f:.,]))?",
    re.IGNORECASE,
)


class AmbiguousNameError(ValueError):
    """A name matches more than one object."""


class SwitchMatch(NamedTuple):
    """A resolved switch. ``warning`` is set if the text also matches another switch."""

    dpid: int
    warning: str | None


def normalize_name(name: str) -> str:
    """Return ``name`` with letter case, whitespace and Unicode composition normalized."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def is_same_name(name: str | None, text: str) -> bool:
    return name is not None and normalize_name(name) == normalize_name(text)


class NameIndex[Key]:
    """The ``names`` of objects, with a constant-time lookup by normalized name."""

    def __init__(self, names: Mapping[Key, str] = frozendict()) -> None:
        self.names: dict[Key, str] = {}
        self._keys: dict[str, dict[Key, None]] = {}
        for key, name in names.items():
            self.set_name(key, name)

    def set_name(self, key: Key, name: str | None) -> None:
        if key in self.names:
            del self._keys[normalize_name(self.names.pop(key))][key]
        if name is not None:
            self.names[key] = name
            self._keys.setdefault(normalize_name(name), {})[key] = None

    def find_keys(self, name: str) -> list[Key]:
        return list(self._keys.get(normalize_name(name), ()))


def get_unique_match[Item](matches: Collection[Item], plural_noun: str, text: str) -> Item:
    """Return the only item of the non-empty ``matches`` for ``text``. Raises AmbiguousNameError for several."""
    if len(matches) > 1:
        raise AmbiguousNameError(
            f"{len(matches)} {plural_noun} are called {text!r}; give one of {format_truncated_list(matches)}"
        )
    return next(iter(matches))


def find_switch(
    text: str, index: NameIndex[int], known_dpids: Container[int] = (), by_name: bool = False
) -> SwitchMatch:
    """Resolve ``text`` as a datapath id, a name, or Mininet's s1, s2, ... An id has precedence unless ``by_name``."""
    names = index.names
    name_matches = index.find_keys(text)
    id_matches = [int(text[1:])] if re.fullmatch(r"[sS][0-9]{1,15}", text) else []
    with suppress(ValueError):
        id_matches = [parse_dpid(text)]
    is_id = bool(id_matches) and text[0] not in "sS"
    if name_matches and (by_name or not is_id):
        selected = int(get_unique_match(list(map(format_dpid, name_matches)), "switches", text), 16)
    elif id_matches:
        selected = id_matches[0]
    else:
        raise ValueError(f"{text!r} is neither a switch's name nor a datapath id")
    digits = text.lstrip("sS") if re.fullmatch(r"[sS]?[1-9][0-9]{0,14}", text) else None
    candidates = [*name_matches, *id_matches, *([int(digits)] if digits else ())]
    candidates += index.find_keys(digits) if digits else ()
    others = [dpid for dpid in dict.fromkeys(candidates) if dpid != selected and (dpid in known_dpids or dpid in names)]

    def describe_switch(dpid: int) -> str:
        return format_dpid(dpid) + (f" (called {names[dpid]})" if dpid in names else "")

    alternatives = " or ".join(map(describe_switch, others))
    warning = f"{text} is taken for switch {describe_switch(selected)}, and not for {alternatives}"
    return SwitchMatch(selected, warning if others else None)


def parse_stream(text: str) -> tuple[str, str | None]:
    """Return (group, source or None) from an address or a URL such as ``rtp://10.0.0.1@232.1.1.1:5004``."""
    url_match = _STREAM_URL_PATTERN.search(re.sub("%3a", ":", text.replace("%40", "@"), flags=re.IGNORECASE))
    if url_match is None:
        return parse_group(text), None
    group, source = (
        re.sub(r"[\[\]]|%.*", "", part or "")
        for part in (url_match["group"], url_match["source"] or url_match["listed"])
    )
    return parse_group(group), None if source in ("", "0.0.0.0", "::") else parse_source(source)


def is_address_like(text: str) -> bool:
    """Return whether ``text`` has the form of an address or URL, valid or not."""
    return bool(
        re.fullmatch(r"@?\d+(\.\d+){3}(:\d+)?|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*|\w[\w/+]*://.*", text, re.IGNORECASE)
    )
