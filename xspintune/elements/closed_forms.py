"""Comparing the correction of each class with closed forms, which know nothing of its fields.

- Without an anomalous moment, a spin follows the velocity through any magnetic field.
- In the midplane of a magnet, a spin turns by 1 + G·γ times the deflection. In an electric field
  the factor is β²·(G·γ + γ/(γ + 1)), which tends to the same.
- On the axis of a solenoid, a spin turns by (1 + G) times the integral of ks.

The shortcut through bends repeats xtrack's steps, and is compared with replaying them.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xtrack as xt
from scipy.spatial.transform import Rotation

from .correction import SpinCorrection
from .parents import FAMILIES, PARENTS

# As a fraction of the rotation. A misread field gives an error of order one, and the closed forms
# hold to 1/γ, or to the square of the probes' slopes.
TOLERANCE = 1e-3
_SHORTCUT_TOLERANCE = 1e-11  # radians; rounding gives 1e-13
REPLAYED_ORDER = 24  # a bend with room for such a multipole does not take the shortcut
_GAMMA, _G_GAMMA = 1e4, 3.0
_MOMENTUM = _GAMMA * xt.PROTON_MASS_EV
_ROLL = 0.4
_PLACED = {"rot_s_rad": _ROLL, "shift_x": 2e-3 * np.cos(_ROLL), "shift_y": 2e-3 * np.sin(_ROLL)}
_STEPS = {"integrator": "yoshida-6", "num_multipole_kicks": 28, **_PLACED}
_FINE = {"length": 1.0, **_STEPS}
_FULL = {"edge_entry_model": "full", "edge_exit_model": "full", "edge_entry_angle": 0.1}
_FRINGES = {"edge_entry_active": True, "edge_exit_active": True}
_RF = {"frequency": 1e6, "phase": 1.0, **_PLACED}
_SOLENOID_ANGLE = 0.3

# Strong elements of each class, whose midplane is rolled by `rot_s_rad`.
SAMPLES: dict[str, list[dict[str, Any]]] = {
    "Bend": [
        {"angle": 0.05, "k1": 0.3, "k2": 40, **_FULL, **_FINE},
        {"length": 1.0, "angle": 0.01, "edge_exit_angle": -0.2},
    ],
    "RBend": [
        {"angle": 0.05, "k1": 0.3, "length_straight": 1.0, "rbend_model": body, **_FULL, **_STEPS}
        for body in ("curved-body", "straight-body")
    ],
    "Magnet": [{"k0": 2e-3, "k1": 0.3, "k2": 100, "k3": 5e4, **_FULL, **_FINE}],
    "Quadrupole": [{"k1": 0.5, "knl_rel": [0, 0.3], **_FRINGES, **_FINE}],
    "Sextupole": [{"k2": 200, "knl": [1e-3], **_FRINGES, **_FINE}],
    "Octupole": [{"k3": 1e5, **_FRINGES, **_FINE}],
    "Multipole": [
        {"knl": [0.01, 0.5], "hxl": 0.01, **_PLACED},
        {"knl": [1e-3, 0.5], "isthick": True, **_FINE},
    ],
    "SimpleThinBend": [{"knl": [0.012], "hxl": 0.01, "length": 1.0}],
    "SimpleThinQuadrupole": [{"knl": [0, 0.5]}],
    "DipoleEdge": [
        {"k": 0.1, "e1": 0.2, "model": model, **_PLACED} for model in ("linear", "full")
    ],
    "MagnetEdge": [{"kn": [0.1], "face_angle": 0.2, "model": "full", **_PLACED}],
    "MultipoleEdge": [{"kn": [0, 500], "order": 1, **_PLACED}],
    "Cavity": [{"voltage": 1e-5 * _MOMENTUM, "length": 1.0, **_RF}],
    "CrabCavity": [{"crab_voltage": 1e-3 * _MOMENTUM, "length": 1.0, **_RF}],
    "RFMultipole": [{"knl": [1e-3, 0.5], **_RF}],
    "UniformSolenoid": [{"ks": _SOLENOID_ANGLE, **_FINE}],
    "VariableSolenoid": [{"ks_profile": [0.8 * _SOLENOID_ANGLE, 1.2 * _SOLENOID_ANGLE], **_FINE}],
    "Solenoid": [{"ks": _SOLENOID_ANGLE, "length": 1.0}],
}


def failure(whole: type, config: Mapping[str, Any]) -> str | None:
    """How the correction of the class `whole`, or of its slices, goes wrong. None if it is right.

    `config` is that of the tracker to use.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # some classes are deprecated
            error = np.max([errors(whole, fields, config) for fields in SAMPLES[whole.__name__]])
            is_bend = hasattr(whole, "k0_from_h")
            miss = _error_of_shortcut(whole, config) if is_bend else 0.0
    except (TypeError, ValueError, LookupError, AttributeError, NameError, AssertionError) as cause:
        return f"a sample of it cannot be tracked ({type(cause).__name__}: {cause})"
    if not error <= TOLERANCE:
        return f"a probe's spin is off by {error:.0e} of its rotation"
    return None if miss <= _SHORTCUT_TOLERANCE else f"our shortcut is off by {miss:.0e} rad"


