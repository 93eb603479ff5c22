"""Decodes user-supplied files, and defines the error that every file parser raises."""

import gzip
import io
import logging
import zlib
from collections.abc import Iterable
from pathlib import Path

lazy import chardet

MAX_BYTES = 64 << 20

_UNICODE_ENCODINGS = (
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
)
# Latin code pages cannot be distinguished in a short file, so Windows-1252 is the only one.
_ENCODINGS = *_UNICODE_ENCODINGS, "cp1252", "cp1251", "koi8-r", "gb18030", "big5hkscs", "cp932", "cp949"
_BINARY_SIGNATURES = {
    b"PK\3\4": "a spreadsheet or a zip archive is not read; save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet is not read; save the sheet as CSV",
    b"BZh91AY": "bzip2 is not read; unpack the file, or compress it with gzip",
    b"\xfd7zXZ": "xz is not read; unpack the file, or compress it with gzip",
}


class InputError(ValueError):
    """Invalid input, formatted on one line as ``path:line: cause``. ``line`` may be None."""

    def __init__(self, path: object, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)

    def __str__(self) -> str:
        path, line, cause = self.args
        return escape_unprintable(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")


class ParseWarnings(list[str]):
    """Warnings from parsing a file. A parser reports here all potentially relevant input that it ignores."""

    def add_warning(self, path: object, line: int | None, text: str) -> None:
        self.append(str(InputError(path, line, text)))


def format_truncated_list(items: Iterable[object], limit: int = 5) -> str:
    """Join the first ``limit`` of ``items`` with commas, and append the count of the rest."""
    texts = list(map(str, items))
    return ", ".join(texts[:limit]) + (f" and {len(texts) - limit:,} more" if len(texts) > limit else "")


def escape_unprintable(text: object) -> str:
    """Return ``text`` with line breaks and terminal control characters escaped."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def read_text(
    path: Path | str, encoding: str | None = None, warnings: ParseWarnings | None = None, advice: str = ""
) -> str:
    r"""Return the decoded contents of ``path`` with ``\\n`` line endings. Raises InputError.

    ``encoding`` overrides detection. A detected non-Unicode encoding is reported with ``advice`` in ``warnings``, or in
    the log if that is None.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= MAX_BYTES:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(path, None, getattr(error, "strerror", None) or str(error)) from None
    for signature, cause in _BINARY_SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(path, None, cause)
    if len(data) > MAX_BYTES:
        raise InputError(path, None, f"the file is larger than {MAX_BYTES >> 20} MiB")
    codec = (
        encoding
        or chardet.detect(data, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS, compat_names=False)["encoding"]
    )
    if codec is None:
        raise InputError(path, None, "not a text file")
    try:
        text = data.decode(codec)
    except UnicodeError as error:
        raise InputError(path, None, f"not a text file ({error})") from None
    if not encoding and codec not in _UNICODE_ENCODINGS:
        warning = f"it is not UTF-8; reading it as {codec}" + (f"; {advice}" if advice else "")
        if warnings is None:
            logging.getLogger(__name__).warning("%s: %s", escape_unprintable(path), warning)
        else:
            warnings.add_warning(path, None, warning)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
