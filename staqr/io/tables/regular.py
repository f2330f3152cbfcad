"""Long text tables, whose layout is read from both ends and whose rows Arrow parses."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from staqr.errors import StaqrError, collecting, warn
from staqr.io import constants
from staqr.io.tables.delimited import text_rows
from staqr.io.tables.formats import Source
from staqr.io.tables.layout import Layout, Place, find_table
from staqr.io.tables.values import MISSING, plain_kind
from staqr.io.text import as_utf8

_SWAP = bytes.maketrans(b".,", b",.")


def read_text_table(
    source: Source, place: Place, as_text: Collection[str] | None, decimal: str | None
) -> tuple[Layout, str, set[str]]:
    """Return the table, its separator, and the decimal marks of the columns that are converted.

    Those are a long table's plain numbers and ISO dates, but for the columns to keep ``as_text``,
    or all if that is None.
    """
    content, name = as_utf8(source.content, source.name, place.encoding), source.name
    table = None
    with contextlib.suppress(StaqrError, pa.ArrowInvalid), collecting() as doubts:
        table = _regular(content, name, place, as_text, decimal)
    if table:
        for doubt in doubts:
            warn(str(doubt))
        return table
    rows, sep = text_rows(_text(content), name, place.sep)
    return find_table(rows, name, place._replace(sep=sep)), sep, set()


def _regular(
    content: bytes, name: str, place: Place, as_text: Collection[str] | None, decimal: str | None
) -> tuple[Layout, str, set[str]] | None:
    """Return None unless each line of the body is one row."""
    head, tail = [0], [len(content) - content.endswith(b"\n")]
    for _ in range(constants.LAYOUT_ROWS):
        head.append(content.find(b"\n", head[-1]) + 1 or len(content))
        tail.append(content.rfind(b"\n", 0, max(tail[-1] - 1, 0)) + 1)
    if head[-1] >= tail[-1]:
        return None
    n_lines = _count_lines(content, tail[0])
    first, sep = text_rows(_text(content[: head[-1]]), name, place.sep)
    stray = [f'{sep} "'.encode(), f'" {sep}'.encode(), b'\\"']  # which Arrow takes literally
    if (
        sep == " "
        or not sep.isascii()
        or (b'"' in content and any(map(content.__contains__, stray)))
    ):
        return None
    above = n_lines - constants.LAYOUT_ROWS
    last = [
        (above + k, row) for k, row in text_rows(_text(content[tail[-1] : tail[0]]), name, sep)[0]
    ]
    layout = find_table([*first, *last], name, place._replace(sep=sep))
    sample, (top, bottom) = layout.rows, layout.rows.index[[0, -1]]
    if not top <= constants.LAYOUT_ROWS <= above < bottom or any(
        "beside" in part for part in layout.left_out
    ):
        return None
    body = list(_blocks(content, head[top - 1], tail[n_lines - bottom]))
    commas = sep != "," or any("," in cell for cell in sample.to_numpy().ravel())
    kinds: dict[int, str | None] = dict.fromkeys(layout.places)
    for k, column in zip(layout.places, sample, strict=True):
        if as_text is not None and column not in as_text:
            kind = plain_kind(sample[column], commas and not decimal)
            kinds[k] = None if {kind, decimal} == {".", ","} else kind
    lines = dict(first)
    parse = partial(_block_columns, sep, len(lines[top]), lines.get(top - 1, []), kinds)
    while isinstance(columns := _columns(body, parse, kinds, bottom - top + 1), int):
        kinds[columns] = None
    if columns is None:
        return None
    table = pd.DataFrame(dict(zip(sample, columns, strict=True)), copy=False)
    table.index = pd.RangeIndex(top, bottom + 1, name="line")
    return layout._replace(rows=table), sep, {".", ","}.intersection(kinds.values())


def _text(content: bytes) -> str:
    return content.decode("utf-8-sig").replace("\r\n", "\n")


def _count_lines(content: bytes, stop: int) -> int:
    """Count the lines before ``stop``, three times as fast as ``bytes.count``."""
    text, step = np.frombuffer(content, np.uint8, stop), constants.BLOCK_BYTES
    return 1 + sum(int(np.count_nonzero(text[k : k + step] == 10)) for k in range(0, stop, step))


def _blocks(content: bytes, start: int, stop: int) -> Iterator[Any]:
    """Yield the whole lines between two places in blocks, without a copy."""
    while start < stop:
        end = content.find(b"\n", start + constants.BLOCK_BYTES, stop) + 1 or stop
        yield pa.py_buffer(content)[start:end]
        start = end


def _columns(
    blocks: list[Any], parse: Callable[[Any], Any], kinds: dict[int, str | None], n_rows: int
) -> Any:
    """Return the columns, or the place of one that is not plain after all, or None."""
    parts: dict[int, list[Any]] = {place: [] for place in kinds}
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        for columns in pool.map(parse, blocks):
            if not isinstance(columns, dict):
                pool.shutdown(cancel_futures=True)
                return columns
            for place, cells in columns.items():
                parts[place].append(cells)
    if sum(map(len, parts[min(parts)])) != n_rows:
        return None
    return [
        np.concatenate(parts.pop(k))
        if kind
        else pd.arrays.ArrowStringArray(pa.chunked_array(parts.pop(k)))
        for k, kind in kinds.items()
    ]


def _block_columns(
    sep: str, width: int, heading: Sequence[str], kinds: dict[int, str | None], block: Any
) -> dict[int, Any] | int | None:
    """Return what ``_columns`` does, for one block."""
    names = [*map(str, range(width))]
    table = csv.read_csv(
        pa.BufferReader(block),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
        csv.ParseOptions(delimiter=sep),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    if not len(table):
        return None
    texts = [cells.chunk(0) for cells in table.combine_chunks().columns]
    lengths = [np.asarray(pc.binary_length(cells)) for cells in texts]
    stray = (lengths[place].any() for place in range(width) if place not in kinds)
    if any(stray) or not (lengths[0].all() or np.any(lengths, axis=0).all()):
        return None
    if _has_row(texts, heading):  # files were joined
        return None
    columns = {}
    for place, kind in kinds.items():
        try:
            columns[place] = _converted(texts[place], lengths[place], kind)
        except pa.ArrowInvalid:
            return place
    return columns


def _has_row(columns: list[Any], row: Sequence[str]) -> bool:
    """Tell whether some row starts with these cells, unless they are all blank."""
    same = np.full(len(columns[0]), any(row))
    for cells, cell in zip(columns, row, strict=False):
        if same.any():
            same &= np.asarray(pc.equal(cells, cell))
    return bool(same.any())


def _converted(cells: Any, lengths: Any, kind: str | None) -> Any:
    """Convert cells as the careful path would, or raise ``ArrowInvalid``."""
    if kind is None:
        return cells
    if kind == "whole":  # unless they are codes, or too long for a float
        padded = np.asarray(pc.starts_with(cells, "0")) & (lengths > 1)
        if padded.any() or lengths.max() > 15:
            raise pa.ArrowInvalid("codes")
    _, offsets, text = cells.buffers()
    if kind == ",":  # the two marks change places, so that a point fails
        text = pa.py_buffer(text.to_pybytes().translate(_SWAP))
    present = pa.py_buffer(np.packbits(lengths > 0, bitorder="little"))
    cells = pa.Array.from_buffers(cells.type, len(cells), [present, offsets, text])
    target = {"whole": pa.int64(), "time": pa.timestamp("us")}.get(kind, pa.float64())
    try:
        return np.asarray(cells.cast(target))
    except pa.ArrowInvalid:
        gaps = [gap.encode().translate(_SWAP if kind == "," else None) for gap in MISSING]
        is_gap = pc.is_in(cells, pa.array(gaps, cells.type))
        return np.asarray(pc.if_else(is_gap, None, cells).cast(target))
