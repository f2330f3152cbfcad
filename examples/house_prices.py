"""A house price index for Lucas County, Ohio: the cheap, typical and dear end of the market.

Usage: python examples/house_prices.py [FOLDER FOR THE PLOTS]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import staqr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

sales, cells = staqr.datasets.lucas_county()
sales = sales[sales.sale_year > sales.year_built]  # the others were often sold as empty lots
fit = staqr.fit(
    "log(price) ~ C(sale_year) + baths + s(living_area) + s(year_built) + mrf(cell)",
    sales,
    tau=[0.1, 0.5, 0.9],
    maps={"cell": cells},
    seed=1,
)
print(fit)

years = pd.Index(range(1993, 1999), name="sold in")
house = {"baths": 1, "living_area": 1300, "year_built": 1950, "cell": sales.cell.mode()[0]}
prices = fit.predict(pd.DataFrame({**house, "sale_year": years}, index=years), back_transform=True)
print("\nDollars for a house of 1,300 square feet from 1950, in the cell with the most sales")
print(prices.round(-2).astype(int))
print("\nPrice index, 1993 = 100")
print((100 * prices / prices.iloc[0]).round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
fit.plot_quantiles("year_built", at={"sale_year": 1998}, ax=left)
fit.plot_quantiles("cell", at={"sale_year": 1998}, tau=0.5, ax=right)
figure.savefig(folder / "house_prices.png", dpi=110)
fit.plot().savefig(folder / "house_prices_effects.png", dpi=110)
fit.plot_significance("mrf(cell)").savefig(folder / "house_prices_significance.png", dpi=110)
fit.plot_trace(["baths", "mrf(cell).variance"]).savefig(folder / "house_prices_traces.png", dpi=110)
print(f"\nThe plots are in {folder}/")
