"""Models of the turn along a parameter of the line, as Chebyshev series through a few nodes."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ...errors import SpinError
from ...numerics import rotations
from .beam_field.integrator import Accuracy
from .equilibrium import Equilibrium, linear_integrals, over_beam, without_size
from .turn_model.tracked_model import Constants, TurnModel

# The constants on the closed orbit, and the fine and the rough model if the beam has a size.
Node = tuple[Constants, tuple[TurnModel, ...]]

WIDEST_G_GAMMA = 1.1  # of a range; the nodes for each unit are about the fewest there
_NODES_FOR_A_VARIABLE = 8
_LAST_TERM = 1e-2  # of rtol, which leaves room for the cancellations of a spin-matched ring
_SHARE_OF_INTERPOLATION = 0.2  # of rtol
_LEAST_SIZE = 1e-6  # of the betatron emittances: a smaller one need not be right in itself
_NO_EMITTANCE = 1e-12  # in the model's variables: what interpolation leaves of none


def node_count(g_gamma_span: float, rtol: float, is_only_energy: bool) -> int:
    """The moments oscillate at most once for each unit of G·γ. The count is even, since the centre
    of a range is often a special setting."""
    counts = np.arange(4, 30, 2)
    too_few = 2 * np.abs(special.jv(counts - 2, np.pi * g_gamma_span)) > _LAST_TERM * rtol
    count = int(counts[0] + 2 * np.count_nonzero(too_few))
    return count if is_only_energy else max(count, _NODES_FOR_A_VARIABLE)


def node_places(first: float, last: float, count: int) -> np.ndarray:
    return (first + last + (last - first) * chebyshev.chebpts1(count)) / 2


def are_alike(nodes: Sequence[Node]) -> bool:
    """Whether all have the same polynomials, and all or none have synchrotron motion."""
    kinds = {(not each.tunes[2], *(m.maps.shape for m in models)) for each, models in nodes}
    return len(kinds) == 1


class ModelsAlongParameter:
    """Through the `nodes` at `node_places`. Rough models lack the last two terms of the series too,
    so that a point's error counts that of the interpolation."""

    def __init__(self, first: float, last: float, nodes: Sequence[Node]) -> None:
        self.first, self.last = first, last
        constants = Constants._make(map(np.array, zip(*(each for each, _ in nodes), strict=True)))
        # Tracking leaves the sign of a quaternion open, and the whole number of a tune.
        signs = rotations.continuing_signs(constants.rotation.T)
        self._constants = constants._replace(
            rotation=constants.rotation * signs[:, None],
            tunes=np.unwrap(constants.tunes, period=1, axis=0),
        )
        self._models = []
        for models in zip(*(models for _, models in nodes), strict=True):
            maps = np.array([model.maps for model in models])
            maps[..., 6:] *= signs[:, None, None]
            self._models.append((models[0].level, maps, np.array([m.moments for m in models])))
        places = chebyshev.chebpts1(len(nodes))
        self._to_series = np.linalg.inv(chebyshev.chebvander(places, len(nodes) - 1))

    def solved(self, value: float, accuracy: Accuracy) -> Equilibrium:
        weights = self._weights(value)
        constants, rough = map(self._constants_with, weights)
        if not self._models:
            return without_size(constants, accuracy, rough)
        fine, coarse = (
            TurnModel(level, own, *(np.tensordot(shares, each, axes=1) for each in arrays))
            for (level, *arrays), own, shares in zip(
                self._models, (constants, rough), weights, strict=True
            )
        )
        return over_beam(fine, coarse, accuracy)

    def misses(self, value: float, accuracy: Accuracy, true: Constants | None = None) -> bool:
        """Whether the linear theory or the beam's sizes are off, which is quick to tell.

        They are compared with the `true` ones, or else with a shorter series.
        """
        own, rough = map(self._constants_with, self._weights(value))
        other = true or rough
        try:
            one, two = (linear_integrals(each, accuracy.options) for each in (own, other))
        except SpinError:
            return True
        scales = other.sizes + _LEAST_SIZE * other.sizes[:2].sum() + 1e-300
        errors = [one.relative(one.errors_to(two)), *np.abs(own.sizes - other.sizes) / scales]
        return not np.max(errors) <= _SHARE_OF_INTERPOLATION * accuracy.rtol

    def _weights(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        place = (2 * value - self.first - self.last) / (self.last - self.first)
        terms = chebyshev.chebvander(place, len(self._to_series) - 1)[0]
        return terms @ self._to_series, terms[:-2] @ self._to_series[:-2]

    def _constants_with(self, weights: np.ndarray) -> Constants:
        found = Constants._make(np.tensordot(weights, each, axes=1) for each in self._constants)
        has_size = found.emittances > _NO_EMITTANCE
        return found._replace(
            sizes=np.where(has_size, found.sizes, 0),
            emittances=np.where(has_size, found.emittances, 0),
            excitation=np.abs(found.excitation),
            tunes=np.append(found.tunes[:2] % 1, found.tunes[2]),
            bend_errors=self._constants.bend_errors.max(axis=0),  # these are not smooth
        )
