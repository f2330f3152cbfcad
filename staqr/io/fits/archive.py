"""Objects as JSON and plain arrays. Reading them back runs no code from the file.

Only the records of ``io.schema`` can be rebuilt, and only by setting their fields.
"""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError, warn
from staqr.io.fits.schema import record_of
from staqr.numerics.jit import Array

Rebuild = Callable[[str, Mapping[str, Any]], Any]
"""From a record's name and fields to its object."""


def pack(value: Any) -> bytes:
    """Write a value as an .npz archive."""
    writer, file = _Writer(), io.BytesIO()
    manifest = np.frombuffer(json.dumps(writer.encode(value)).encode(), dtype=np.uint8)
    np.savez(file, manifest, *writer.arrays)
    return file.getvalue()


def unpack(raw: bytes, rebuild: Rebuild) -> Any:
    """Read what ``pack`` wrote."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        count = len(archive.namelist())
        manifest, *arrays = (_array(archive.read(f"arr_{k}.npy")) for k in range(count))
    return _decoded(json.loads(manifest.tobytes()), arrays, rebuild)


def _array(raw: bytes) -> Array:
    """Read one array. Version 1 has floats of 16 bytes, which are decoded from their bits."""
    if b"'descr': '<f16'" not in raw[:64]:
        return np.asarray(np.load(io.BytesIO(raw), allow_pickle=False))
    cells = np.load(io.BytesIO(raw.replace(b"<f16", b"|V16", 1)), allow_pickle=False)
    return np.reshape([_extended(cell.tobytes()) for cell in cells.ravel()], cells.shape)


def _extended(cell: bytes) -> float:
    """Decode Intel's 80 bits, whose padding is arbitrary, or else IEEE's 128, as ARM Linux has."""
    bits = int.from_bytes(cell, "little")
    top, fraction = bits >> 64 & 0xFFFF, bits % 2**64 / 2**63
    if not (fraction >= 1 and abs(top % 2**15 - 16383) < 1023):
        top, fraction = bits >> 112, 1 + bits % 2**112 / 2**112
    exponent = top % 2**15 - 16383
    return (-1.0) ** (top >> 15) * fraction * 2.0**exponent if abs(exponent) < 1023 else 0.0


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._places: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar, or a list that starts with the kind of value."""
        if isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble:
            value = value.astype(np.float64)
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bool | int | float | str | None):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmMU":
            if id(value) not in self._places:
                self._places[id(value)] = len(self.arrays)
                self.arrays.append(value)
            return ["array", self._places[id(value)]]
        kind, parts = self._parts(value)
        return [kind, *map(self.encode, parts)]

    def _parts(self, value: Any) -> tuple[str, Any]:
        if record := record_of(value):
            return "object", record
        match value:
            case tuple() if value and all(isinstance(item, bytes) for item in value):
                ends = np.cumsum([*map(len, value)])
                return "blobs", [np.frombuffer(b"".join(value), np.uint8), ends]
            case tuple() | list():
                return "tuple" if isinstance(value, tuple) else "list", value
            case Mapping():
                return "dict", value.items()
            case pd.DataFrame():
                return "table", [value.index, {name: _values(v) for name, v in value.items()}]
            case pd.MultiIndex():
                return "levels", [value.get_level_values(k) for k in range(value.nlevels)]
            case pd.DatetimeIndex() if value.tz is not None:
                return "zoned", [value.tz_convert(None), _zone(value)]
            case pd.PeriodIndex():
                return "periods", [value.asi8, value.freqstr, value.name]
            case pd.IntervalIndex():
                return "intervals", [value.left, value.right, value.closed, value.name]
            case pd.Index() if value.inferred_type == "date":
                return "dates", [pd.DatetimeIndex(value)]
            case pd.Index():
                return "index", [_values(value), value.name]
            case pd.Categorical():
                return "categories", [value.codes, _values(value.categories), value.ordered]
            case _ if sparse.issparse(value):
                matrix = sparse.csr_array(value)
                return "sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
        raise StaqrError(
            f"A {type(value).__name__} cannot be saved. A custom term must be a dataclass whose "
            "fields and state hold numbers, text, arrays, sparse matrices, tuples, lists or dicts."
        )


def _zone(times: pd.DatetimeIndex) -> str:
    """Name a time zone so that it gives these same local times when it is read."""
    file = str(getattr(times.tz, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil's
    fixed = timezone(times.max().utcoffset())
    for name in filter(None, [str(times.tz), file, str(fixed)]):
        with suppress(KeyError, OSError, TypeError, ValueError):
            if times.tz_convert(name).tz_localize(None).equals(times.tz_localize(None)):
                return str(name)
    warn(f"The time zone {times.tz} has no name, so the rows' labels are saved in UTC.")
    return "UTC"


def _values(column: Any) -> Any:
    """Return a column's numbers or categories as they are, and other labels as numbers or text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        return column.to_numpy()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column)
    return [item if isinstance(item, int | float | None) else str(item) for item in column.tolist()]


def _decoded(node: Any, arrays: list[Array], rebuild: Rebuild) -> Any:
    if not isinstance(node, list):
        return node
    parts = [_decoded(part, arrays, rebuild) for part in node[1:]]
    match node[0], parts:
        case "array", [place]:
            return arrays[place]
        case "tuple", _:
            return tuple(parts)
        case "list", _:
            return parts
        case "dict", _:
            return dict(parts)
        case "blobs", [joined, ends]:
            return tuple(piece.tobytes() for piece in np.split(joined, ends[:-1]))
        case "table", [index, columns]:
            return pd.DataFrame(columns, index=index)
        case "levels", _:
            return pd.MultiIndex.from_arrays(parts)
        case "zoned", [index, zone]:
            return index.tz_localize("UTC").tz_convert(zone)
        case "periods", [ordinals, frequency, name]:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency, name=name)
        case "intervals", [left, right, closed, name]:
            return pd.IntervalIndex.from_arrays(left, right, closed, name)
        case "dates", [times]:
            return pd.Index(times.date, name=times.name)
        case "index", [values, name]:
            return pd.Index(values, name=name)
        case "categories", [codes, categories, ordered]:
            return pd.Categorical.from_codes(codes, categories, ordered)
        case "sparse", [data, indices, pointers, shape]:
            matrix = sparse.csr_array((data, indices, pointers), shape=shape)
            matrix.check_format(full_check=True)
            return matrix
        case "object", [name, fields]:
            return rebuild(name, fields)
    raise ValueError(f"unknown kind of value {node[0]!r}")
