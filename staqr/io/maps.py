"""Turning whatever describes a map into regions and neighbours."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from staqr.errors import StaqrError, listing, require_choice, require_positive
from staqr.io.bayesx import read_bnd, read_gra
from staqr.io.gal import read_gal
from staqr.io.polygons import map_of_polygons
from staqr.io.text import read_text
from staqr.model.maps import Map
from staqr.terms.graph import Graph


def read_map(
    source: Any,
    column: str | None = None,
    *,
    contiguity: Literal["touch", "edge"] = "touch",
    tolerance: float = 0.0,
    encoding: str | None = None,
) -> Map:
    """Read a map for ``staqr.fit(..., maps=)``, which does so itself with the default options.

    Parameters
    ----------
    source
        A GeoDataFrame or GeoSeries, a dict of neighbour lists, a libpysal graph, or the path of a
        .bnd, .gra or .gal file or of any file that geopandas reads.
    column
        The column with the regions' labels. A GeoDataFrame without it is labelled by its index.
        Rows that share a label are parts of one region.
    contiguity
        Whether polygons are neighbours when they ``"touch"`` at all, or must share an ``"edge"``.
    tolerance
        The widest gap, in the map's units, that still counts as contact.
    encoding
        The encoding of a text file that is not Unicode, such as ``"cp1252"``.
    """
    require_choice("contiguity", contiguity, ["touch", "edge"])
    tolerance = 0.0 if tolerance == 0 else require_positive("tolerance", tolerance)
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source), column, encoding)
    if hasattr(source, "geom_type") and hasattr(source, "index"):
        labels = source[column] if column in getattr(source, "columns", ()) else source.index
        crs = source.crs.to_wkt() if source.crs else None
        polygons = np.array(source.geometry.array, dtype=object)
        return map_of_polygons(labels.tolist(), polygons, crs, contiguity, tolerance)
    if contiguity != "touch" or tolerance:
        raise StaqrError("contiguity and tolerance apply to polygons, not to lists of neighbours.")
    source = getattr(source, "neighbors", source)
    if isinstance(source, Mapping):
        source = Graph.from_neighbours(source)
    if not isinstance(source, Map | Graph):
        raise StaqrError(
            "A map must be a GeoDataFrame, a file path, a dict of neighbour lists or a libpysal "
            f"graph, not {type(source).__name__}."
        )
    return source if isinstance(source, Map) else Map(source)


def read_maps(maps: Any) -> dict[str, Map]:
    """Read the ``maps`` argument of a fit."""
    if maps is not None and not isinstance(maps, Mapping):
        raise StaqrError("maps must be a dict from a column to its map: {'district': districts}.")
    return {str(column): read_map(source, column) for column, source in (maps or {}).items()}


def _read_file(path: Path, column: str | None, encoding: str | None) -> Any:
    if not path.exists():
        raise StaqrError(f"The map file {path} does not exist.")
    if reader := {".gra": read_gra, ".gal": read_gal}.get(path.suffix.lower()):
        return reader(read_text(path, encoding), path.name)
    import geopandas

    if path.suffix.lower() == ".bnd":
        labels, polygons = read_bnd(read_text(path, encoding), path.name)
        return geopandas.GeoSeries(polygons, index=labels)
    text = read_text(path, encoding) if path.suffix.lower() in (".geojson", ".json") else None
    try:
        source = (path, encoding) if text is None else (io.BytesIO(text.encode()), None)
        frame = geopandas.read_file(source[0], encoding=source[1])
        listed = len(frame) if text is None else len(json.loads(text).get("features", frame))
    except Exception as error:  # each of GDAL's drivers fails in its own way
        raise StaqrError(f"Cannot read the map {path}: {error}") from None
    if listed != len(frame):  # GDAL passes over a feature that it does not understand
        raise StaqrError(
            f"{path.name} has {listed} features, of which only {len(frame)} are valid."
        )
    if not hasattr(frame, "geom_type"):
        raise StaqrError(f"{path.name} holds a table but no polygons.")
    # Shapefiles cut names to ten letters, and often shout them.
    fields = [name for name in frame.columns if name != frame.geometry.name]
    wanted = (column or "").lower()
    matches = [name for name in fields if name == column] or [
        name for name in fields if name.lower() in (wanted, wanted[:10])
    ]
    if not matches:
        raise StaqrError(
            f"{path.name} has no column {column!r} with the regions' labels; it has "
            f"{listing(fields, 12) or 'none'}. Name the right one: staqr.read_map(path, column)."
        )
    return frame.set_index(matches[0]).geometry
