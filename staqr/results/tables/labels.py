"""Names for the draws: dimensions for xarray, and one name for each scalar parameter."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.terms.contract import Axes

if TYPE_CHECKING:
    import xarray

LEADING = ("chain", "draw", "tau")


def variable_axes(model: Model, run: Run) -> Mapping[str, Axes]:
    """Label the trailing dimensions of every variable."""
    declared: dict[str, Axes] = {}
    for term in model.terms:
        declared[term.name] = term.axes()
        declared |= {f"{term.name}.{n}": axes for n, axes in term.hyperparameter_axes().items()}
    taken: dict[str, list[Any] | None] = dict.fromkeys([*LEADING, *run.draws])
    result: dict[str, dict[str, Sequence[Any]]] = {}
    for name, values in run.draws.items():
        shape, axes = values.shape[3:], declared.get(name, {})
        if math.prod(map(len, axes.values())) != math.prod(shape) or (shape and not axes):
            axes = {f"{name}.index{k or ''}": range(size) for k, size in enumerate(shape)}
        result[name] = {}
        for dimension, labels in axes.items():
            # Two terms may share a dimension, but only with the same labels.
            shared = taken.setdefault(dimension, list(labels)) == list(labels)
            result[name][dimension if shared else f"{name}.{dimension}"] = labels
    return result


def dataset(model: Model, run: Run) -> "xarray.Dataset":
    """Wrap the draws in an xarray Dataset, without copying them."""
    import xarray

    coordinates: dict[str, Any] = {
        "chain": np.arange(run.schedule.chains),
        "draw": np.arange(run.length),
        "tau": [fit.tau for fit in run.fits],
    }
    variables = {}
    for name, axes in variable_axes(model, run).items():
        values = run.draws[name]
        shape = (*values.shape[:3], *map(len, axes.values()))
        variables[name] = ((*LEADING, *axes), values.reshape(shape))
        coordinates |= {dimension: list(labels) for dimension, labels in axes.items()}
    return xarray.Dataset(variables, coordinates)


def parameter_names(model: Model, name: str, axes: Axes, positions: Iterable[int]) -> list[str]:
    """Name entries of a variable: ``scale``, ``mrf(district)[916]``, or a column's own name."""
    if not axes:
        return [name]
    shape, labels = [len(labels) for labels in axes.values()], list(axes.values())
    cells = (np.unravel_index(position, shape) for position in positions)
    entries = [", ".join(str(labels[axis][int(k)]) for axis, k in enumerate(c)) for c in cells]
    tabulated = [term for term in model.terms if term.tabulated]
    for place, term in enumerate(tabulated):
        earlier = {column for other in tabulated[:place] for column in other.columns}
        if term.name == name and set(entries) <= set(term.columns):
            clashes = earlier | {"scale"}
            return [f"{name}[{entry}]" if entry in clashes else entry for entry in entries]
    return [f"{name}[{entry}]" for entry in entries]
