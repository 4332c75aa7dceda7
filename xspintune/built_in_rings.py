"""Rings to start from."""

import numpy as np
import xtrack as xt
from scipy.linalg import block_diag

from .elements import SpinRotator
from .lines.species import finite_number, reference_particle, require_g_gamma
from .snakes.insertion import insert_snake
from .transport import complete_spin_transport
from .transport.orbit_models import use_second_order_models


def yokoya_ring(g_gamma: float = 1520.72) -> xt.Line:
    """The test ring of K. Yokoya, DESY 99-006, with tunes 15.3827 and 25.6482.

    100 FODO cells of 60 m with thin quadrupoles, and one spin-transparent phase advance of 90° in
    both planes. The ideal bends turn spins and neither focus nor disperse, so only vertical
    motion is meant. The variables `kqf` and `kqd` are the quadrupoles' k1l.
    """
    n_cells, half_cell = 100, 30.0
    kqf, kqd = _thin_lens_strengths(2 * np.pi * (np.array([15.3827, 25.6482]) - 0.25) / n_cells)
    env = xt.Environment()
    env["kqf"], env["kqd"] = kqf / half_cell, kqd / half_cell
    # xtrack turns spins in a thin multipole only if it has a length, which takes up no room.
    env.new("qf_half", xt.Multipole, knl=[0, "kqf / 2"], length=1e-3)
    env.new("qd", xt.Multipole, knl=[0, "kqd"], length=1e-3)
    env.new("drift", xt.Drift, length=half_cell)
    env.elements["bend"] = SpinRotator(axis=(0, -1, 0), angle_per_g_gamma=np.pi / n_cells)

    beta_x, beta_y = (half_cell * _central_beta(sign * kqf, sign * kqd) for sign in (1, -1))
    quarter_turns = [[[0, beta], [-1 / beta, 0]] for beta in (beta_x, beta_y)]
    env.elements["phase"] = xt.SecondOrderTaylorMap(R=block_diag(*quarter_turns, np.eye(2)))
    cell = ["qf_half", "drift", "bend", "qd", "drift", "bend", "qf_half"]
    line = env.new_line(components=[*n_cells * cell, "phase"])
    line.metadata["xspintune"] = {"spin_transparent": ["phase"]}
    moment = reference_particle("proton", p0c=1e9).anomalous_magnetic_moment[0]
    require_g_gamma(np.array(finite_number(g_gamma, "g_gamma")), moment)
    line.particle_ref = reference_particle("proton", gamma0=g_gamma / moment)
    line.twiss_default["method"] = "4d"
    line.configure_spin("auto")
    return line


def _thin_lens_strengths(cell_advances: np.ndarray) -> tuple[float, float]:
    """k1l times the half cell, from cos μ = 1 ∓ (f + d) + f·d/2 in the two planes."""
    cos_x, cos_y = np.cos(cell_advances)
    total, product = (cos_y - cos_x) / 2, cos_x + cos_y - 2
    root = np.sqrt(total**2 / 4 - product)
    return total / 2 + root, total / 2 - root


def _central_beta(own: float, other: float) -> float:
    """β in the middle of a thin quadrupole of a FODO cell, in half cells."""
    cosine = 1 - own - other + own * other / 2
    return (2 - other) / np.sqrt(1 - cosine**2)


def hera_like_ring(p0c: float = 820e9, snakes: bool = True) -> xt.Line:
    """A flat 6 km proton ring of HERA's scale, with its spin transport complete.

    Four arcs of 24 FODO cells with sextupoles, and four straights of 8 cells. The tunes are 31.292
    and 32.308, and both chromaticities about +2. The markers `ip1` to `ip4` are the middles of
    the straights, where the four snakes stand; their axes give a spin tune of 1/2.

    Variables: `kqf`, `kqd`, `ksf`, `ksd`, `rf_voltage` and, with snakes, `snake_angle`.
    """
    env = xt.Environment()
    env.vars.update(
        {"kqf": 0.03054124, "kqd": -0.03109769, "ksf": 0.0853, "ksd": -0.17, "rf_voltage": 2.4e6}
    )
    env.new("qf", xt.Quadrupole, length=2.0, k1="kqf")
    env.new("qd", xt.Quadrupole, length=2.0, k1="kqd")
    env.new("sf", xt.Sextupole, length=0.5, k2="ksf")
    env.new("sd", xt.Sextupole, length=0.5, k2="ksd")
    env.new("mb", xt.Bend, length=18.0, angle=2 * np.pi / 192, model="bend-kick-bend")
    env.new("gap", xt.Drift, length=1.5)
    env.new("half_free", xt.Drift, length=10.75)
    env.new("rf", xt.Cavity, voltage="rf_voltage", harmonic=4400, phase=np.pi)

    arc_cell = ["qf", "sf", "gap", "mb", "gap", "qd", "sd", "gap", "mb", "gap"]
    free_cell = ["qf", "half_free", "half_free", "qd", "half_free", "half_free"]
    names = []
    for quarter in range(1, 5):
        names += [
            env.new(f"ip{quarter}", xt.Marker),
            *4 * free_cell,
            *24 * arc_cell,
            *4 * free_cell,
        ]
    line = env.new_line(components=[*names, "rf"])
    line.particle_ref = reference_particle("proton", p0c=p0c)
    if snakes:
        env["snake_angle"] = np.pi
        for quarter, axis in enumerate(2 * [(1, 0, 1), (1, 0, 0)], start=1):
            insert_snake(line, f"snake{quarter}", f"ip{quarter}", axis, "snake_angle")
    use_second_order_models(line)
    complete_spin_transport(line)
    return line
