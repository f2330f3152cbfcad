"""The tuned constants of expectation propagation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """They travel with the `JointModel`, so a test can pass in others."""

    # The start
    start_rounds: int = 3  # for the variances and the noise to find their order of magnitude
    curve_rounds: int = 12  # the most for curves, whose knots depend on where their variances end
    start_move: float = 2.0  # of a curve's log variance in a round; normal sites hold at any
    start_tolerance: float = 0.05  # as the sites' tolerance
    huber: float = 2.0  # standard deviations of the noise, beyond which a row counts less for them
    rough_start: float = 20.0  # factor on a curve's first variances that lets it follow most things
    rougher_start: float = 1000.0  # and even a cycle of three knots
    smoothing_step: float = 1.5  # of the log variances, on the way down from there
    finest: float = 1e-6  # least sd of a fit, in units; less would round any prior away

    # The sites
    tolerance: float = 0.02  # the fitted values' distance from rest, in standard deviations
    most_iterations: int = 80  # a fit that needs more goes to MCMC, or warns
    damping: tuple[float, float] = (0.1, 0.8)  # least and greatest share of a site's update
    damping_factors: tuple[float, float] = (0.6, 1.15)  # after a move that swings back, or goes on
    floors: tuple[float, float] = (0.3, 1e-3)  # first and last, of a site's expected precision
    most_widening: float = 1e4  # of a cavity over the posterior, within double precision
    long_step: float = 3.0  # standard deviations of a fitted value, from which it may overshoot

    # The mode of the variances
    longest_move: float = 1.0  # of a log variance in one step
    stale_distance: float = 1.01  # that outdates the curvature; at exactly 1, rounding would decide
    stale_steps: tuple[int, int] = (3, 6)  # until the first it may go twice that; the last ends it
    free_swings: int = 4  # of a variance, after which its steps stay shorter
    slack: float = 5.0  # fitted values follow a variance by under a fifth, in standard deviations

    # The profiles of the variances
    pinned_down: float = 0.15  # standard deviation under which a log variance is as good as normal
    depth: float = 4.0  # fall of the log density at which one ends; a normal has 0.2% beyond
    cliff: float = 4.0  # fall in one step that is too coarse
    most_steps: int = 10  # on each side
    step: float = 1.4  # in standard deviations, so that a normal takes two or three
    longest_step: float = 2.5  # of a log variance
    coupled: float = 0.25  # correlation from which a variance is brought back to the crest
    points_per_step: int = 10  # at which the density is interpolated
    cells: int = 32  # settings of the variances at which the draws factorise the posterior

    # Whether the sites hold along a profile
    many_tail_rows: float = 5  # for each coefficient, from which they mostly hold at any variance
    near: float = 1.0  # move of a log variance within which no row's fit gets far from its site
    tolerated: float = 0.25  # share of its fall that a profile may miss: an eighth of its spread
    agreed: float = 0.2  # gap between two log evidences
    nearby_entries: int = 1_000_000  # rows times a part's size, up to which it moves by itself
    most_refreshes: int = 4  # of the sites at one point
    remote: float = 1e6  # spreads at which a residual is cut off, lest it swamp the sums
