"""Residuals, and the share of the check loss that a model explains."""

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.laplace import check_loss
from staqr.results.prediction.quantiles import Quantiles


def residuals(quantiles: Quantiles, user: str = "residuals") -> pd.DataFrame:
    """Return each fitted response less each of its quantiles, as those were fitted."""
    model = quantiles.model
    if model.response.latent:
        raise StaqrError(f"A binary response has no {user}. See fit.calibration() and fit.loo().")
    model.require_rows(user, "See fit.loo().")
    return quantiles.predicted(None, rearrange=False).rsub(model.rows.observed.values, axis=0)


def pseudo_r2(quantiles: Quantiles) -> pd.Series:
    """Return Koenker and Machado's (1999) ``1 - loss / loss of a constant`` at each level."""
    errors, observed = residuals(quantiles, "pseudo_r2"), quantiles.model.rows.observed
    if observed.any_bound:
        raise StaqrError("pseudo_r2 needs a response that is not censored. See fit.loo().")
    taus, weights = quantiles.taus, observed.weighted(np.ones(len(errors)))
    constants = np.quantile(observed.target, taus, weights=weights, method="inverted_cdf")
    fitted, constant = (
        weights @ check_loss(values, taus)
        for values in (errors.to_numpy(), observed.target[:, None] - constants)
    )
    return pd.Series(1 - fitted / constant, quantiles.run.taus, name="pseudo_r2")
