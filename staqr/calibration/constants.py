"""The tuned constants of the calibration. `docs/calibration.md` explains those that shape a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Each of the first group has a test that fails without it."""

    # What is estimated
    inward_rows: float = 0.15  # on each side for each effective parameter, against an outward bias
    hidden_rows: float = 0.001  # joint weight of the rows whose quantile is censored; they pull
    atom_width: float = 0.01  # in units; an atom has no density, and would take the scale to zero
    bread_rows: float = 1.0  # in a fit's tail, at which its density and the pooled one count alike
    meat_rows: float = 5.0  # the same for its squared scores
    unusual: float = 1.0  # times the residuals' median size, beyond which a row is unlike the rest
    influential: float = 5.0  # times the mean leverage, from which a large score counts in full
    too_wide: float = 2.5  # standard errors of smoothing, from which its bias matters
    wide_enough: float = 1.5  # and at which that is down to a fraction of the error
    narrowing: float = 1.5  # in one step; a kernel that narrows faster loses touch with its rows
    near_minimiser: float = 0.25  # standard errors that a linear fit may be from the exact one
    plenty: float = 3.0  # rows in the tail for each coefficient; with fewer the mean is better
    enough: float = 0.5  # the same for one row's fit
    atom_share: float = 0.1  # of the rows on one value, whose kink then shapes the posterior
    touching: float = 3.0  # standard deviations within which a fitted value may equal the response
    sharper: float = 4.0  # times the expected precision, which a density would not give

    # When iterations stop, and how much they look at
    scale_rounds: tuple[int, int] = (2, 8)  # the fewest and the most
    scale_settled: float = 0.05  # change of the log scale
    fastest: float = 4.0  # factor on the scale in one round, which the sites can follow
    fewest_rows: int = 10  # that can give a density, or show an atom
    density_rows: int = 100_000  # give it to a few per cent, so more do not narrow the bandwidth
    edge_share: float = 0.02  # of the rows on the extreme response, which shows that none is beyond
    common: float = 1e-3  # share of the rows from which a value is told from others in its bin
    kernel_rounds: int = 4  # the most in which the kernels follow the fit's variance
    kernel_settled: float = 1.6  # factor between the two, for all but one row in twenty
    most_narrowings: int = 16  # which allow spreads some 600 times apart
    few_too_wide: float = 0.02  # share of the rows that is not worth narrowing
    score_rows: int = 20_000  # give the quantiles' correlation to 0.01
    sign_reach: float = 6.0  # posterior standard deviations, within which a residual may flip
    largest_programme: int = 100_000  # entries of one that takes a small part of the fit's time

    # The correction of the draws
    seldom: float = 0.01  # share of draws that may leave a coefficient out before it is held
    enough_draws: int = 100  # to estimate a whitened coordinate's spread
    prior_shares: int = 16  # steps in which the prior's share of a coordinate is told apart
    probes: int = 64  # random vectors that measure how alike the quantiles' breads are
    least_alike: float = 0.9  # quantiles whose breads differ by more differ in truth
