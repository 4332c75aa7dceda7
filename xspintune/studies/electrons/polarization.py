"""`derbenev_kondratenko`: the equilibrium polarization of a radiating beam."""

from typing import Any

import xtrack as xt

from ... import _xtrack
from ...errors import SpinError, warn, warn_if_unconverged, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.options import Options
from ...numerics.arguments import require_count, require_fraction
from ...numerics.status import report, status_line
from ...tracking.turn import Turn
from ..long_runs.progress import shows_progress
from .beam_field.integrator import Accuracy
from .equilibrium import Equilibrium, RadiativePolarization
from .model_error import orbit_model_warning
from .rising_levels import solved
from .turn_model.tracked_model import RadiatingRing, checked_sizes

MAX_ORDER = 20
_LARGEST_ANOMALY = 0.01  # the formula is for g = 2


def derbenev_kondratenko(
    line: xt.Line,
    gemitt_x: float | None = None,
    gemitt_y: float | None = None,
    sigma_delta: float | None = None,
    *,
    rtol: float = 1e-2,
    max_order: int = MAX_ORDER,
    energy_loss: bool = True,
    with_progress: bool = True,
    **options: Any,
) -> RadiativePolarization:
    """The radiative polarization and its build-up time, averaged over a Gaussian beam.

    n and ∂n/∂δ are those at each particle's own amplitudes, so the result holds the synchrotron
    sidebands and the other resonances of higher order. If the line has radiation on, the result is
    that of its closed orbit with the energy sawtooth, and with the taper of its magnets.

    Parameters
    ----------
    gemitt_x, gemitt_y : float
        The geometric emittances ⟨J⟩ of the two betatron modes, in metres.
    sigma_delta : float
        The rms momentum spread, which needs the RF. Each of the three may be zero, and is by
        default that of the natural beam, with the ring's coupling and vertical dispersion.
    rtol : float
        The bound on the relative error of the build-up time and of the polarization.
    max_order : int
        The most nodes in the action of each mode.
    energy_loss : bool
        Whether the beam sits at the synchronous phase, where the RF makes up for its radiation.
        Otherwise it sits at the zero crossing, as in linear codes, with a higher synchrotron tune.
        A line with radiation on is always at the synchronous phase.
    with_progress : bool
        Whether a call that takes over three seconds says what it is doing. xtrack's own settings
        can hide that too.
    **options
        `method`, `delta0`, `orientation`, `max_effort` and `max_memory`, as for `spin_field`. Its
        `torus`, `maps`, `solver`, `corners` and `tol` are accepted and have no effect, since the
        whole beam is solved at once, on its true tori, and `rtol` sets the accuracy.

    Returns
    -------
    RadiativePolarization
        If it has ``converged=False``, a `ConvergenceWarning` has said why. A
        `SpinTransportWarning` says that the line's models move the result, and how to mend them.
    """
    accuracy = checked_accuracy(line, rtol, max_order, {**options, "energy_loss": energy_loss})
    sizes = checked_sizes(gemitt_x, gemitt_y, sigma_delta)
    with status_line("Polarization", shows_progress(with_progress)):
        return solved_with_warnings(RadiatingRing(line, accuracy.options, sizes), accuracy).result


def solved_with_warnings(radiating: RadiatingRing, accuracy: Accuracy) -> Equilibrium:
    report("checking the spin transport")
    warn_of_ring(radiating.ring, radiating.emittances)
    found = solved(radiating, accuracy)
    report("checking the orbit models")
    warn_of_models(orbit_model_warning(radiating, accuracy, found))
    warn_if_unconverged(found.result.reason)
    return found


def checked_accuracy(line: xt.Line, rtol: float, max_order: int, given: dict[str, Any]) -> Accuracy:
    options = Options.from_keywords(given)
    require_fraction("rtol", rtol)
    require_count("max_order", max_order, 2, 30)
    if options.at is not None or options.n_samples is not None:
        raise SpinError(
            "at and n_samples do not apply to an average over the ring. Leave them out."
        )
    anomaly = Turn(line).reference["anomalous_magnetic_moment"]
    if abs(anomaly) > _LARGEST_ANOMALY:
        raise SpinError(
            f"The Derbenev-Kondratenko formula holds for g close to 2, and this line's particle "
            f"has G = {anomaly:g}. Use electrons or positrons."
        )
    if _xtrack.radiation_is_on(line) and not options.energy_loss:
        warn(
            "energy_loss=False has no effect, since the line has radiation on. Call "
            "line.configure_radiation(model=None) to put the beam at the zero crossing."
        )
    return Accuracy(rtol, max_order, options)
