"""Parser for M3U playlists and the ``name,url`` lists of set-top boxes. Each entry's ``group`` is the unparsed URL."""

import re
from collections.abc import Iterable, Iterator

from obsta_app.addressing.naming import is_address_like
from obsta_app.networks.channel_entry import ChannelEntry

_QUOTED_ATTRIBUTE = re.compile(r"""\s*[\w-]+=["']""")
_DURATION = re.compile(r"#EXTINF:?\s*[-+\d.]*", re.IGNORECASE)
_QUOTED_OR_COMMA = re.compile(r"""="[^"]*"|='[^']*'|,""")
_URL_AFTER_NAME = re.compile(
    r'[,，;\t] ?"?(?=[a-z][a-z0-9+/]{1,15}://|@?\d+\.\d+\.\d+\.\d+(?::\d+)?"?$)', re.IGNORECASE
)
_NAME_AFTER_URL = re.compile(r'"?([a-z][a-z0-9+/]{1,15}://[^\s,;"?]+)"?[,，;\t](.+)', re.IGNORECASE)
_GENRE = re.compile(r"#genre#", re.IGNORECASE)


def is_m3u(text: str) -> bool:
    return bool(re.search(r"^[ \t]*#EXT(M3U|INF)", text, re.MULTILINE | re.IGNORECASE))


def has_names_and_urls(text: str) -> bool:
    """Return whether any line of ``text`` is a genre heading, or a name and a URL in either order."""
    return any(_GENRE.search(line) or _split_name_and_url(line.strip())[1] != line.strip() for line in text.split("\n"))


def has_address_columns(lines: Iterable[str]) -> bool:
    """Return whether any of ``lines`` has a bare IP address and another address, which requires a header."""
    for line in lines:
        cells = [cell.strip(' "') for cell in re.split(r"[,;\t]", line.partition("?")[0])]
        addresses = list(filter(is_address_like, cells))
        if len(addresses) > 1 and not line.startswith("#") and not all("://" in address for address in addresses):
            return True
    return False


def read_playlist(lines: Iterable[str]) -> Iterator[ChannelEntry]:
    """Yield the entries in ``lines``. The format is detected per line, since files may mix both formats."""
    title = None
    for line_number, line in enumerate(map(str.strip, lines), 1):
        if line[:7].upper() == "#EXTINF":
            title = _parse_title(line)
        elif line and not line.startswith("#") and not _GENRE.search(line):
            name, url = _split_name_and_url(line)
            # A # separates alternative URLs of one channel, and a $ starts a comment.
            for address in re.split(r"#(?=\w+://)", url):
                yield ChannelEntry(line_number, title or name or None, address.partition("$")[0])
            title = None


def _split_name_and_url(line: str) -> tuple[str, str]:
    """Return the name (possibly empty) and the URL in ``line``. They may be quoted, and in either order."""
    if match := _NAME_AFTER_URL.match(line):
        return _unquote_cell(match[2]), match[1]
    normalized = re.sub(" +", " ", line)
    separator = _URL_AFTER_NAME.search(normalized)
    if separator is None or "://" in normalized[: separator.start()]:
        return "", line
    return _unquote_cell(normalized[: separator.start()]), normalized[separator.end() :].rstrip('",;')


def _unquote_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _parse_title(line: str) -> str:
    """Return the title of an ``#EXTINF`` line, or else its ``tvg-name``.

    The title follows the first comma outside quotes. Some lists have a comma before the attributes too.
    """
    duration = _DURATION.match(line)
    assert duration
    rest = line[duration.end() :].lstrip()
    if rest.startswith(",") and _QUOTED_ATTRIBUTE.match(rest, 1):
        rest = rest[1:]
    comma = next((match for match in _QUOTED_OR_COMMA.finditer(rest) if match[0] == ","), None)
    title = rest[comma.end() :].strip() if comma else ""
    attribute = re.search(r'tvg-name="([^"]*)"', rest)
    return title or (attribute[1].strip() if attribute else "")
