import numpy as np
import pytest

from tests.support import lattice, make_problem, toy


def blocks(formula, data, **options):
    problem = make_problem(formula, data, **options)
    return [
        [problem.terms[m.term].name for m in block.members]
        for block in problem.blocks
        if block.draws
    ]


def test_unrelated_terms_are_drawn_apart():
    names = blocks("y ~ x + s(z) + mrf(region)", toy(), maps={"region": lattice(4)})
    assert names == [["linear"], ["s(z)"], ["mrf(region)"]]


def test_splines_of_nearly_the_same_covariate_are_drawn_together():
    data = toy().eval("x = z + 0.1 * x")
    assert blocks("y ~ s(x) + s(z)", data) == [["linear"], ["s(x)", "s(z)"]]


@pytest.mark.parametrize("side", [4, 12])
def test_a_regional_covariate_is_drawn_with_the_field(side):
    data = toy(2000).assign(region=np.arange(2000) % side**2).eval("x = region ** 0.5")
    names = blocks("y ~ x + s(z) + mrf(region)", data, maps={"region": lattice(side)})
    assert names == [["linear", "mrf(region)"], ["s(z)"]]
