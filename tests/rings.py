"""Small rings and plain-tracking tools for the tests and the benchmark."""

import json
from pathlib import Path

import numpy as np
import xobjects as xo
import xtrack as xt
from scipy.optimize import brentq

import xspintune as xst

DATA = Path(__file__).with_name("data")
ELECTRON_ANOMALY = 0.00115965218


def sextupole_ring(rf=True, k2l=1.5):
    """Eight cells with strong thin sextupoles, a skew quadrupole and RF; 5 GeV/c protons."""
    env = xt.Environment()
    env.vars.update({"kqf": 0.345, "kqd": -0.31, "k2l": k2l, "voltage": 2e6 * rf})
    env.new("qf", xt.Multipole, knl=[0, "kqf"], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, "kqd"], length=0.1)
    env.new("sf", xt.Multipole, knl=[0, 0, "0.1 * k2l"], length=0.1)
    env.new("sd", xt.Multipole, knl=[0, 0, "-0.15 * k2l"], length=0.1)
    env.new("odd", xt.Multipole, knl=[0, 0.01, "k2l"], ksl=[0, 0.002], length=0.1)
    env.new("mb", xt.Bend, length=3.0, angle=np.pi / 8, model="bend-kick-bend")
    env.new("gap", xt.Drift, length=0.5)
    env.new("rf", xt.Cavity, voltage="voltage", harmonic=4, phase=np.pi)
    cell = ["qf", "sf", "gap", "mb", "gap", "qd", "sd", "gap", "mb", "gap"]
    line = env.new_line(components=[*3 * cell, "odd", *5 * cell, "rf"])
    line.particle_ref = xt.Particles("proton", p0c=5e9, anomalous_magnetic_moment=1.79284734463)
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line


def coupled_electron_ring(g_gamma, first=(), last=(), n_kicks=1, skew=2e-3, kick=3e-5):
    """Eight cells with coupling and a vertical orbit. `first` and `last` are lists of elements."""
    env, names = xt.Environment(), []
    steps = {"model": "bend-kick-bend", "integrator": "uniform", "num_multipole_kicks": n_kicks}
    for cell in range(8):
        for kind, strength in ("qf", 0.36), ("qd", -0.33):
            quadrupole = env.new(
                f"{kind}{cell}", xt.Multipole, knl=[0, strength], ksl=[0, 0], length=0.1
            )
            bend = env.new(f"mb_{kind}{cell}", xt.Bend, length=2.4, angle=np.pi / 8, **steps)
            gaps = [env.new(f"{side}_{bend}", xt.Drift, length=0.5) for side in ("before", "after")]
            names += [quadrupole, gaps[0], bend, gaps[1]]
    env["qf1"].ksl[1], env["qd5"].ksl[0] = skew, kick
    voltage = 1.5e7 * max(1, (g_gamma / 8.3) ** 3)
    names.append(env.new("rf", xt.Cavity, voltage=voltage, harmonic=4, phase=np.pi))
    line = env.new_line(components=names)
    line.particle_ref = xt.Particles(
        "electron", gamma0=g_gamma / ELECTRON_ANOMALY, anomalous_magnetic_moment=ELECTRON_ANOMALY
    )
    line.configure_bend_model(edge="full")
    return wrapped(line, first, last)


def wrapped(line, first, last):
    """The completed `line` between two lists of elements, which are declared to turn no spin."""
    ends = [
        {f"{side}{k}": each for k, each in enumerate(elements)}
        for side, elements in (("first", first), ("last", last))
    ]
    for name, element in (ends[0] | ends[1]).items():
        line.env.elements[name] = element
    line.element_names = [*ends[0], *line.element_names, *ends[1]]
    if first:
        xst.declare_spin_transparent(line, [*ends[0], *ends[1]])
    xst.complete_spin_transport(line)
    return line


def load_fcc(shared):
    """FCC-ee at the Z pole as it is published, from an interaction point, with tiny errors."""
    line = xt.load(shared / "lattices" / "fccee_z.seq").fccee_p_ring
    line.particle_ref = xt.Particles(
        "positron", gamma0=103.45 / ELECTRON_ANOMALY, anomalous_magnetic_moment=ELECTRON_ANOMALY
    )
    random = np.random.default_rng(1)
    for name in line.get_table().rows["q[fd].*"].name:
        line[name].shift_y, line[name].shift_x = random.normal(size=2) * 0.5e-6
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line


def load_hera_p(shared, complete=True):
    line = xst.load(shared / "lattices" / "hera_p.madx")
    for marker in [name for name in line.element_names if name.startswith("sn_")]:
        axis = (0, 0, 1) if marker == "sn_e" else (1, 0, 0)
        xst.insert_snake(line, f"snake_{marker}", at=marker, axis=axis)
    if complete:
        xst.complete_spin_transport(line)
    return line


def load_lep(shared):
    line = xst.load(shared / "lattices" / "lep_solenoids.json")
    for number in (2, 4, 6, 8):
        line[f"on_spin_bump.{number}"] = 0
    return line


def folded(tune):
    return min(tune % 1, -tune % 1)


def tracked_spins(field, angles, n_turns):
    """Spins (turn, 3) from plain tracking: one started along n, and one along u1."""
    particles = field.build_particles(*np.transpose([angles, angles]))
    u1 = field.frame(*angles)[0]
    particles.spin_x[1], particles.spin_y[1], particles.spin_z[1] = u1
    field.line.track(particles, num_turns=n_turns, turn_by_turn_monitor=True)
    record = field.line.record_last_track
    return np.stack([record.spin_x, record.spin_y, record.spin_z], axis=-1)


def advanced(field, angles, n_turns):
    """The angles (3, turn) of a particle that starts at `angles`."""
    return np.reshape(angles, (3, 1)) + 2 * np.pi * np.outer(field.orbit_tunes, range(n_turns))


def frequency_near(signal, guess, width=3e-4):
    """The peak of a windowed spectrum, found as the zero of its slope."""
    turns = np.arange(len(signal)) - (len(signal) - 1) / 2
    window = np.cos(np.pi * turns / len(signal)) ** 8

    def slope(frequency):
        terms = window * signal * np.exp(-2j * np.pi * frequency * turns)
        return (terms.sum().conj() * (turns * terms).sum()).imag

    return brentq(slope, guess - width, guess + width, xtol=1e-14)


def tune_shift(line, **actions):
    field = xst.spin_field(line, **actions)
    assert field.converged
    return field.spin_tune - field.closed_orbit_spin_tune


def small_ring(name):
    return load_complete(DATA / f"{name}.madx")


def load_complete(path, **options):
    line = xst.load(path, **options)
    xst.complete_spin_transport(line)
    return line


def state_of(line):
    """All that an analysis must leave alone."""
    saved = line.to_dict()
    saved["element_names"] = list(saved["element_names"])
    flags = dict(line.tracker.track_flags.flags)
    return json.dumps(saved, cls=xo.JEncoder, sort_keys=True), flags
