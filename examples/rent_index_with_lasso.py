"""A price index in the style of Waldmann et al. (2013): a lasso of features, curves and a map.

Usage: python examples/rent_index_with_lasso.py [FOLDER FOR THE PLOTS]
"""

import sys
from pathlib import Path

import staqr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

sales, cells = staqr.datasets.lucas_county(spacing=2000)
sales = sales.query("sale_year == 1998 and year_built < 1998")
for name, most in {"rooms": 10, "beds": 5, "baths": 3, "halfbaths": 2}.items():
    sales = sales.assign(**{name: sales[name].clip(upper=most)})  # so that no count is very rare
features = "wall + garage + stories + C(rooms) + C(beds) + C(baths) + C(halfbaths)"
fit = staqr.fit(
    f"log(price / living_area) ~ lasso({features}) + s(living_area) + s(year_built) + mrf(cell)",
    sales,
    tau=[0.05, 0.5, 0.95],
    maps={"cell": cells},
    seed=1,
)
print(fit)

selected = fit.selected().drop("Intercept")
print("\nThe features whose interval leaves out zero at some level")
print(selected[selected.any(axis=1)])

fit.plot_selected().figure.savefig(folder / "lasso_features.png", dpi=110)
fit.plot_effect("mrf(cell)").savefig(folder / "lasso_map.png", dpi=110)
fit.plot_effect("s(year_built)").figure.savefig(folder / "lasso_year_built.png", dpi=110)
