import numpy as np
import pytest
import shapely

import staqr
from tests.support import ROOT


@pytest.mark.slow
def test_every_lucas_county_sale_lies_in_its_cell():
    sales, cells = staqr.datasets.lucas_county()
    assert len(sales) == 25_357
    assert sales.price.median() == 65_500
    hexagons = cells.set_index("cell").geometry[sales.cell].to_numpy()
    assert shapely.distance(hexagons, shapely.points(sales[["x", "y"]])).max() < 1e-6
    neighbours = staqr.read_map(cells, "cell").neighbours
    assert {len(neighbours[cell]) for cell in sales.cell} == {6}


def test_every_boston_tract_has_a_polygon():
    table, tracts = staqr.datasets.boston()
    assert table.tract.tolist() == tracts.tract.tolist()
    assert (table.tract.nunique(), np.sum(table.CMEDV == 50)) == (506, 16)
    assert all(staqr.read_map(tracts, "tract").neighbours.values())


def test_the_data_stay_under_two_megabytes():
    assert 0 < sum(path.stat().st_size for path in (ROOT / "staqr/datasets").glob("*.gz")) < 2e6


def test_the_children_are_complete():
    children = staqr.datasets.nhanes_children()
    assert (children.dropna().shape, set(children.sex)) == ((2830, 4), {"boy", "girl"})
