"""Which features of a Boston tract matter at the cheap, typical and dear end of its homes?

Usage: python examples/selection.py [FOLDER FOR THE PLOTS]
"""

import sys
from pathlib import Path

import staqr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

tracts, _ = staqr.datasets.boston()
fit = staqr.fit("CMEDV ~ ssvs(. - tract - TOWN - B)", tracts, tau=[0.1, 0.5, 0.9], seed=1)

print(fit.inclusion().round(2))
for tau in fit.tau:
    print(f"\nMedian probability model at {tau}:", ", ".join(fit.median_model(tau)))
print(fit.top_models(0.5, count=3).to_string())

fit.plot_inclusion().figure.savefig(folder / "selection_inclusion.png", dpi=110)
fit.plot_models(0.5).figure.savefig(folder / "selection_models.png", dpi=110)
fit.plot_coefficients(["RM", "LSTAT", "CRIM"]).savefig(folder / "selection_effects.png", dpi=110)
