"""The sampler's tuned numbers. They decide how fast a chain mixes, never what it converges to."""

from dataclasses import dataclass

from staqr.model.constants import SMALL_TERM


@dataclass(frozen=True)
class Constants:
    """A record, not module constants, so that it travels with a problem to worker processes."""

    # The length of an automatic run
    first_draws: int = 1600  # over all chains: enough if one draw in four is effective
    steady_first_draws: int = 1000  # on sites, where about every second one is
    fewest_first_draws: int = 100  # of a chain; fewer give no usable R-hat
    most_sweeps: int = 50_000  # of a chain after warm-up, times the thinning: a run must end
    hopeless: tuple[float, float] = (10, 3)  # stop at a tenth of that if thrice it would not do
    most_bytes: float = 1e9  # of draws; beyond it a run thins instead of keeping more
    growth_range: tuple[float, float] = (1.25, 3.0)  # of a round; short runs exaggerate the need
    cost_of_keeping: float = 0.5  # a draw, in sweeps: it is stored, diagnosed and summarised
    stretch_seconds: float = 0.3  # repays the trip to a worker, and keeps the progress bar moving

    # The sweep
    rough_start: float = 20.0  # factor on a spline's first variances that lets it follow anything
    stride: int = 10  # sweeps between reviews, which clear rounding and are where chains pause
    rows_per_period: int = 10_000  # so many rows make guided moves wait one more sweep
    longest_guided_period: int = 3  # sweeps; the variances would then limit the mixing
    walk_period_power: float = -0.7  # of 4 tau (1 - tau): the latent weights slow down in a tail
    longest_walk_period: int = 4  # sweeps; the same for the walks in a tail

    # Blocks
    most_compact: int = SMALL_TERM  # columns of a sparse term that a dense border takes cheaply
    lapack_from: int = 40  # columns from which LAPACK factorises faster than the kernel
    confounded: float = 0.85  # R-squared between two terms from which separate draws mix badly
    faint_rate: float = 1e-3  # of the largest; a row below it does nothing to tell terms apart
    smoothest: int = 4  # directions of a penalised term that are free enough to be confounded
    probe_rows: int = 20_000  # enough to estimate that R-squared

    # Gibbs moves
    plain_sweeps: int = 20  # far from the posterior, overrelaxation only swings to the other side
    mild_overrelaxation: float = -0.6  # for a redrawn term, whose mean would otherwise alternate
    steady_overrelaxation: float = -0.2  # on sites, where more would only slow the draws' sizes
    # Sweeps between the walks beside guided moves, which leave the far tails; an adaptive curve's
    backup_periods: tuple[int, int] = (10, 3)
    steady_walk_period: int = 3  # on sites, for a large term that is drawn in another block
    cheap_operations: int = 5000  # multiplications under which skipped walks are made up for
    walk_acceptance: float = 0.65  # high, because a guided walk turns back at each refusal
    longest_walk_step: float = 3.0  # on the log scale; a flat posterior would tune it without end

    # Moves that expectation propagation guides
    guided_acceptance: float = 0.5  # trades the angle's size against refusals
    redraw_period: int = 5  # sweeps between a term's Gibbs draws, beside its guided ones
    first_angle: float = 0.6  # modest, since warm-up widens it where the sites are good
    least_angle: float = 0.3  # under which Gibbs does better
    leap_acceptance: float = 0.35  # about the best for a Metropolis step in a few dimensions
    leap_widening: float = 1.15  # of the proposal: the posterior's tails are heavier than normal
    leap_df: int = 6  # of a t proposal for an adaptive curve, whose prior has such tails
    longest_leap: float = 50.0  # of a log variance; one that is longer could overflow

    # Hamiltonian moves
    rows_per_coefficient: float = 10  # with fewer, the whole model's loss is too rough to follow
    rows_per_term_coefficient: float = 1000  # for one term, whose every step visits all rows
    hamiltonian_acceptance: float = 0.75  # within the usual range, 0.65 to 0.8
    duration: float = 2.2  # a third of a standard normal's period, a quarter of a wider one's
    first_step: float = 0.4  # between the two limits below
    shortest_step: float = 0.15  # a loss that needs shorter ones is too rough: Gibbs does better
    longest_step: float = 0.85  # leaves a trajectory three leapfrog steps
    patience: int = 20  # sweeps at the shortest step before Gibbs takes over
    settling_sweeps: int = 50  # of Gibbs, a multiple of the stride, until residuals show curvature
    overdispersion: float = 1.5  # of the starts, so that R-hat can tell the chains apart
    chunk_rows: int = 8192  # made dense at a time, which bounds the memory
    kernel_width: float = 0.6  # of a logistic with about the variance of a standard normal
    least_smoothing: float = 0.3  # typical residuals, over the fourth root of the rows' count
    smoothing_decay: float = 0.35  # after a full Newton step
    damped_smoothing_decay: float = 0.7  # slower, since the centre is still far off
    longest_newton_step: float = 1.5  # kernel widths, beyond which the curvature does not hold
    newton_decrement: float = 0.25  # squared posterior spreads, under which the centre is found
    most_newton_steps: int = 40  # a rough approximation costs only speed
    most_rows_with_spreads: int = 50_000  # beyond, the posterior is narrower than the smoothing


DEFAULTS = Constants()
