"""Objects as JSON and plain arrays. Reading them back runs no code from the file.

Only the classes that the reader is given can be rebuilt, and only by setting their fields.
"""

import dataclasses
import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError
from staqr.numerics.jit import Array

Classes = Mapping[str, type]


@contextmanager
def replacing(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces ``target`` only once it is whole and on disk."""
    path = Path(target)
    require_writable(path)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StaqrError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Check a destination before the work that is to go there."""
    if path.exists() and not path.is_file():
        raise StaqrError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise StaqrError(f"Cannot write {path}: its folder does not exist or is read-only.")


def pack(value: Any, classes: Classes) -> bytes:
    """Write a value as an .npz archive. ``classes`` names its dataclasses."""
    writer, file = _Writer(classes), io.BytesIO()
    manifest = np.frombuffer(json.dumps(writer.encode(value)).encode(), dtype=np.uint8)
    np.savez(file, manifest, *writer.arrays)
    return file.getvalue()


def unpack(raw: bytes, classes: Classes) -> Any:
    """Read what ``pack`` wrote."""
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        manifest, *arrays = (archive[f"arr_{k}"] for k in range(len(archive.files)))
    return _Reader(arrays, classes).decode(json.loads(manifest.tobytes()))


class _Writer:
    def __init__(self, classes: Classes) -> None:
        self.arrays: list[Array] = []
        self._names = {kind: name for name, kind in classes.items()}
        self._places: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar, or a list that starts with the kind of value."""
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
        if type(value) in self._names:
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return "object", [self._names[type(value)], fields]
        match value:
            case tuple() if value and all(isinstance(item, bytes) for item in value):
                return "blobs", [
                    np.frombuffer(b"".join(value), np.uint8),
                    np.cumsum([*map(len, value)]),
                ]
            case tuple() | list():
                return "tuple" if isinstance(value, tuple) else "list", value
            case Mapping():
                return "dict", value.items()
            case pd.DataFrame():
                return "table", [value.index, {name: _values(v) for name, v in value.items()}]
            case pd.MultiIndex():
                return "levels", [value.get_level_values(k) for k in range(value.nlevels)]
            case pd.DatetimeIndex() if value.tz is not None:
                return "zoned", [value.tz_convert(None), str(value.tz)]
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


def _values(column: Any) -> Any:
    """Return a column's numbers or categories as they are, and other labels as numbers or text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        return column.to_numpy()
    return [item if isinstance(item, int | float | None) else str(item) for item in column.tolist()]


class _Reader:
    def __init__(self, arrays: list[Array], classes: Classes) -> None:
        self._arrays, self._classes = arrays, classes

    def decode(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        parts = [self.decode(part) for part in node[1:]]
        match node[0], parts:
            case "array", [place]:
                return self._arrays[place]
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
            case "index", [values, name]:
                return pd.Index(values, name=name)
            case "categories", [codes, categories, ordered]:
                return pd.Categorical.from_codes(codes, categories, ordered)
            case "sparse", [data, indices, pointers, shape]:
                matrix = sparse.csr_array((data, indices, pointers), shape=shape)
                matrix.check_format(full_check=True)
                return matrix
            case "object", [name, fields]:
                return self._rebuild(name, fields)
        raise ValueError(f"unknown kind of value {node[0]!r}")

    def _rebuild(self, name: str, fields: Mapping[str, Any]) -> Any:
        if name not in self._classes:
            raise StaqrError(
                f"The file holds the custom term {name.removeprefix('custom.')}. Pass its class: "
                f"staqr.load(path, terms=[{name.removeprefix('custom.')}])."
            )
        result: Any = object.__new__(self._classes[name])
        known = {field.name: field for field in dataclasses.fields(result)}
        if extra := set(fields) - set(known):
            raise ValueError(f"{name} has no field {min(extra)!r}")
        # A field that is newer than the file takes its default.
        for key, field in known.items():
            if key in fields:
                value = fields[key]
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            elif (value := field.default) is dataclasses.MISSING:
                raise ValueError(f"{name} lacks its field {key!r}")
            object.__setattr__(result, key, value)
        return result
