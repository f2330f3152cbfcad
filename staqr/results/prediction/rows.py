"""The rows to predict for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, counted, listing, warn
from staqr.model.formula.frame import Missing, as_table, select
from staqr.model.model import Model
from staqr.model.times import as_fitted
from staqr.numerics.jit import Array
from staqr.posterior.run import Run

_TYPICAL = (
    "predicted as with groups='new'. Those are the quantiles within a typical individual, which "
    "lie too close together for a new one's responses. For these, use groups='marginal'."
)
_AVERAGED = "predicted as with groups='new'. Their probabilities are averages over all such groups."
_MARGINAL = "their rows get the quantiles over all such groups, as with groups='marginal'."


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict for: the data and model frame of the complete ones, and the index of all."""

    data: pd.DataFrame
    frame: pd.DataFrame
    index: pd.Index
    complete: Array

    @classmethod
    def of(
        cls, model: Model, data: Any, groups: str = "fitted", marginal_if_unseen: bool = False
    ) -> "Rows":
        """Prepare new rows, or the training rows if ``data`` is None."""
        if data is None:
            model.require_rows("This")
            fitted = model.rows
            return cls(fitted.data, fitted.frame, fitted.data.index, np.ones(model.n_rows, bool))
        table = as_table(data)
        if groups != "fitted":  # then a column that only labels groups may be absent
            table = table.assign(**{n: model.outline[n].iloc[0] for n in model.only_group_labels})
        if lacking := [name for name in model.predictors if name not in table]:
            raise StaqrError(
                f"The new rows lack {listing(lacking)}, which the model needs. They have "
                f"{listing(table.columns, 12) or 'no columns'}."
            )
        chosen, complete = select(table, model.predictors)
        chosen = as_fitted(chosen, model.outline)
        if not complete.all():
            warn(
                f"The prediction is NaN for {counted(int((~complete).sum()), 'row')} with missing "
                f"values in {Missing.of(table, model.predictors)}."
            )
        if not len(chosen):
            return cls(chosen, chosen, table.index, complete)
        frame = model.recipe.apply(chosen)[0]
        if model.aliased and (count := int(model.aliased.broken(frame).any(axis=1).sum())):
            warn(
                f"The fit has not seen the combination of categories in {counted(count, 'row')}. "
                "The data do not determine those predictions."
            )
        for term in model.groups if groups == "fitted" else ():
            if len(unseen := frame[term.group][~term.is_known(frame)].unique()):
                outcome = _MARGINAL if marginal_if_unseen else _TYPICAL
                warn(
                    f"{term.name}: {counted(len(unseen), 'group')} that the fit has not seen "
                    f"({listing(unseen)}): {_AVERAGED if model.response.latent else outcome}"
                )
        return cls(chosen, frame, table.index, complete)

    def only(self, kept: Array) -> "Rows":
        """Count as complete only some of the complete rows."""
        among_complete = kept[self.complete]
        return Rows(self.data[among_complete], self.frame[among_complete], self.index, kept)

    def repeated(self, index: pd.Index) -> "Rows":
        """Put the rows on another index: as they are, or a single one in every place."""
        if len(self.index) == len(index):
            return Rows(self.data, self.frame, index, self.complete)
        first = np.zeros(len(index) * len(self.frame), dtype=int)
        complete = self.complete.repeat(len(index))
        return Rows(self.data.iloc[first], self.frame.iloc[first], index, complete)

    def spread(self, values: Array | None, *shape: int) -> Array:
        """Lay out the values of the complete rows over all rows."""
        filled = np.full((len(self.index), *shape), np.nan)
        if values is not None:
            filled[self.complete] = values
        return filled

    def table(self, values: Array | None, run: Run) -> pd.DataFrame:
        """Label the values of the complete rows, given as (row, tau)."""
        return pd.DataFrame(self.spread(values, len(run.fits)), self.index, run.taus)
