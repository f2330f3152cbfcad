"""Bayesian structured additive quantile regression."""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

from staqr.version import __version__ as __version__

if TYPE_CHECKING:
    from staqr import datasets, presets, terms
    from staqr.api import fit
    from staqr.errors import ConvergenceWarning, StaqrError, StaqrWarning
    from staqr.io.maps.reading import read_map
    from staqr.io.tables.reading import read_table
    from staqr.results.comparison import compare
    from staqr.results.fit import Fit, load
    from staqr.results.journal import table
    from staqr.validation import cross_validate


__all__ = [
    "ConvergenceWarning",
    "Fit",
    "StaqrError",
    "StaqrWarning",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "load",
    "presets",
    "read_map",
    "read_table",
    "table",
    "terms",
]

# The terms lie beside the package, which has a symbolic link to them. The source distribution has
# no such link, and nor has a checkout on Windows.
if not os.path.isdir(os.path.join(__path__[0], "terms")):
    __path__.append(os.path.dirname(__path__[0]))

# Each name's module is imported at its first use, so that `staqr --help` needs none of them.
_HOMES = {
    **dict.fromkeys(["ConvergenceWarning", "StaqrError", "StaqrWarning"], "errors"),
    **dict.fromkeys(["Fit", "load"], "results.fit"),
    "compare": "results.comparison",
    "cross_validate": "validation",
    "fit": "api",
    "read_map": "io.maps.reading",
    "read_table": "io.tables.reading",
    "table": "results.journal",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(f"staqr.{_HOMES[name]}"), name)
            return globals()[name]
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"staqr.{name}"):
            return importlib.import_module(f"staqr.{name}")
        raise AttributeError(f"module 'staqr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