def errors(whole: type, fields: dict[str, Any], config: Mapping[str, Any]) -> float:
    """The largest relative error of one element, whole and in each kind of slices."""
    pieces = {piece for of, piece in PARENTS.values() if of is whole}
    modes = [mode for mode in ("thick", "thin") if f"{mode.upper()}_SLICE" in pieces]
    is_thick = whole(**fields).isthick
    lines = [_corrected(whole, fields, mode, config) for mode in (None, *is_thick * modes)]
    family = FAMILIES[whole]
    found = [_lag(line) for line in lines if family != "RF"]
    closed_form = _error_on_axis if family.endswith("SOLENOID") else _error_in_midplane
    return float(np.max([*found, *(closed_form(line, fields) for line in lines)]))


def _corrected(
    whole: type, fields: dict[str, Any], mode: Any, config: Mapping[str, Any]
) -> xt.Line:
    line = xt.Line(elements={"sample": whole(**fields)})
    if mode:
        strategy = xt.Strategy(xt.Uniform(2, mode=mode))
        line.slice_thick_elements([strategy], with_progress=False)
    names = []
    for name in line.element_names:
        names.append(name)
        if type(line.get(name)) in PARENTS:
            line.env.elements[f"after {name}"] = SpinCorrection(name)
            names.append(f"after {name}")
    line.discard_tracker()
    line.element_names = names
    line.config.update(config)
    line.configure_spin("auto")
    return line


def _tracked(
    line: xt.Line, moment: float, place: np.ndarray, direction: np.ndarray, spin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The direction of motion and the spin after the line. They are NaN if the probe is lost."""
    names = ("x", "y", "px", "py", "spin_x", "spin_y", "spin_z")
    values = dict(zip(names, [*place[:2], *direction[:2], *spin], strict=True))
    probe = xt.Particles(p0c=_MOMENTUM, anomalous_magnetic_moment=moment, **values)
    line.track(probe)
    slopes = np.array([probe.px[0] - probe.ax[0], probe.py[0] - probe.ay[0]]) / (1 + probe.delta[0])
    ends = np.array([_direction(*slopes), [probe.spin_x[0], probe.spin_y[0], probe.spin_z[0]]])
    direction, spin = ends if probe.state[0] > 0 else ends * np.nan
    return direction, spin


def _direction(px: float, py: float) -> np.ndarray:
    return np.array([px, py, np.sqrt(1 - px**2 - py**2)])


def _lag(line: xt.Line) -> float:
    start = _direction(1e-4, -2e-4)
    direction, spin = _tracked(line, 0.0, np.array([-2e-3, 3e-3]), start, start)
    return float(np.linalg.norm(spin - direction) / np.linalg.norm(direction - start))


def _error_in_midplane(line: xt.Line, fields: dict[str, Any]) -> float:
    roll = Rotation.from_rotvec([0, 0, fields.get("rot_s_rad", 0.0)])
    slope, bend = 1e-3, fields.get("angle", 0.0) + fields.get("hxl", 0.0)
    start = roll.apply(_direction(slope, 0.0))
    ends = _tracked(line, _G_GAMMA / _GAMMA, roll.apply([-3e-3, 0, 0]), start, start)
    direction, spin = roll.inv().apply(ends)
    turn = np.arcsin(direction[0]) - np.arcsin(slope)
    # The frame bends towards -x, and a spin gains on the velocity in the laboratory.
    expected = np.arcsin(direction[0]) + _G_GAMMA * (turn - bend)
    miss = np.linalg.norm(spin - [np.sin(expected), 0, np.cos(expected)])
    return float(miss / abs(_G_GAMMA * turn))


def _error_on_axis(line: xt.Line, fields: dict[str, Any]) -> float:
    moment, (across, _, along) = 1.8, np.eye(3)
    axis = np.array([fields.get("shift_x", 0.0), fields.get("shift_y", 0.0)])
    _, spin = _tracked(line, moment, axis, along, across)
    angle = (1 + moment) * _SOLENOID_ANGLE
    return float(np.linalg.norm(spin - [np.cos(angle), -np.sin(angle), 0]) / angle)


def _error_of_shortcut(whole: type, config: Mapping[str, Any]) -> float:
    length = "length_straight" if whole is xt.RBend else "length"
    bend = {length: 1.0, "angle": 0.2, "k0": 0.2, "k1": 0.3, "ksl": [1e-3, 0.1, 10]}
    start = _direction(1e-3, -2e-3)
    lines = (_corrected(whole, {**bend, "order": n}, None, config) for n in (2, REPLAYED_ORDER))
    quick, replayed = (_tracked(line, 1e-3, np.full(2, 3e-3), start, start)[1] for line in lines)
    return float(np.linalg.norm(quick - replayed))
