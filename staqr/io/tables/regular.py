"""Long text tables, whose layout is read from both ends and whose rows Arrow parses."""

import contextlib
from collections.abc import Collection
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
    n_lines = content.count(b"\n", 0, tail[0]) + 1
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
    heading = content[head[top - 2] : head[top - 1]]
    if len(heading) > 2 and content.find(b"\n" + heading, head[top - 1]) >= 0:  # joined files
        return None
    body = pa.py_buffer(content)[head[top - 1] : tail[n_lines - bottom]]
    commas = sep != "," or any("," in cell for cell in sample.to_numpy().ravel())
    kinds: dict[int, str | None] = dict.fromkeys(layout.places)
    for k, column in zip(layout.places, sample, strict=True):
        if as_text is not None and column not in as_text:
            kind = plain_kind(sample[column], commas and not decimal)
            kinds[k] = None if {kind, decimal} == {".", ","} else kind
    width = len(dict(first)[top])
    while isinstance(columns := _columns(body, sep, width, kinds, bottom - top + 1), int):
        kinds[columns] = None
    if columns is None:
        return None
    table = pd.DataFrame(dict(zip(sample, columns, strict=True)), copy=False)
    table.index = pd.RangeIndex(top, bottom + 1, name="line")
    return layout._replace(rows=table), sep, {".", ","}.intersection(kinds.values())


def _text(content: bytes) -> str:
    return content.decode("utf-8-sig").replace("\r\n", "\n")


def _columns(body: Any, sep: str, width: int, kinds: dict[int, str | None], n_rows: int) -> Any:
    """Return the columns, or the place of one that is not plain after all, or None."""
    names, parts, done = [*map(str, range(width))], {place: list[Any]() for place in kinds}, 0
    reading = csv.ReadOptions(column_names=names, use_threads=False)
    converting = csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()))
    for batch in csv.open_csv(
        pa.BufferReader(body), reading, csv.ParseOptions(delimiter=sep), converting
    ):
        lengths = [np.asarray(pc.binary_length(cells)) for cells in batch.columns]
        stray = (lengths[place].any() for place in range(width) if place not in kinds)
        if any(stray) or not (lengths[0].all() or np.any(lengths, axis=0).all()):
            return None
        for place, kind in kinds.items():
            try:
                parts[place].append(_converted(batch[place], lengths[place], kind))
            except pa.ArrowInvalid:
                return place
        done += len(batch)
    if done != n_rows:
        return None
    return [
        np.concatenate(parts.pop(k))
        if kind
        else pd.arrays.ArrowStringArray(pa.chunked_array(parts.pop(k)))
        for k, kind in kinds.items()
    ]


def _converted(cells: Any, lengths: Any, kind: str | None) -> Any:
    """Convert cells as the careful path would, or raise ``ArrowInvalid``."""
    if kind is None:
        return cells
    if kind == "whole":  # unless they are codes, or too long for a float
        padded = np.asarray(pc.starts_with(cells, "0")) & (lengths > 1)
        if padded.any() or lengths.max() > 15:
            raise pa.ArrowInvalid("codes")
    if kind == ",":  # the two marks change places, so that a point fails
        valid, offsets, text = cells.buffers()
        swapped = pa.py_buffer(text.to_pybytes().translate(_SWAP))
        cells = pa.Array.from_buffers(cells.type, len(cells), [valid, offsets, swapped])
    target = {"whole": pa.int64(), "time": pa.timestamp("us")}.get(kind, pa.float64())
    if not lengths.all():
        cells = pc.if_else(lengths == 0, None, cells)
    try:
        return np.array(cells.cast(target))
    except pa.ArrowInvalid:
        gaps = [gap.encode().translate(_SWAP if kind == "," else None) for gap in MISSING]
        return np.array(
            pc.if_else(pc.is_in(cells, pa.array(gaps, cells.type)), None, cells).cast(target)
        )
