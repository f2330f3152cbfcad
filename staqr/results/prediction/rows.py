"""The rows to predict for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import counted, listing, require_choice, warn
from staqr.model.frame import as_table, describe_missing, select
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.sampler.run import Run


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict for: the model frame of those that are complete, and the index of all."""

    frame: pd.DataFrame
    index: pd.Index
    complete: Array

    @classmethod
    def of(cls, model: Model, data: Any, groups: str = "fitted") -> "Rows":
        """Prepare new rows, or the training rows if ``data`` is None."""
        require_choice("groups", groups, ["fitted", "population", "new"])
        if data is None:
            return cls(model.frame, model.data.index, np.ones(len(model.data), dtype=bool))
        table = as_table(data)
        if groups != "fitted":  # then a column that only labels groups may be absent
            table = table.assign(**{name: model.data[name].iloc[0] for name in _only_labels(model)})
        chosen, complete = select(table, model.predictors)
        if not complete.all():
            warn(
                f"The prediction is NaN for {counted(int((~complete).sum()), 'row')} with missing "
                f"values in {describe_missing(table, model.predictors)}."
            )
        if not len(chosen):
            return cls(chosen, table.index, complete)
        frame = model.recipe.apply(chosen)[0]
        for term in model.groups if groups == "fitted" else ():
            if len(unseen := frame[term.group][~term.is_known(frame)].unique()):
                warn(
                    f"{term.name}: {counted(len(unseen), 'group')} that the fit has not seen "
                    f"({listing(unseen)}): predicted as new individuals, as with groups='new'."
                )
        return cls(frame, table.index, complete)

    def spread(self, values: Array | None, *shape: int) -> Array:
        """Lay out the values of the complete rows over all rows."""
        filled = np.full((len(self.index), *shape), np.nan)
        if values is not None:
            filled[self.complete] = values
        return filled

    def table(self, values: Array | None, run: Run, rearrange: bool) -> pd.DataFrame:
        """Label the values of the complete rows, given as (row, tau), sorted in each row or not."""
        values = np.sort(values, axis=1) if rearrange and values is not None else values
        return pd.DataFrame(self.spread(values, len(run.levels)), self.index, run.taus)


def _only_labels(model: Model) -> set[str]:
    """Name the columns that serve only to label the groups of group terms."""
    reads = model.recipe.reads
    labels = {name for groups in model.groups for name in reads(groups.group)}
    used = [name for groups in model.groups for name in groups.effects]
    used += [name for term in model.terms if not term.offers().groups for name in term.columns]
    matrices = replace(model.recipe, expressions=()).inputs(list(model.data))
    return labels.intersection(model.data).difference(matrices, *map(reads, used))
