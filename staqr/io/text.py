"""Decoding text files, in the one place that does."""

import codecs
from pathlib import Path

from staqr.errors import StaqrError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, else as ``encoding``, else as UTF-16 or UTF-8.

    Legacy code pages cannot be told apart, so they are never guessed.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise StaqrError(f"Cannot read {path}: {error.strerror}.") from None
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked(raw[:2000])
    try:
        text = raw.decode(codec)
    except LookupError:
        raise StaqrError(f"Unknown encoding {codec!r}. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise StaqrError(
            f"{path.name}, line {line}: the text is not {codec}. Give its encoding; a file saved "
            "by Windows in Western Europe or the Americas usually has encoding='cp1252'."
        ) from None
    if "\0" in text:
        raise StaqrError(f"{path.name} is not a text file. Check its format and its extension.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked(start: bytes) -> str:
    """Recognise UTF-16 by the zero half of its digits and separators."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) * 4 > len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
