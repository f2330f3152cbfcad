"""Tables that set fits side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.results.fit import Fit


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same response by DIC at each level that they share.

    Parameters
    ----------
    fits
        Fits by name, or a list, in which case they go by their formulas.

    Returns
    -------
    DataFrame
        Indexed by ``(tau, model)``, best first, with the columns of ``Fit.dic`` and the ``delta``
        from the best.
    """
    listed = list(fits.values() if isinstance(fits, Mapping) else np.ravel(np.array(fits, object)))
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise StaqrError("compare takes a dict or a list of at least two fits.")
    names = list(fits) if isinstance(fits, Mapping) else [fit._model.formula for fit in listed]
    if len(set(names)) < len(names):
        raise StaqrError("Some fits have the same formula. Pass a dict that names them.")
    first = listed[0]._model.response.observed
    for name, fit in zip(names, listed, strict=True):
        if not np.array_equal(fit._model.response.observed, first):
            raise StaqrError(
                f"{name!r} and {names[0]!r} were fitted to different responses or rows. Drop "
                "incomplete rows before fitting, so that every model sees the same ones."
            )
    shared = sorted(set.intersection(*(set(fit.tau) for fit in listed)))
    if not shared:
        raise StaqrError("The fits have no level in common.")
    tables = [fit.dic().loc[shared] for fit in listed]
    table = pd.concat(tables, keys=names, names=["model"]).swaplevel().sort_values(["tau", "dic"])
    return table.assign(delta=table["dic"] - table.groupby("tau")["dic"].transform("min"))
