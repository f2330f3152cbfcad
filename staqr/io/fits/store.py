"""A fit as one netCDF file.

The groups ``posterior`` and ``observed_data`` are ArviZ's. The group ``staqr`` has one variable of
bytes: an archive with the model and the state of the chains.
"""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from staqr.errors import StaqrError, warn
from staqr.io.fits import version2
from staqr.io.fits.archive import pack, unpack
from staqr.io.fits.schema import FORMAT_VERSION, Rebuilder
from staqr.io.fits.version1 import Version1, in_ticks
from staqr.io.writing import replacing
from staqr.model.formula.expression import columns_in
from staqr.model.model import Model
from staqr.numerics.variates import Random
from staqr.posterior.run import Run


def tree_name(name: str) -> str:
    """Spell a variable's name for netCDF and ArviZ, which keep the slash for paths of groups."""
    return name.replace("/", "\N{DIVISION SLASH}")


def save(path: str | os.PathLike[str], model: Model, run: Run, adjusted: bool, tree: Any) -> None:
    """Write a ``tree`` of ArviZ's groups, by name, with all else that the fit needs."""
    import xarray

    shapes = {name: values.shape for name, values in run.draws.items()}
    bare = replace(run, draws={})
    content = {"model": model, "run": bare, "shapes": shapes, "adjusted": adjusted}
    archive = np.frombuffer(packed := pack(content), dtype=np.uint8)
    try:  # what saves must also load
        unpack(packed, lambda name, fields: None)
    except Exception as error:
        raise StaqrError(f"The fit cannot be saved, since it could not be read: {error}") from None
    groups = {
        "/": xarray.Dataset(attrs={"staqr_format": FORMAT_VERSION, "formula": model.formula}),
        **tree,
        "staqr": xarray.Dataset({"archive": ("byte", archive)}),
    }
    checksums = {"/posterior": {name: {"fletcher32": True} for name in groups["posterior"]}}
    whole = xarray.DataTree.from_dict(groups)
    with replacing(path) as temporary:
        whole.to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def load(path: str | os.PathLike[str], terms: Iterable[type]) -> tuple[Model, Run, bool]:
    """Read what ``save`` wrote."""
    import xarray

    path, rebuilder = Path(path), Rebuilder(terms)
    first = Version1(second := version2.rebuilding(rebuilder))
    if not path.is_file():
        raise StaqrError(f"The file {path} does not exist.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            version = tree.attrs["staqr_format"]
            if version > FORMAT_VERSION:
                raise StaqrError(
                    f"{path.name} has format version {version}, and this staqr reads up to "
                    f"{FORMAT_VERSION}. Upgrade staqr."
                )
            packed = tree["staqr"].dataset["archive"].values.tobytes()
            content = unpack(packed, [first, second, rebuilder][version - 1])
            draws = {
                name: tree["posterior"].dataset[tree_name(name)].values.reshape(shape)
                for name, shape in content["shapes"].items()
            }
            formula = tree.attrs["formula"]
        model, run = content["model"], content["run"]
        run.draws, model = draws, version2.model_of(model) if version < 3 else model
        if model.formula != formula:
            raise ValueError("its formula was changed")
        columns_in(model.left_side, model.outline.columns)
        model.recipe.inputs(list(model.outline.columns))  # refuses all that a formula may not hold
        model = in_ticks(model) if version == 1 else model
        run = version2.run_of(run, model, content["model"].outline) if version < 3 else run
        model, run = first.migrated(model, run) if version == 1 else (model, run)
        _verify(model, run)
    except StaqrError:
        raise
    except Exception as error:  # damage can surface anywhere between HDF5 and the last field
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        raise StaqrError(f"{path.name} is damaged, or is not a saved fit ({reason}).") from None
    for text in run.cautions if version == 1 else ():
        warn(text)
    return model, run, bool(content["adjusted"])


def _verify(model: Model, run: Run) -> None:
    """Check the sizes that compiled kernels would take on trust."""
    per_row, size = [], sum(model.sizes)
    for likelihood in run.likelihoods:
        observed = likelihood.observed
        per_row += [observed.values, observed.sides, likelihood.rates, likelihood.taus]
    for cavities in run.cavities:
        per_row += vars(cavities).values()
    fresh = [term.start(Random.seeded(0)) for term in run.as_fitted(model).terms]
    expected = [{name: np.shape(value) for name, value in state.items()} for state in fresh]
    states = [state for k in run.exact if k < len(run.states) for state in run.states[k]]
    if not (
        all(array.shape == (model.n_rows,) for array in per_row)
        and len(run.states) == len(run.fits)
        and all(len(run.states[k]) == run.schedule.chains for k in run.exact)
        and len(run.approximations or run.exact) == len(run.fits)
        and all((s.coefficients.shape, s.random.shape) == ((size,), (8,)) for s in states)
        and all(
            np.shape(values[name]) == shape
            for state in states
            for values, shapes in zip(state.hyperparameters, expected, strict=True)
            for name, shape in shapes.items()
        )
    ):
        raise ValueError("its parts do not fit together")
