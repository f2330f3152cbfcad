"""Splitting a text file into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from staqr.errors import StaqrError
from staqr.io import constants
from staqr.io.tables.layout import Row

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie the first wins; a space is any white space
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
_ROW_NUMBER = re.compile(r'"[1-9][\d.]*"')
_WITHIN_TIME = re.compile(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)")


def text_rows(text: str, name: str, sep: str | None) -> tuple[list[Row], str]:
    """Split text into rows that are not empty; return its separator too."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    text = _with_doubled_quotes(text)
    # An outline in well-known text can be longer than the limit, which is the whole process's.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    sep = {"\\t": "\t", "tab": "\t", "space": " "}.get(sep or "", sep) or _separator(text)
    if len(sep) != 1:
        raise StaqrError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    try:
        return list(_split(text, sep, strict=True)), sep
    except csv.Error as error:
        raise StaqrError(f"{name}, {error}. Look for a quotation mark left open.") from None


def _with_doubled_quotes(text: str) -> str:
    """Respell the quotation marks that R's ``write.table`` escapes with a backslash.

    A path can end in a backslash too, so do that only if it is needed to close every quotation.
    """

    def closes(inner: str) -> bool:
        return '"' not in re.sub(rf'(?<![^\s,;|])"(?:{inner})*+"(?![^\s,;|])', "", text)

    if '\\"' in text and not closes('[^"]|""') and closes(r'\\"|[^"]'):
        return text.replace('\\"', '""')
    return text


def _split(text: str, sep: str, *, strict: bool) -> Iterator[Row]:
    if sep == " ":
        yield from _split_at_spaces(text)
        return
    if '" ' in text:  # stray spaces after a closing quotation mark
        ends = re.escape(sep) + "\n"
        quoted = rf'(?<![^{ends}])( *"(?:[^"]|"")*+") *(?![^{ends}])'
        text = re.sub(quoted, r"\1", text)
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: {error}") from None


def _split_at_spaces(text: str) -> Iterator[Row]:
    """Split into words. R's ``write.table`` quotes its header, but not the space within a time."""
    header: list[tuple[str, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            words = _WORD.findall(line.replace("\xa0", "\0"))
            header = header or words
            width = len(header) + bool(_ROW_NUMBER.match(line))
            if len(words) > width and all(quoted for quoted, _ in header):
                words = _WORD.findall(_WITHIN_TIME.sub("\0", line.replace("\xa0", "\0")))
            yield number, [(a.replace('""', '"') or b).replace("\0", " ") for a, b in words]


def _separator(text: str) -> str:
    """Choose the character that splits most of the first lines into equally many cells."""
    sample = "\n".join(text.split("\n", constants.LAYOUT_ROWS)[: constants.LAYOUT_ROWS])

    def evenness(sep: str) -> float:
        try:
            widths = Counter(len(cells) for _, cells in _split(sample, sep, strict=False))
        except csv.Error:
            return 0.0
        return max((count / widths.total() for n, count in widths.items() if n > 1), default=0.0)

    scores = {sep: evenness(sep) for sep in _SEPARATORS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
