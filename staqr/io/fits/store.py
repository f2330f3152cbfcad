"""A fit as one netCDF file.

The groups ``posterior`` and ``observed_data`` are ArviZ's. The group ``staqr`` has one variable of
bytes: an archive with the model and the state of the chains.
"""

import copy
import os
from collections.abc import Iterable
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError, collecting, warn
from staqr.io.fits.archive import pack, unpack
from staqr.io.fits.schema import FORMAT_VERSION, Rebuilder, record_of
from staqr.io.fits.version1 import Version1
from staqr.io.writing import replacing
from staqr.model.formula.expression import columns_in
from staqr.model.model import Model
from staqr.numerics.variates import Random
from staqr.posterior.run import Run
from staqr.terms import Term

# In a pickle's archive, this character and a position stand for a value that lies beside it.
_MARK = "\0"
_PICKLE_HOOKS = {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__"}


def tree_name(name: str) -> str:
    """Spell a variable's name for netCDF and ArviZ, which keep the slash for paths of groups."""
    return name.replace("/", "\N{DIVISION SLASH}")


def save(path: str | os.PathLike[str], model: Model, run: Run, adjusted: bool, tree: Any) -> None:
    """Write a ``tree`` of ArviZ's groups, by name, with all else that the fit needs."""
    import xarray

    shapes = {name: values.shape for name, values in run.draws.items()}
    content = {
        "model": model,
        "run": replace(run, draws={}),
        "shapes": shapes,
        "adjusted": adjusted,
    }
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
    with replacing(path) as temporary:
        xarray.DataTree.from_dict(groups).to_netcdf(
            temporary, engine="h5netcdf", encoding=checksums
        )


def load(path: str | os.PathLike[str], terms: Iterable[type]) -> tuple[Model, Run, bool]:
    """Read what ``save`` wrote."""
    import xarray

    path, earlier = Path(path), Version1(rebuilder := Rebuilder(terms))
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
            content = unpack(packed, earlier if version == 1 else rebuilder)
            if content["model"].formula != tree.attrs["formula"]:
                raise ValueError("its formula was changed")
            draws = {
                name: tree["posterior"].dataset[tree_name(name)].values.reshape(shape)
                for name, shape in content["shapes"].items()
            }
        model, run = content["model"], replace(content["run"], draws=draws)
        columns_in(model.left_side, model.data.columns)
        model.recipe.inputs(list(model.data.columns))  # refuses all that a formula may not hold
        model, run = earlier.migrated(model, run) if version == 1 else (model, run)
        _verify(model, run)
    except StaqrError:
        raise
    except Exception as error:  # damage can surface anywhere between HDF5 and the last field
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        raise StaqrError(f"{path.name} is damaged, or is not a saved fit ({reason}).") from None
    for text in run.cautions if version == 1 else ():
        warn(text)
    return model, run, bool(content["adjusted"])


def dumps(model: Model, run: Run, adjusted: bool) -> tuple[int, bytes, list[type], list[Any]]:
    """Return the arguments of ``loads``, for a pickle to hold.

    They are the format's version, the archive, the classes of custom terms, and the values that
    the format would refuse or alter.
    """
    carrier = _Carrier()
    archive = pack(carrier.set_aside({"model": model, "run": run, "adjusted": bool(adjusted)}))
    return FORMAT_VERSION, archive, list(carrier.classes.values()), carrier.values


def loads(
    version: int, archive: bytes, terms: Iterable[type], carried: list[Any]
) -> tuple[Model, Run, bool]:
    """Read what ``dumps`` returned. A pickle can run any code anyway, so nothing is verified."""
    if version > FORMAT_VERSION:
        raise StaqrError(
            f"The pickled fit has format version {version}, and this staqr reads up to "
            f"{FORMAT_VERSION}. Upgrade staqr."
        )
    rebuilder = Rebuilder(terms)
    content = unpack(archive, lambda name, record: rebuilder(name, _put_back(record, carried)))
    return content["model"], content["run"], content["adjusted"]


class _Carrier:
    """Collects the ``values`` that pickle must carry, and by name the custom terms' ``classes``."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.classes: dict[str, type] = {}

    def set_aside(self, value: Any) -> Any:
        """Return a copy with a mark in place of all that the format would refuse or alter."""
        if _is_kept_exactly(value):
            return value
        if type(value) in (tuple, list):
            return type(value)(map(self.set_aside, value))
        if type(value) is dict:
            return dict(map(self.set_aside, value.items()))
        if self._is_record(value):
            record = copy.copy(value)
            for field in fields(value):
                object.__setattr__(record, field.name, self.set_aside(getattr(value, field.name)))
            return record
        self.values.append(value)
        return f"{_MARK}{len(self.values) - 1}"

    def _is_record(self, value: Any) -> bool:
        """Tell whether setting its fields restores an object, and note a custom term's class."""
        kind = type(value)
        if not isinstance(value, Term) or kind.__module__.startswith("staqr."):
            return record_of(value) is not None
        return (
            is_dataclass(kind)
            and set(vars(value)) == {field.name for field in fields(kind)}
            and not any(_PICKLE_HOOKS & set(vars(base)) for base in kind.__mro__[:-1])
            and self.classes.setdefault(kind.__name__, kind) is kind
        )


def _put_back(value: Any, carried: list[Any]) -> Any:
    """Replace the marks among a record's fields by the values that they stand for."""
    if type(value) in (tuple, list):
        return type(value)(_put_back(part, carried) for part in value)
    if type(value) is dict:
        return dict(_put_back(pair, carried) for pair in value.items())
    return carried[int(value[1:])] if type(value) is str and value.startswith(_MARK) else value


def _is_kept_exactly(value: Any) -> bool:
    if type(value) is str:
        return not value.startswith(_MARK)
    if type(value) is np.ndarray:
        return value.dtype.kind in "biufmMU" and value.dtype != np.longdouble
    if type(value) is tuple:  # such as a map's outlines
        return all(type(part) is bytes for part in value)
    if type(value) is pd.DataFrame:
        try:
            with collecting():
                read = unpack(pack(value), Rebuilder())
            pd.testing.assert_frame_equal(read, value, check_exact=True)
        except Exception:  # whatever the reason, the pickle then carries the table
            return False
        return not value.attrs
    return type(value) in (bool, int, float, type(None), sparse.csr_array)


def _verify(model: Model, run: Run) -> None:
    """Check the sizes that compiled kernels would take on trust."""
    rows, size = len(model.data), sum(model.sizes)
    per_row = [model.response.values, model.response.sides]
    for level in run.levels:
        per_row += [level.rates, level.asymmetries]
        if (found := level.surrogate) is not None:
            per_row += [found.weights, found.slopes, found.left_out, found.variance]
        if level.sandwich is not None:
            per_row += [level.sandwich.bread, level.sandwich.meat]
    fresh = [term.start(Random.seeded(0)) for term in model.terms]
    expected = [{name: np.shape(value) for name, value in state.items()} for state in fresh]
    states = [state for row in run.states for state in row]
    if not (
        all(array.shape == (rows,) for array in per_row)
        and len(run.states) == len(run.levels)
        and all(
            len(row) == run.schedule.chains or (not row and level.surrogate)
            for row, level in zip(run.states, run.levels, strict=True)
        )
        and all((s.coefficients.shape, s.random.shape) == ((size,), (8,)) for s in states)
        and all(
            np.shape(own[name]) == shape
            for state in states
            for own, shapes in zip(state.hyperparameters, expected, strict=True)
            for name, shape in shapes.items()
        )
    ):
        raise ValueError("its parts do not fit together")
