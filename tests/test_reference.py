"""Agreement with long runs of other programs."""

import numpy as np
import pandas as pd

from tests.support import MUNICH, quick, shared


def test_the_munich_model_agrees_with_bayesx():
    rents, maps = pd.read_csv(shared("data/munich_rent99.csv")), shared("data/munich_districts.bnd")
    options = {"tau": [0.05, 0.5, 0.95], "maps": {"district": maps}, "warmup": 400, "draws": 4000}
    fit = quick(MUNICH, rents, **options)
    fitted = pd.read_csv(shared("reference/munich_fitted.csv")).to_numpy()
    assert np.sqrt(np.mean((fit.predict().to_numpy() - fitted) ** 2, axis=0)).max() < 0.05
    expected = pd.read_csv(shared("reference/munich_parameters.csv"), index_col=[0, 1])
    found = fit.summary().loc[expected.index]
    assert ((found["mean"] - expected["mean"]).abs() / expected["sd"]).max() < 0.25
