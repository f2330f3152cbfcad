import numpy as np
import pandas as pd
import pytest

from staqr.terms.columns import codes_of

SPELLINGS = [int, float, str, " {} ".format]


@pytest.mark.parametrize("count", [30, 3000])
@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize("fitted", SPELLINGS)
@pytest.mark.parametrize("spell", SPELLINGS)
def test_labels_match_however_they_are_spelled(spell, fitted, dtype, count):
    numbers = np.random.default_rng(0).integers(0, 2 * count, 200)
    values = pd.Series([*map(spell, numbers), None], dtype=dtype or pd.array([spell(1)]).dtype)
    levels = tuple(fitted(k) for k in reversed(range(count)))
    expected = [*np.maximum(count - 1 - numbers, -1), -1]
    assert codes_of(values, levels).tolist() == expected
