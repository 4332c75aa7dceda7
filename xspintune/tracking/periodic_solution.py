"""The only way to xtrack's twiss, on which the line's own settings cannot change the meaning."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import xtrack as xt
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

from .. import _xtrack
from ..errors import ParticleLostError, SpinError
from ..numerics.status import report
from . import assumptions
from .any_start import twiss_from_any_start, with_orbit_from_any_place
from .mode_names import with_modes_named_by_ring
from .turn import COORDINATES, Turn, stacked

_SEARCH_SETTINGS = ("co_", "steps_", "matrix_", "nemitt_")  # the ones kept of twiss_default
_GUESSED = ("x", "px", "y", "py", "zeta", "delta")


def chosen_method(turn: Turn, method: str | None, delta0: float | None) -> tuple[str, float | None]:
    """The method and the momentum offset, from the arguments, `twiss_default` and the RF."""
    defaults = turn.line.twiss_default
    if method == "6d" and delta0 is not None:
        raise SpinError("In 6D the RF sets the momentum. Use method='4d' together with delta0.")
    if method != "6d" and delta0 is None:
        delta0 = defaults.get("delta0")
    if method == "4d" or (not method and (delta0 is not None or defaults.get("method") == "4d")):
        assumptions.require_idle_cavities(turn, rf_focuses=True)
        return "4d", delta0
    if _rf_focuses(turn):
        assumptions.require_rf_in_step(turn)
        return "6d", None
    if method == "6d":
        raise SpinError(
            "The line has no RF that focuses, so there is no synchrotron motion for method='6d' "
            "or jzeta. Give a cavity a voltage and a frequency, or use method='4d' with jzeta=0."
            + _frozen_note(turn.line)
        )
    assumptions.require_idle_cavities(turn, rf_focuses=False)
    return "4d", None


def _rf_focuses(turn: Turn) -> bool:
    """Whether the energy after a turn depends on the time of arrival."""

    def focuses_near(start: np.ndarray) -> bool:
        probes = turn.probes(start[:, None] + np.outer(np.eye(6)[4], [-1e-3, 1e-3]))
        with turn.tracking(ignore_apertures=True):
            turn.advance(probes)
        return bool(np.ptp(stacked(probes, COORDINATES)[5]) > 1e-15)

    try:
        return focuses_near(np.zeros(6))
    except ParticleLostError:  # the closed orbit may be far from the axis
        twiss = periodic_twiss(turn, "4d")
        return focuses_near(np.array([*(twiss[n][turn.start] for n in COORDINATES[:4]), 0, 0]))


def periodic_twiss(
    turn: Turn, method: str, delta0: float | None = None, **further: Any
) -> xt.TwissTable:
    """The table of the whole line, from its first element, with the energy held still."""
    with _searching(turn, method) as search:
        settings = {"method": method, "delta0": delta0, "chrom": False} | search | further
        return with_modes_named_by_ring(turn.line, twiss_from_any_start(turn.line, settings))


def closed_orbit(turn: Turn, guess: dict[str, float]) -> xt.Particles:
    """Return a particle on the closed orbit in 6D, at the line's first element."""
    with _searching(turn, "6d") as search:
        settings = {"co_guess": guess, "co_search_settings": search.get("co_search_settings")}
        return with_orbit_from_any_place(turn.line.find_closed_orbit, turn.line, settings)


@contextmanager
def _searching(turn: Turn, method: str) -> Iterator[dict[str, Any]]:
    """Yield the line's settings for the search, and put xtrack's failures into our words."""
    report("finding the closed orbit and the optics")
    try:
        with turn.tracking(), _plain_settings(turn.line) as search, np.errstate(all="ignore"):
            yield search
    except ClosedOrbitSearchError as error:
        raise SpinError(
            "No closed orbit was found. Check the correctors, the misalignments, the apertures and "
            f"the RF phase, and that no tune is an integer: line.twiss() must work. {error}".strip()
            + _frozen_note(turn.line)
        ) from error
    except (ValueError, AssertionError) as error:
        if method == "6d":
            raise _wrong_rf_phase(turn) from error
        raise SpinError(
            f"The optics are unstable (twiss says: {' '.join(str(error).split())}). "
            "Check the quadrupoles' strengths: line.twiss() must work." + _frozen_note(turn.line)
        ) from error


def _wrong_rf_phase(turn: Turn) -> SpinError:
    """It explains why 6D has no optics. If 4D has none either, it raises that error instead."""
    compaction = periodic_twiss(turn, "4d").momentum_compaction_factor
    gamma = np.hypot(1, turn.reference["p0c"] / turn.reference["mass0"])
    side = "above" if compaction * gamma**2 > 1 else "below"
    where = f" at gamma = {compaction**-0.5:.5g}" if compaction > 0 else ""
    return SpinError(
        f"The optics are unstable in 6D, but not in 4D. With gamma = {gamma:.5g} the ring is "
        f"{side} transition{where}, and the RF phase must be the one for that side, which is pi "
        "minus that for the other. Check the phase and the voltage, or use method='4d'."
        + _frozen_note(turn.line)
    )


@contextmanager
def _plain_settings(line: xt.Line) -> Iterator[dict[str, Any]]:
    """Hides `twiss_default` and the energy program. Yields what only guides the orbit search."""
    defaults, elements = line.twiss_default, _xtrack.element_dict(line)
    own, program = dict(defaults), line.energy_program
    search = {name: own[name] for name in own if name.startswith(_SEARCH_SETTINGS)}
    if isinstance(guess := search.get("co_guess"), xt.Particles):  # it brings an energy of its own
        search["co_guess"] = {name: getattr(guess, name)[0] for name in _GUESSED}
    try:
        defaults.clear()
        if program is not None:  # twiss would put the beam at the phase of the ramp
            elements["energy_program"] = None
        yield deepcopy(search)
    finally:
        defaults.update(own)
        if program is not None:
            elements["energy_program"] = program


def _frozen_note(line: xt.Line) -> str:
    prefix = "FREEZE_VAR_"
    frozen = [key.removeprefix(prefix) for key, on in line.config.items() if prefix in key and on]
    if not frozen:
        return ""
    return f" The line has frozen {', '.join(frozen)}; line.unfreeze_vars frees them."
