"""The tuned constants of the choice of method, and those of the packages that it calls."""

from dataclasses import dataclass, field

from staqr.calibration.constants import Constants as Calibration
from staqr.checks.constants import Constants as Checks
from staqr.propagation.constants import Constants as Propagation
from staqr.sampler.constants import Constants as Sampler


@dataclass(frozen=True)
class Constants:
    """All that `staqr.inference.pipeline.infer` is tuned by. A test can pass in others."""

    # What decides the method and the moves; each has a test that fails without it
    pinned_share: float = 0.05  # of the rows, held by an atom: then the quantile is in it
    fewest_beyond: float = 0.8  # of a group's rows; with fewer, its interval is over 7% too narrow
    rows_per_candidate: float = 10.0  # in the tail; with fewer, inclusion is off by 0.05 or more

    # The knots of a curve
    saturated: float = 0.8  # share of three coefficients in a row that the data may decide
    rows_per_knot: int = 4  # at least, for knots that are added
    rough_freedom: float = 15.0  # from which a curve is kept as rough as least squares found it
    rows_per_freedom: int = 15  # under which added detail may as well be dependent noise

    # Dependent rows
    first_design_effect: float = 4.0  # at least, from which it is sought
    effect_rounds: int = 6  # the most in which it and the curves follow each other
    freedom_price: float = 4.0  # twice Akaike's, since the knots were chosen to follow these rows
    effect_settled: float = 1.25  # factor within which it has come to rest, or does not matter

    # Groups whose effects all quantiles share
    many_groups: int = 10  # with fewer, any bias is small beside the standard errors
    small_group: int = 50  # rows, under which a group's own tail is hardly seen

    # Draws
    independent_draws: int = 1000  # which place the ends of a 95% interval to a tenth of an sd
    many_quantiles: int = 200  # from which a fit says what they will cost

    # The sampler on the sites, and its short chains that give normal stand-ins for other priors
    most_condensed: int = 1000  # coefficients, beyond which their dense algebra is the slower
    site_warmups: tuple[int, int] = (120, 40)  # sweeps with a site for each row, and if condensed
    pilot_warmup: int = 30  # sweeps
    pilot_draws: int = 70  # which give a prior variance to about a fifth
    matching_rounds: int = 5  # of half a step each, for a prior that is not normal at all
    pilot_rounds: int = 4  # the most in which the sites and the stand-ins follow each other
    pilot_settled: float = 0.4  # sd by which new stand-ins move the fit; the sites hold that far

    propagation: Propagation = field(default_factory=Propagation)
    calibration: Calibration = field(default_factory=Calibration)
    checks: Checks = field(default_factory=Checks)
    sampler: Sampler = field(default_factory=Sampler)
