"""From polygons to regions and their neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.io import constants
from staqr.io.maps.formats import repaired
from staqr.model.maps import Map
from staqr.numerics.jit import Array
from staqr.terms.columns import label
from staqr.terms.graph import Graph


def map_of_polygons(
    labels: Sequence[Any], polygons: Array, crs: str | None, contiguity: str, tolerance: float
) -> Map:
    """Merge the polygons that share a label, and find the neighbours through a spatial index."""
    import shapely

    names = np.array(labels, dtype=object)
    if pd.isna(names).any():
        raise StaqrError(f"Row {np.argmax(pd.isna(names))} of the map has no region label.")
    areal = np.isin(shapely.get_type_id(polygons), (3, 6, 7)) & ~shapely.is_empty(polygons)
    if not areal.all():
        raise StaqrError(
            f"These regions of the map have no polygon: {listing(names[~areal])}. "
            "Give every region an outline, or pass a dict of neighbours."
        )
    codes, _ = pd.factorize(np.array([label(name) for name in names], dtype=object))
    _, first, parts = np.unique(codes, return_index=True, return_counts=True)

    invalid = ~shapely.is_valid(polygons)
    valid = polygons.copy()
    valid[invalid] = repaired(polygons[invalid])
    # A repair can move or drop the very points at which two regions touch, so these keep theirs.
    outlines = polygons.copy()
    outlines[invalid] = shapely.make_valid(polygons[invalid])
    left, right = _contacts(outlines, contiguity, tolerance)

    merged = valid[first]
    rows_by_region = np.split(np.argsort(codes, kind="stable"), np.cumsum(parts))
    for region in np.flatnonzero(parts > 1):
        merged[region] = shapely.union_all(valid[rows_by_region[region]])
    graph = Graph.from_pairs(list(names[first]), codes[left], codes[right])
    return Map(graph, tuple(shapely.to_wkb(merged)), crs)


def _contacts(polygons: Array, contiguity: str, tolerance: float) -> tuple[Array, Array]:
    import shapely

    tree = shapely.STRtree(polygons)
    if tolerance:
        left, right = tree.query(polygons, predicate="dwithin", distance=tolerance)
    else:
        left, right = tree.query(polygons, predicate="intersects")
    left, right = left[left < right], right[left < right]
    if contiguity == "edge":
        widened = shapely.buffer(polygons, tolerance) if tolerance else polygons
        contact = shapely.length(shapely.intersection(widened[left], polygons[right]))
        share_an_edge = contact > constants.CORNER_LENGTH * tolerance
        left, right = left[share_an_edge], right[share_an_edge]
    return left, right
