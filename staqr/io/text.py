"""Decoding text files, for all readers."""

import codecs
import contextlib
import re
from pathlib import Path

from staqr.errors import StaqrError, warn
from staqr.io import constants

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿ]"
_OTHER_PAGE = "|".join(
    [
        "\ufffd",  # a byte that cp1252 does not have
        "[ÂÃ][¡-¿]|â€",  # UTF-8 in a part of the file
        "[^\\0-\xa0]{4}|(?<![A-Za-z¡-ÿ])[À-ÿ]{3}(?![A-Za-z])",  # another alphabet
        f"{_LETTER}[¡-¬¯±-³¶\xb8¹»-¿÷„“”†‡‰ƒ\u201a\u02c6\u02dc]{_LETTER}",  # Polish; DOS
        "[a-z]{3}[³¹¿¾](?![0-9])|(?<![A-Za-z])[£¯][a-zó]{3}|[a-z][Œ€][a-z]",  # Polish; Mac
        "[a-z][ŠŽŸ]|[A-Z]Ÿ[a-z]|[B-DF-HJ-NP-TV-Zb-df-hj-np-tv-z][šŠŽ][b-df-hj-np-tv-z]",  # Mac
        "iæ\\b|[a-z]ì[a-z]|ø[íá]|[áí]ø|\\bÈ[a-z]",  # Croatian, Czech
        "õr?\\b",  # Hungarian
    ]
)
# Letters that no Western language has together: Turkish, Czech and Hungarian ones in disguise.
_NEVER_TOGETHER = [("ýþðÝÞ", "üçÜÇ"), ("ýž", "èìù"), ("û", "áíó")]


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or say why not."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise StaqrError(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read and decode a file."""
    return decoded(read_bytes(path), path.name, encoding)


def decoded(raw: bytes, name: str, encoding: str | None) -> str:
    """Decode by the byte-order mark, else as ``encoding``, else as UTF-16, UTF-8 or cp1252."""
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked(raw[: constants.ENCODING_BYTES])
    try:
        text = raw.decode(codec)
    except LookupError:
        raise StaqrError(f"Unknown encoding {codec!r}. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if marked or encoding or codec != "utf-8" or _mostly_utf8(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            cure = "Set another encoding=" if encoding and not marked else "Retype that line"
            cure += "" if marked or encoding else ", or set encoding="
            raise StaqrError(f"{name}, line {line}: the text is not {codec}. {cure}.") from None
        return _western(_lines(raw.decode("cp1252", "replace"), name), name)
    return _lines(text, name)


def as_utf8(raw: bytes, name: str, encoding: str | None) -> bytes:
    """Return a text as UTF-8 whose lines end in a line feed, without a copy if it is so already."""
    ends = b"\r" not in raw or raw.count(b"\r") == raw.count(b"\r\n")
    if ends and not (encoding or b"\0" in raw or raw.endswith(b"\x1a")):
        with contextlib.suppress(UnicodeDecodeError):
            step = constants.BLOCK_BYTES
            starts = range(0, 0 if raw.isascii() else len(raw), step)
            for _ in codecs.iterdecode((raw[k : k + step] for k in starts), "utf-8"):
                pass
            return raw
    return decoded(raw, name, encoding).encode()


def _lines(text: str, name: str) -> str:
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise StaqrError(f"{name} is not a text file: line {line} has a NUL. Check its format.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked(start: bytes) -> str:
    """Recognise UTF-16 by the zero half of its digits and separators."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) * 4 > len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _mostly_utf8(raw: bytes) -> bool:
    """Recognise UTF-8 with a few stray bytes."""
    beyond_ascii = re.findall("[^\0-\x7f]", raw.decode("utf-8", "replace"))
    return 2 * beyond_ascii.count("\ufffd") < len(beyond_ascii)


def _western(text: str, name: str) -> str:
    """Accept text as cp1252, unless it has words that no Western European language would."""
    words = [word for word in dict.fromkeys(re.split(r'[\t\n ,;|"]+', text)) if not word.isascii()]
    letters = set("".join(words))
    clashing = "".join(a for a, b in _NEVER_TOGETHER if letters & set(a) and letters & set(b))
    foreign = re.compile(_OTHER_PAGE + (f"|[{clashing}]" if clashing else ""))
    if odd := next(filter(foreign.search, words), None):
        line = text.count("\n", 0, text.index(odd)) + 1
        raise StaqrError(
            f"{name}, line {line}: the text is not UTF-8, and as cp1252 it reads {odd[:40]!r}. "
            "If that is right, set encoding='cp1252'. Else give its code page, such as cp1250 "
            "(Central European), cp1251 (Cyrillic), cp1254 (Turkish), cp850 (DOS) or mac_roman."
        )
    warn(
        f"{name} is not UTF-8, and was read as cp1252 (Western European), which gives "
        f"{', '.join(repr(word[:40]) for word in words[:3])}. If that is wrong, set encoding=."
    )
    return text
