import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from staqr import StaqrError
from tests.support import lattice, quick, squares, toy


@pytest.fixture(scope="module")
def fit():
    data = toy(400).eval("y = y + 0.3 * region")
    shuffled = squares(4).sample(frac=1, random_state=0)
    return quick("y ~ x + s(z) + mrf(region)", data, maps={"region": shuffled}, tau=[0.1, 0.5, 0.9])


def test_curves_show_the_effect_of_every_level(fit):
    _, ax = plt.subplots()
    assert fit.plot_effect("s(z)", ax=ax) is ax
    for line, (_, part) in zip(ax.lines, fit.effect("s(z)").groupby("tau"), strict=False):
        np.testing.assert_array_equal(line.get_xydata(), part[["z", "mean"]])
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("z", "s(z)", 4)
    assert fit.plot_effect("s(z)", tau=0.9).lines[0].get_color() == ax.lines[2].get_color()


@pytest.mark.parametrize("method", ["plot_effect", "plot_significance"])
def test_maps_put_each_value_on_its_polygon(fit, method):
    (cells,) = getattr(fit, method)("mrf(region)", tau=0.5).collections
    corners = [tuple(path.vertices.min(axis=0)) for path in cells.get_paths()]
    colours = dict(zip(corners, cells.get_facecolors(), strict=True))
    assert colours[0, 0][2] > colours[0, 0][0]  # the lowest region is blue
    assert colours[3, 3][0] > colours[3, 3][2]  # and the highest red


def test_the_overview_and_the_traces_have_a_panel_for_everything(fit):
    overview = fit.plot()
    assert isinstance(overview, Figure)
    assert len(overview.axes) == 1 + 1 + 3 + 1  # x, the curve, three maps and their colour bar
    assert len(fit.plot_trace().axes) == 5 * 3
    assert len(fit.plot_trace("scale", tau=0.5).lines) == 2


def test_a_dollar_in_a_name_stays_a_dollar():
    data = toy().rename(columns={"z": r"$\in$ $\broken{$", "x": "$x$"})
    figure = quick(r"y ~ `$x$` + s(`$\in$ $\broken{$`)", data).plot()
    figure.canvas.draw()
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$x\$"


def test_what_cannot_be_drawn_is_explained(fit):
    with pytest.raises(StaqrError, match="was not fitted"):
        fit.plot_effect("s(z)", tau=0.3)
    with pytest.raises(StaqrError, match="3 panel"):
        fit.plot_effect("mrf(region)", ax=plt.subplots()[1])
    with pytest.raises(StaqrError, match="needs polygons"):
        quick("y ~ mrf(region)", toy(), maps={"region": lattice(4)}).plot_effect("mrf(region)")
