"""All that a calibrated fit may have to warn of."""

from bisect import insort

from staqr.calibration.scale import Calibrated
from staqr.calibration.ties import Ties
from staqr.checks.shares import Shares
from staqr.checks.tails import Tails
from staqr.errors import listing
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts

_FAR_OFF = 1.0  # standard deviations from rest, at which even chains get a wrong sandwich


class Cautions:
    """Collects them quantile by quantile, in any order."""

    def __init__(self, model: Model, rows: Partitioned, ties: Ties) -> None:
        self._ties, self._shares, self._tails = ties, Shares(model, rows, ties), Tails(model, rows)
        self._rounded: list[float] = []
        self._unsettled: list[float] = []

    def add(
        self, found: Calibrated, left_out: Parts[Array], pinned: Parts[Array], in_atom: bool
    ) -> None:
        """Look at one quantile. In an atom the sites need not rest, since it holds the fit."""
        shares = self._shares.ask(found, left_out)
        rounded = self._ties.rows.later(lambda own, at: own.rounding[at].sum(), pinned)
        self._tails.add(found)
        self._shares.add(found.tau, shares())
        if self._ties.any and rounded():
            insort(self._rounded, found.tau)
        if found.sites.distance > _FAR_OFF and not in_atom:
            insort(self._unsettled, found.tau)

    def texts(self) -> list[str]:
        """Word what was found."""
        found = [*self._tails.cautions(), *self._shares.cautions()]
        if self._rounded:
            found.append(
                f"At tau = {listing(self._rounded)} the fit sits on tied responses, whose rounding "
                "is coarse beside its uncertainty. The estimate moves in steps, which intervals "
                "allow for only in part. To estimate the unrounded variable, add uniform noise."
            )
        if self._unsettled:
            found.append(
                f"At tau = {listing(self._unsettled)} the calibration did not settle, so the "
                "intervals may be far off. Check the fit with staqr.cross_validate."
            )
        return found
