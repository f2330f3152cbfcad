"""The Munich rent index of Waldmann et al. (2013, section 3.1), on the survey of 1999.

The table and the map are rent99 and rent99.polys of the R package gamlss.data.
"""

import argparse
from pathlib import Path

import pandas as pd

import staqr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "rents", help="CSV with rentsqm, area, yearc, bath, kitchen, cheating, district"
)
parser.add_argument("map", help="the districts' polygons, for example a .bnd file")
parser.add_argument("folder", nargs="?", default="output", type=Path, help="for the plots")
arguments = parser.parse_args()
arguments.folder.mkdir(parents=True, exist_ok=True)

fit = staqr.fit(
    "rentsqm ~ bath + kitchen + cheating + s(area) + s(yearc) + mrf(district)",
    pd.read_csv(arguments.rents),
    tau=[0.05, 0.2, 0.5, 0.8, 0.95],
    maps={"district": arguments.map},
    seed=1,
)
print(fit)

fit.plot().savefig(arguments.folder / "munich.png", dpi=110)
significance = fit.plot_significance("mrf(district)", tau=[0.05, 0.5, 0.95])
significance.savefig(arguments.folder / "munich_significance.png", dpi=110)
print(f"\nThe plots are in {arguments.folder}/")
