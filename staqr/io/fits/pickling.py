"""A fit for a pickle to hold: in the saved format, so that it survives a change of the code."""

import copy
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError, collecting
from staqr.io.fits.archive import pack, unpack
from staqr.io.fits.schema import FORMAT_VERSION, Rebuilder, record_of
from staqr.model.model import Model
from staqr.posterior.quantile import Cause
from staqr.posterior.run import Run
from staqr.terms import Term
from staqr.terms.pspline import UsualKnots

# In a pickle's archive, this character and a position stand for a value that lies beside it.
_MARK = "\0"
_PICKLE_HOOKS = {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__"}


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
        if type(value) is UsualKnots:
            return int(value)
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
    return type(value) in (bool, int, float, type(None), sparse.csr_array, sparse.coo_array, Cause)
