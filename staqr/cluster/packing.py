"""Tables in fewer bytes, without loss. Workers that spill write theirs again in every pass."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Packed:
    """A ``table`` with short integers, and by position the types or labels that they stand for."""

    table: pd.DataFrame
    originals: dict[int, Any]

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """Shorten whole numbers, and replace text by codes."""
        table, originals = table.copy(deep=False), dict[int, Any]()
        for k, (_, column) in enumerate(list(table.items())):
            if isinstance(column.dtype, pd.StringDtype):
                values, originals[k] = column.array.factorize()
            elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
                values, originals[k] = column.to_numpy(), column.dtype
            else:
                continue
            table.isetitem(k, pd.to_numeric(values, downcast="integer"))
        return cls(table, originals)

    def unpacked(self) -> pd.DataFrame:
        """Return the table as it was."""
        table = self.table.copy(deep=False)
        for k, original in self.originals.items():
            short = table.iloc[:, k].to_numpy()
            if isinstance(original, np.dtype):
                table.isetitem(k, short.astype(original))
            else:
                table.isetitem(k, original.take(short, allow_fill=True))
        return table
