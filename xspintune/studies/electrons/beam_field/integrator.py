"""The formula's integrals over the whole beam, on grids of tori that grow until they suffice."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ....errors import SpinError
from ....field.options import Options
from ....numerics.status import report
from ...gaussian_average import BeamAverage, GaussLaguerre, TorusValue, beam_average
from ..turn_model.tracked_model import TurnModel, damping_of
from .basis import BeamBasis, plane
from .bucket import bucket_reach
from .diffusion import SpinFrame
from .field import BeamField, beam_on
from .integrals import Integrals
from .near_resonances import in_the_tail
from .tori import BeyondTheToriError

# What the grid does not resolve is estimated, and that has been good to this share of itself.
_ERROR_OF_UNRESOLVED = 0.5
_SHARE_OF_THE_FIELD = 0.03  # of rtol, for the relative error of its gradient
_FLAT = 0.1  # a betatron amplitude below this share of the other starts with fewer tori
_MOST_SIDEBANDS = 60
_SPARE_SIDEBANDS = 4  # more than there are synchrotron tori
_MOST_SAMPLES, _BYTES_A_SAMPLE = 250_000, 3000  # a solve then takes some seconds
_CORE = 2.0  # in emittances: without tori so far out, there is no result
_TO_THE_END = 1.3  # the ratio of the bucket's area to that which has tori
_RETREAT = 0.85  # of the action of a torus that does not exist


class Accuracy(NamedTuple):
    rtol: float
    max_order: int
    options: Options


class BeamIntegrator:
    """The integrand of the average. Each batch of tori is solved as one field.

    Attributes
    ----------
    model : with the emittances that were used.
    first, last : the fields on the coarsest grid, and on the finest one in jzeta.
    beyond_reach : the diffusion that resonances may add where there are no more tori.
    swing : the rms phase in radians by which synchrotron motion makes sidebands.
    failure : why the tori end inside the beam, if they do.
    """

    first: BeamField
    last: BeamField
    beyond_reach: float

    def __init__(self, model: TurnModel, frame: SpinFrame, accuracy: Accuracy) -> None:
        self.model, self._linear_model, self._frame, self._accuracy = model, model, frame, accuracy
        self.swing, self.failure = _swing(model, frame.n0), ""
        self._reach = np.array([np.inf, np.inf, bucket_reach(model)])
        if self._reach[2] < np.inf:
            self.failure = (
                f"The RF bucket has tori only up to jzeta = {self._reach[2]:.3g} emittances. "
                "Raise the voltage."
            )

    def average(self) -> BeamAverage:
        """Its values are the `Integrals`, and then a doubt about the diffusion for each mode.

        That is what its grid does not resolve or does not reach, and a finer one would.
        """
        (rtol, max_order, options), excited = self._accuracy, self.model.constants.emittances > 0
        most_samples = min(_MOST_SAMPLES, options.max_memory / _BYTES_A_SAMPLE)

        def affordable(orders: np.ndarray) -> bool:
            return bool(np.prod(orders * (2 * self._highest(orders) + 1)) <= most_samples)

        while self._reach.min() > _CORE:
            self._is_first = True
            limits = self._first_orders(), self._reach.tolist(), affordable
            self._rule = GaussLaguerre(rtol, max_order, _relative_error, *limits)
            try:
                return beam_average(self, 1.0 * excited, self._rule)
            except BeyondTheToriError as error:
                self._reach[np.argmax(error.actions)] = _RETREAT * error.actions.max()
                self.failure = str(error)
        raise SpinError(f"The beam's core lies on no torus. {self.failure}")

    def __call__(self, actions: np.ndarray, weights: np.ndarray) -> Iterator[TorusValue]:
        # A mode without emittance has one torus, which the model puts at a tiny amplitude.
        orders = np.array([len(set(each)) for each in actions.T])
        report(f"solving the field on {len(actions)} tori")
        cuts = self._rule.cuts(orders.tolist())
        shapes = zip(orders, cuts, self._highest(orders), strict=True)
        basis = BeamBasis([plane(*shape) for shape in shapes])
        if self._is_first:
            self.model = self.with_all_excitation(self._linear_model, basis)
        self.last = self.field(self.model, basis, self._frame)
        if self._is_first:
            self.first, self._is_first = self.last, False
        of_tail, is_at_end = (
            in_the_tail(self.last, cuts, _TO_THE_END * self._reach),
            cuts == self._reach,
        )
        self.beyond_reach = float(of_tail[is_at_end].sum())
        doubts = _ERROR_OF_UNRESOLVED * self.last.unresolved + of_tail * ~is_at_end
        return (TorusValue(np.append(row, doubts)) for row in self.last.on_tori)

    @property
    def holds_the_swing(self) -> bool:
        """If not, grids can agree on a value that is far too small."""
        degree = 2 * len(self.last.beam.basis.planes[2].actions) - 1
        return degree >= self.swing**2 + 2 * self.swing  # the mean and two sigmas of a Poisson law

    def field(self, model: TurnModel, basis: BeamBasis, frame: SpinFrame) -> BeamField:
        beam = beam_on(model, basis, frame)
        return BeamField(beam, frame, _SHARE_OF_THE_FIELD * self._accuracy.rtol)

    def with_all_excitation(self, model: TurnModel, basis: BeamBasis) -> TurnModel:
        """Away from the closed orbit, photons excite the betatron modes in further ways.

        That counts most for a small vertical emittance, near a synchro-betatron resonance.
        """
        constants = model.constants
        natural = constants.has_natural_size & (np.arange(3) < 2)
        if not natural.any():
            return model
        shares = beam_on(model, basis, self._frame).diffusion.photon_shares
        growth = np.where(natural, shares * damping_of(constants) / constants.damping, 1)
        sizes = {"sizes": growth * constants.sizes, "emittances": growth * constants.emittances}
        return model._replace(constants=constants._replace(**sizes))

    def _highest(self, orders: np.ndarray) -> np.ndarray:
        """Each mode's highest harmonic. Betatron resonances weaken quickly with their order."""
        sidebands = orders[2] + _SPARE_SIDEBANDS + int(self.swing**2 / 2)
        return np.append(orders[:2], min(2 * orders[2] - 1, sidebands))

    def _first_orders(self) -> list[int]:
        """They hold each sideband that could matter if it lay on its resonance."""
        constants, numbers = self.model.constants, np.arange(1, _MOST_SIDEBANDS)
        sizes = np.sqrt(constants.emittances[:2]) * constants.scales[:2]
        peaks = special.ive(numbers, self.swing**2) / (numbers * damping_of(constants)[2] ** 2)
        sidebands = np.count_nonzero(peaks > _SHARE_OF_THE_FIELD * self._accuracy.rtol) + 1
        return [*np.where(sizes < _FLAT * sizes.max(), 1, 2), max(int(sidebands) // 2 + 1, 3)]


def _relative_error(mean: np.ndarray, change: np.ndarray, mode: int) -> float:
    integrals = Integrals(*mean[:4])
    guessed = integrals.errors(0, (mean + change)[4 + mode])
    return integrals.relative(np.maximum(integrals.errors_from(change[:4]), guessed))


def _swing(model: TurnModel, n0: np.ndarray) -> float:
    """How far one sigma of synchrotron motion swings the phase of spins against the betatron's."""
    constants = model.constants
    if not constants.emittances[2]:
        return 0.0
    starts = np.outer([1, 0, 1, 0, 0, 0], [0.1, 0, 0.1, 0]) + np.outer(np.eye(6)[5], [1, 1, -1, -1])
    ends = model.polynomials[0].at(model.maps[:, :4], starts)
    above, below = np.diff((ends[0::2] - 1j * ends[1::2]).reshape(2, 2, 2))[..., 0].T
    chromatic = np.abs(np.angle(above * below.conj())).max() / 2
    slip = np.linalg.norm(n0 @ constants.turn[6:, 4:]) + chromatic
    return float(
        slip * np.sqrt(constants.emittances[2]) / abs(2 * np.sin(np.pi * constants.tunes[2]))
    )
