"""The polarization of a ring as it stands, on models of rising level."""

from collections.abc import Iterator
from dataclasses import replace

from ...errors import ParticleLostError, SpinError
from ...numerics import effort
from ...numerics.threads import single_threaded_blas
from .beam_field.integrator import Accuracy
from .equilibrium import Equilibrium, over_beam, without_size
from .turn_model.linear_theory import constants_of
from .turn_model.tracked_model import LEVELS, RadiatingRing

_SHRINKINGS = (1, 1 / 2, 1 / 4, 1 / 8)  # of the probes' amplitudes, until none is lost


@single_threaded_blas()
def solved(
    radiating: RadiatingRing, accuracy: Accuracy, first_level: int = LEVELS[0]
) -> Equilibrium:
    """If the line loses the models' probes, they are taken further inside."""
    if not radiating.emittances.any():
        return without_size(constants_of(radiating), accuracy)
    frame, loss = radiating.frame, ""
    for shrinking in _SHRINKINGS:
        radiating.frame = frame._replace(scales=shrinking * frame.scales)
        try:
            with effort.limited(radiating.limit):
                *_, found = effort.while_affordable(
                    _on_each_level(radiating, accuracy, first_level)
                )
        except ParticleLostError as error:
            loss = str(error).partition(" Lower the actions")[0]
            continue
        if not loss:
            return found
        reason = f"The line loses a part of the beam, which the result counts as kept. {loss}"
        return found._replace(result=replace(found.result, converged=False, reason=reason))
    raise SpinError(f"The beam's core lies on no torus. {loss} Check its size and the apertures.")


def _on_each_level(
    radiating: RadiatingRing, accuracy: Accuracy, first_level: int
) -> Iterator[Equilibrium]:
    constants = constants_of(radiating)
    for level in range(first_level, LEVELS.stop):
        yield (found := over_beam(*radiating.models(constants, level), accuracy))
        if not found.wants_finer:
            return
