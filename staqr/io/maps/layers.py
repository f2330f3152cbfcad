"""Finding the polygons of a GIS file or a GeoDataFrame, and the column that labels them."""

import difflib
import io
import json
import re
from pathlib import Path
from typing import Any

from staqr.errors import StaqrError, listing, unknown, warn
from staqr.io import constants
from staqr.io.text import read_text

_CURE = "Name the right one: staqr.read_map(path, column)."


def labelled_polygons(frame: Any, column: Any, *, named: bool) -> Any:
    """Return a GeoDataFrame's polygons, indexed by ``column`` if it has that.

    Otherwise use the index. Warn at one sign of a mistake, and refuse at two: the user ``named``
    the column for the map itself, a column has a similar name, or the index only numbers the rows.
    """
    fields = [name for name in getattr(frame, "columns", ()) if name != frame.geometry.name]
    if column in fields:
        return frame.geometry.set_axis(frame[column])
    if column is None or not fields or column == frame.index.name:
        return frame.geometry
    row_numbers = frame.index.name is None and frame.index.dtype.kind in "iu"
    spellings = [str(name).lower() for name in fields]
    near = difflib.get_close_matches(str(column).lower(), spellings, cutoff=constants.SIMILAR_NAME)
    present = listing(fields, 12)
    lack = f"The map has no column {column!r} with the regions' labels; it has {present}."
    cure = "Name the right one, or none for the index: staqr.read_map(polygons, column)."
    if sum(map(bool, (named, near, row_numbers))) > 1:
        raise StaqrError(f"{lack} {cure}")
    if named or near or row_numbers:
        warn(f"{lack} Its index was taken instead: {listing(frame.index, 3)}. {cure}")
    return frame.geometry


def read_layer(path: Path, column: str | None, layer: str | None, encoding: str | None) -> Any:
    """Read a file through GDAL, and return its polygons indexed by their labels."""
    import pyogrio

    text = read_text(path, encoding) if path.suffix.lower() in (".geojson", ".json") else None
    try:
        if text is None:
            layer = _layer(path, column, layer)
            key = pyogrio.read_info(path, layer=layer).get("fid_column") or "fid"
            frame = pyogrio.read_dataframe(path, layer=layer, encoding=encoding, fid_as_index=True)
            ids = frame.index.tolist()
        else:
            content = json.loads(text)  # first, as its errors say where the text is wrong
            frame = pyogrio.read_dataframe(io.BytesIO(text.encode()), layer=layer)
            key, ids = "id", [feature.get("id") for feature in content.get("features", ())]
            ids = ids if "features" in content else [None] * len(frame)
    except StaqrError:
        raise
    except json.JSONDecodeError as error:
        raise StaqrError(f"Cannot read the map {path}, which is not JSON: {error}.") from None
    except Exception as error:  # each of GDAL's drivers fails in its own way
        raise StaqrError(f"Cannot read the map {path}: {error}") from None
    if len(ids) != len(frame):  # GDAL passes over a feature that it does not understand
        raise StaqrError(
            f"{path.name} has {len(ids)} features, of which only {len(frame)} are valid."
        )
    if not hasattr(frame, "geom_type"):
        raise StaqrError(f"{path.name} holds a table but no polygons.")
    fields = [name for name in frame.columns if name != frame.geometry.name]
    if len(matches := _matches(column or "", fields)) > 1:
        raise StaqrError(
            f"In {path.name}, {column!r} could be any of the columns {listing(matches)}, whose "
            f"names were cut short or differ only in case. {_CURE}"
        )
    if matches:
        return frame.geometry.set_axis(frame[matches[0]])
    # GeoJSON's ids are somebody's choice. Those of other formats may just count the rows.
    chosen = text is not None and (column is None or not set(fields) - {"id"})
    if None not in ids and (chosen or (column or "").lower() in (key.lower(), "fid")):
        return frame.geometry.set_axis(ids)
    offered = [*fields, *([f"the feature ids as {key}"] * (None not in ids and key not in fields))]
    raise StaqrError(
        f"{path.name} has no column {column!r} with the regions' labels; it has "
        f"{listing(offered, 12) or 'none'}. {_CURE}"
    )


def _layer(path: Path, column: str | None, layer: str | None) -> str | None:
    """Take the named layer, else the only one with polygons, else the only one with the column."""
    import pyogrio

    shapes = dict(pyogrio.list_layers(path).tolist())
    if layer is not None and layer not in shapes:
        raise unknown("layer", layer, shapes)
    if layer is not None or len(shapes) < 2:
        return layer
    areal = [name for name, shape in shapes.items() if re.search("Polygon|Unknown", shape or "")]
    fields = {name: list(pyogrio.read_info(path, layer=name)["fields"]) for name in areal}
    fitting = [name for name in areal if _matches(column or "", fields[name])] or areal
    if len(fitting) != 1:
        raise StaqrError(
            f"{path.name} has the layers {listing(shapes, 12)}. Choose one with layer=."
        )
    return str(fitting[0])


def _matches(column: str, fields: list[str]) -> list[str]:
    """List the fields that may be the column. Shapefiles cut names to ten capital letters.

    Of two names that are cut alike, the second ends in a number instead.
    """
    wanted = column.lower()
    same = [name for name in fields if name == column]
    if same := same or [name for name in fields if name.lower() == wanted]:
        return same
    cut = [name for name in fields if name.lower() == wanted[:10]]
    stems = {name: re.fullmatch(r"(.{7,9}?)_?\d+", name.lower()) for name in fields}
    renamed = [name for name, stem in stems.items() if stem and wanted.startswith(stem[1])]
    return cut and [*cut, *(name for name in renamed if name not in cut and len(name) <= 10)]
