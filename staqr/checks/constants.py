"""The thresholds of the warnings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Each of the first group has a test that fails without it."""

    # What is warned of
    fewest_tail_rows: int = 5  # expected beyond the quantile in all
    empty_tail: float = 0.05  # chance of no row beyond it, from which no 95% interval is closed
    alone: float = 0.75  # leverage from which a fit rests on one row
    hardly: float = 0.1  # rows in a fit's tail, under which it does too
    fewest_in_group: float = 0.25  # rows beyond the quantile, under which bands cover under 0.9
    false_alarm: float = 0.001  # chance that a right model misses its share at one quantile
    share_gap: float = 0.4  # that matters, in log odds: 0.07 for 0.05, or 0.6 for 0.5
    false_runs: float = 0.005  # chance that independent rows show runs, in a whole fit
    run_excess: float = 1.25  # factor on the variance between neighbouring cells that matters
    heavy_shape: float = 0.25  # of a Pareto tail, from which it has no fourth moment
    heavy_rows: float = 20  # beyond the quantile in such a tail, under which intervals cover < 0.9

    # Dependent rows, groups and lifetimes
    fewest_clusters: float = 19.5  # under which a sandwich is too noisy, whatever the correction
    fewest_cosines: int = 8  # the same for a series, whose units are of equal size
    groups_per_tail_row: float = 36.0  # from which a bias can reach a standard error
    least_followed: float = 0.05  # chance of still being followed at the quantile
    few_unfollowed: float = 0.02  # share of the rows that may have less, at the edge of the data

    # Chains on the sites
    far_move: float = 6.0  # of a row's fit, in the standard deviations that its site was made for
    overrated: float = 5.0  # log likelihood that a site credits there, and the row itself does not
    tried_draws: int = 250  # which meet a stray that takes a hundredth of them

    # What is looked at
    run_rows: int = 3  # at least, in the finest cells of the test for runs
    most_cells: int = 4096  # of those, which is finer than any curve
    unsettled: float = 1.0  # distance from rest of the fit (in sd) or of the log scale
    exact_fit: float = 1e-4  # units within which a fit passes through data without noise
    tied_fit: float = 1e-2  # and through an atom
    bins: int = 6  # along a numeric column
    most_labels: int = 30  # of a column that gets a bin for each
    share_rows: int = 50_000  # show every gap that matters
    usual_rows: int = 1000  # show which value most rows have
    tail_share: float = 0.2  # of the rows, which show a tail's shape without much of the centre's
