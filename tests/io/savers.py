"""Saving a table in each of the formats that are read."""

import gzip
import io
import struct
import zipfile

import pandas as pd
import pyreadstat
import xlwt

_R_TYPES = {bool: 10, int: 13, float: 14, str: 16}


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table", content)
    return packed.getvalue()


def _ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def _r_text(text):
    return _ints(9, -1) if text is None else _ints(0x8009, len(text.encode())) + text.encode()


def _r_pairs(named):
    pairs = (_ints(0x402, 1) + _r_text(name) + _r_object(value) for name, value in named.items())
    return b"".join(pairs) + _ints(254)


def _r_object(value):
    """Serialise a list of values or of vectors, or a pair of that and its attributes."""
    values, attributes = value if isinstance(value, tuple) else (value, {})
    kind = _R_TYPES.get(type(next(v for v in values if v is not None)), 19)
    if kind == 14:
        items = [b"\x7f\xf0\0\0\0\0\x07\xa2" if v is None else struct.pack(">d", v) for v in values]
    elif kind < 14:
        items = [_ints(-(2**31) if v is None else v) for v in values]
    else:
        items = map(_r_text if kind == 16 else _r_object, values)
    flags = kind | 0x100 * ("class" in attributes) | 0x200 * bool(attributes)
    return (
        _ints(flags, len(values)) + b"".join(items) + (_r_pairs(attributes) if attributes else b"")
    )


def r_file(columns, row_names=(None, -1), workspace=()):
    """Serialise a tibble as saveRDS does, or as save does under each name of a workspace."""
    attributes = {"names": [*columns], "class": ["tbl_df", "data.frame"], "row.names": [*row_names]}
    frame, start = ([*columns.values()], attributes), b"X\n" + _ints(2, 0x40200, 0x20300)
    if workspace:
        return gzip.compress(
            b"RDX2\n" + start + _r_pairs(dict.fromkeys(workspace, frame) | {"n": [1]})
        )
    return gzip.compress(start + _r_object(frame))


def _boxed(cells):
    return [None if pd.isna(cell) else cell for cell in cells.astype(object)]


def _r(table, path, **options):
    columns = {
        name: (
            (
                _boxed((cells - pd.Timestamp(0)).dt.total_seconds()),
                {"class": ["POSIXct"], "tzone": ["UTC"]},
            )
            if cells.dtype.kind == "M"
            else _boxed(cells)
        )
        for name, cells in table.items()
    }
    path.write_bytes(r_file(columns, **options))


def _xls(table, path):
    book = xlwt.Workbook()
    page, dated = book.add_sheet("table"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for column, (name, cells) in enumerate(table.items()):
        for row, cell in enumerate([name, *_boxed(cells)]):
            page.write(row, column, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(path)


def _statistical(write, **options):
    def save(table, path):
        texts = [name for name, cells in table.items() if cells.dtype.kind == "O"]
        write(table.fillna(dict.fromkeys(texts, "")), str(path), **options)

    return save


SAVERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf"),
    "xls": _xls,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": _statistical(pyreadstat.write_dta),
    "sav": _statistical(pyreadstat.write_sav),
    "zsav": _statistical(pyreadstat.write_sav, compress=True),
    "por": _statistical(pyreadstat.write_por),
    "xpt": _statistical(pyreadstat.write_xport),
    "rds": _r,
    "rda": lambda table, path: _r(table, path, workspace=["table"]),
}
