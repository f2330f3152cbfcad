"""From an adjacency matrix to regions and their neighbours."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError, listing, warn
from staqr.terms.columns import label
from staqr.terms.graph import Graph


def is_matrix(source: Any) -> bool:
    """Say whether a map is given as a matrix."""
    return isinstance(source, pd.DataFrame | np.ndarray) or sparse.issparse(source)


def graph_of_matrix(source: Any) -> Graph:
    """Take every entry off the diagonal that is not zero for a pair of neighbours."""
    if len(source.shape) != 2 or source.shape[0] != source.shape[1]:
        raise StaqrError(
            f"An adjacency matrix must be square, not of shape {source.shape}. Give it a row and a "
            "column for each region, with any labels in the index; polygons need a GeoDataFrame."
        )
    labels: list[Any] = list(range(source.shape[0]))
    if isinstance(source, pd.DataFrame):
        labels, source = _aligned(source)
    try:
        matrix = sparse.coo_array(source.astype(float))
    except (TypeError, ValueError) as error:
        raise StaqrError(f"An adjacency matrix must hold only numbers: {error}.") from None
    matrix.sum_duplicates()
    links = (matrix.row != matrix.col) & (matrix.data != 0)
    left, right, weights = matrix.row[links], matrix.col[links], matrix.data[links]
    if (weights == -1).all() and not matrix.sum(axis=1).any():  # as BayesX's R packages hold a map
        weights = -weights
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))):
        raise StaqrError(
            f"The adjacency matrix has {weights[bad[0]]} for the regions {labels[left[bad[0]]]} "
            f"and {labels[right[bad[0]]]}. Write 1 for neighbours and 0 for others."
        )
    size = np.int64(len(labels))
    if len(one_way := np.flatnonzero(~np.isin(right * size + left, left * size + right))):
        region, other = labels[left[one_way[0]]], labels[right[one_way[0]]]
        raise StaqrError(
            f"The adjacency matrix is not symmetric: row {region} has {other} as a neighbour, but "
            f"row {other} does not have {region}. Add or remove the link."
        )
    graph = Graph.from_pairs(labels, left, right)
    if (weights != weights[:1]).any():
        warn(
            f"The adjacency matrix has weights from {weights.min():g} to {weights.max():g}, which "
            "are not used: any entry above 0 makes two regions neighbours. Pass (matrix > 0) if "
            "that is meant."
        )
    return graph


def _aligned(frame: pd.DataFrame) -> tuple[list[Any], Any]:
    """Return the regions, and the entries with the columns in the order of the rows."""
    rows, columns = ([label(region) for region in axis] for axis in frame.axes)
    if len(set(rows)) == len(rows) and set(rows) == set(columns):
        return frame.index.tolist(), frame.iloc[:, pd.Index(columns).get_indexer(rows)].to_numpy()
    counted = [str(place) for place in range(len(rows))]
    if rows == columns or counted in (rows, columns):  # a single side has labels
        return (frame.columns if rows == counted else frame.index).tolist(), frame.to_numpy()
    raise StaqrError(
        "The rows and the columns of an adjacency matrix must name the same regions, but only "
        f"one side has {listing(sorted(set(rows) ^ set(columns)))}. Label both alike."
    )
