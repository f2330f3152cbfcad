"""Tables that set fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_choice, warn
from staqr.results.fit import Fit


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit], criterion: Literal["dic", "loo"] = "dic"
) -> pd.DataFrame:
    """Rank fits of the same response at each level that they share.

    Parameters
    ----------
    fits
        Fits by name, or a list, in which case they go by their formulas.
    criterion
        ``"dic"``, or ``"loo"`` for the leave-one-out check loss, which suits any kind of scale.
        Without a loss, as for a binary response, that ranks by ``elpd_loo``.

    Returns
    -------
    DataFrame
        Indexed by ``(tau, model)``, best first, with the columns of ``Fit.dic`` or ``Fit.loo``
        and the ``delta`` from the best.
    """
    require_choice("criterion", criterion, ["dic", "loo"])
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
    if criterion == "dic" and len({fit._model.scale for fit in listed}) > 1:
        warn("These fits have different kinds of scale, which DIC depends on. Use criterion='loo'.")
    tables = [(fit.dic() if criterion == "dic" else fit.loo()).loc[shared] for fit in listed]
    table = pd.concat(tables, keys=names, names=["model"]).swaplevel()
    score = table["dic"] if criterion == "dic" else table.get("loss", -table["elpd_loo"])
    return table.assign(delta=score - score.groupby("tau").transform("min")).sort_values(
        ["tau", "delta"]
    )
