"""Small fits that between them have every term and response.

``python -m tests.io.everything FOLDER`` saves them with their predictions. The files of a released
format version in ``tests/io/saved`` were made so, and must never be made again.
"""

import sys
from pathlib import Path

import numpy as np

from staqr.terms import Linear
from tests.support import quick, squares, toy

DATA = toy(80).round(3).eval("w = 1 + region % 2").rename(index="row {}".format)
CASES = {
    "smooth": (
        "log(y + 9) ~ center(x) + C(g, Sum) + s(z / 2, knots=5) + mrf(region) + re(1 | region)",
        {"maps": {"region": squares(4)}, "scale": "calibrated", "tau": [0.2, 0.5]},
    ),
    "surfaces": (
        "y ~ te(x, z, knots=3, degree=2) + s(region, by=g, cyclic=(0, 16), knots=6)",
        {"censored": (-1, 5), "weights": "w", "offset": "x"},
    ),
    "binary": (
        "y > 2 ~ lasso(x, hierarchical=True) + alasso(z) + ridge(g) + ssvs(bs(region, df=3))",
        {"scale": 1, "terms": [Linear(prior_covariance=4)]},
    ),
    "groups": ("y ~ s(z, knots=4) + dpm(1 + z | region, components=20) + re(1 + x | g)", {}),
    "means": (
        "y ~ center(x) + lasso(w) + s(z, knots=5) + dpm(x + w + log(z) | region, components=20)",
        {},
    ),
}


def fitted(name):
    formula, options = CASES[name]
    return quick(formula, DATA, draws=10, warmup=20, **options)


def results(fit):
    """Stack what a fit predicts for its own rows, given anew, sorted across the levels."""
    bounds = np.sort(fit.credible(DATA, rearrange=False))
    return np.stack([fit.predict(DATA), *bounds, fit.predict(DATA, groups="new")])


if __name__ == "__main__":
    for case in CASES:
        (made := fitted(case)).save(Path(sys.argv[1], f"{case}.nc"))
        np.save(Path(sys.argv[1], f"{case}.npy"), results(made))
