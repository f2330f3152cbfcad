"""An estimator for scikit-learn, which the extra ``sklearn`` installs."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("staqr.sklearn needs scikit-learn: install staqr[sklearn].") from error

from staqr.api import fit
from staqr.errors import StaqrError
from staqr.model.expression import column_name, parse
from staqr.model.syntax import normalise, pieces, quote
from staqr.numerics.jit import Array
from staqr.terms import Term

__all__ = ["QuantileRegressor"]


class QuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Bayesian additive quantile regression for pipelines and model selection.

    Parameters
    ----------
    formula
        The right side of a formula, such as ``"s(area) + ."``. A left side may name the target.
        The columns of an array are ``x0``, ``x1`` and so on.
    tau
        One level, or several; then ``predict`` has a column for each, in increasing order.
    maps, terms, scale, method, weighting, draws, warmup, chains
        As for ``staqr.fit``.
    random_state, n_jobs
        Its ``seed`` and ``jobs``.

    Attributes
    ----------
    fit_ : staqr.Fit
        The posterior, for intervals and plots.
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        tau: float | Sequence[float] = 0.5,
        maps: Mapping[str, Any] | None = None,
        terms: Sequence[Term] = (),
        scale: Any = None,
        method: str = "auto",
        weighting: str = "auto",
        draws: Any = "auto",
        warmup: int | None = None,
        chains: int = 4,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.formula, self.tau, self.maps, self.terms, self.scale = formula, tau, maps, terms, scale
        self.method, self.weighting = method, weighting
        self.draws, self.warmup, self.chains = draws, warmup, chains
        self.random_state, self.n_jobs = random_state, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. ``sample_weight`` is read as ``weighting`` says."""
        table, y = self._table(X, reset=True), column_or_1d(y, warn=True)
        check_consistent_length(table, y, sample_weight)
        *left, right = pieces(normalise(self.formula, list(table.columns)), "~")
        target = _unused(column_name(parse(left[0])) if any(left) else "y", table)
        weights = None if sample_weight is None else _unused("weight", table)
        columns = {target: y} | ({weights: np.asarray(sample_weight)} if weights else {})
        seed = self.random_state
        if not isinstance(seed, int | None):
            seed = int(check_random_state(seed).randint(2**31))
        names = (
            "tau",
            "maps",
            "terms",
            "scale",
            "method",
            "weighting",
            "draws",
            "warmup",
            "chains",
        )
        self.fit_ = fit(
            f"{quote(target)} ~ {right}",
            table.assign(**columns),
            response="continuous",
            missing="raise",
            weights=weights,
            seed=seed,
            jobs=self.n_jobs or 1,
            progress=False,
            **{name: getattr(self, name) for name in names},
        )
        return self

    def predict(self, X: Any) -> Array:
        """Return the posterior mean of the quantiles."""
        check_is_fitted(self)
        values = np.array(self.fit_.predict(self._table(X, reset=False)))
        return values if np.ndim(self.tau) else values[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the check loss that the model explains, averaged over the levels."""
        predicted = self.predict(X).reshape(len(y), -1).T
        scores = [
            d2_pinball_score(y, values, alpha=tau, sample_weight=sample_weight)
            for tau, values in zip(self.fit_.tau, predicted, strict=True)
        ]
        return float(np.mean(scores))

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        named = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
        checked = validate_data(self, X, reset=reset, skip_check_array=named)
        if named:
            return X
        numbered = [f"x{k}" for k in range(self.n_features_in_)]
        return pd.DataFrame(checked, columns=getattr(self, "feature_names_in_", numbered))


def _unused(name: str | None, table: pd.DataFrame) -> str:
    if name is None:
        raise StaqrError(
            "Transform the target with TransformedTargetRegressor, not in the formula."
        )
    while name in table:
        name += "_"
    return name
