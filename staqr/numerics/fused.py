"""One term's Gaussian draw as two kernels, called before and after its variances are moved.

These only call other kernels. On a block of a few dozen coefficients, going back to Python between
those would take longer than they do.
"""

from staqr.numerics import gaussian
from staqr.numerics.design import cross_products, subtract_product
from staqr.numerics.jit import Array, kernel
from staqr.numerics.simplicial import backward

Four = tuple[Array, Array, Array, Array]


@kernel
def condition(
    stream: Array,
    design: Four,
    rows: Four,
    block: Four,
    coefficients: Array,
    system: tuple[Array, Array, Array, Array, Array, Array, Array],
    factor: tuple[Array, Array, Array, Array, Array, Array],
    whitened: Array,
) -> float:
    """Form and factorise the conditional under a prior mean of zero; return its log evidence."""
    values, columns, starts, index = design
    weights, residual, shift, sums = rows
    positions, places, anchors, least = block
    gram, score_and_constraints, entries, precision, deviation, factored, vectors = system
    score = score_and_constraints[0]
    for p in range(gram.size):
        gram[p] = 0.0
    for j in range(score.size):
        score[j], deviation[j] = 0.0, coefficients[places[j]]
    cross_products(
        values, columns, starts, index, weights, residual, shift, sums, positions, gram, score
    )
    gaussian.ground(stream, anchors, least, gram, score)
    evidence = gaussian.evaluate(
        gram, score_and_constraints, entries, precision, deviation, factored, vectors, *factor
    )
    gaussian.whiten(stream, vectors, whitened)
    return evidence


@kernel
def draw(
    stream: Array,
    design: Four,
    rows: Four,
    places: Array,
    coefficients: Array,
    factor: Four,
    whitened: Array,
    correlation: float,
    step: Array,
) -> None:
    """Draw the step, and apply it to the coefficients and the residuals."""
    values, columns, starts, index = design
    factor_starts, factor_rows, factored, vectors = factor
    gaussian.relax(stream, whitened, vectors, correlation, step)
    backward(factor_starts, factor_rows, factored, step)
    for j in range(step.size):
        coefficients[places[j]] += step[j]
    subtract_product(values, columns, starts, index, step, rows[3], rows[1])
