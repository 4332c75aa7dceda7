"""Comparing a line with the table in which Bmad has expanded the same file."""

import gzip
from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation

import xspintune as xst


class Row(NamedTuple):
    name: str
    kind: str
    s: float
    orbit: np.ndarray
    n0: np.ndarray
    attributes: dict


def expanded_rows(lattice):
    path = lattice.with_suffix(".expanded.tsv.gz")
    with gzip.open(path if path.exists() else lattice.with_name("expanded.tsv.gz"), "rt") as file:
        cells = [line.rstrip("\n").split("\t") for line in file][1:]
    return [
        Row(
            *(name.lower(), kind, float(s), np.array(orbit.split(), float)),
            np.array(n0.split(), float),
            {key: float(value or 1) for key, _, value in (a.partition("=") for a in rest.split())},
        )
        for _, name, kind, s, orbit, n0, rest in cells
    ]


def errors_at_markers(line, rows, n0):
    """The largest differences of s, the closed orbit and ±n0, by plain tracking."""
    twiss = line.twiss(method="6d" if has_rf(line) else "4d", chrom=False)
    particle = twiss.particle_on_co.copy()
    particle.spin_x, particle.spin_y, particle.spin_z = n0
    line.track(particle, turn_by_turn_monitor="ONE_TURN_EBE")
    names = line.element_names
    places = [n for n, name in enumerate(names) if type(line.get(name)) in MARKERS]
    theirs = [row for row in rows if row.kind in ("Marker", "Taylor")]
    assert [names[n] for n in places] == [row.name for row in theirs]

    def at_exits(*columns):
        record = line.record_last_track
        return np.array([getattr(record, column)[0, np.add(places, 1)] for column in columns]).T

    orbit = at_exits("x", "px", "y", "py", "zeta", "delta") - [row.orbit for row in theirs]
    spins, n0s = at_exits("spin_x", "spin_y", "spin_z"), np.array([row.n0 for row in theirs])
    return (
        np.abs(twiss.s[places] - [row.s for row in theirs]).max(),
        np.abs(orbit).max(),
        min(np.abs(spins - n0s).max(), np.abs(spins + n0s).max()),
    )


MARKERS = (xt.Marker, xst.SpinRotator)


def has_rf(line):
    return any(isinstance(each, xt.Cavity) and each.voltage for each in line.elements)


def first_order_loss(rows, particle, jy, edges, rotators):
    """1 − P_lim of a flat, uncoupled ring, from Bmad's table and without xtrack.

    It carries y, py and the small rotation vector that they add to the spin. `edges` is

    - "soft": each bend is integrated in space, through fields that rise over a real distance;
    - "bmad": no spin is turned by the part of the kick that is due to fint, or by any edge of a
      bend that superposition has cut.
    """
    moment = particle.anomalous_magnetic_moment[0]
    g_gamma = moment * particle.gamma0[0]
    turn, bends = np.eye(5), {}
    for row, following in zip(rows, [*rows[2:], None, None], strict=True):
        given = row.attributes
        if row.name in rotators:
            turn = block_diag(1, 1, Rotation.from_rotvec(rotators[row.name]).as_matrix()) @ turn
        elif not given.get("G"):
            turn = _body(given.get("L", 0), 0, given.get("K1", 0), moment, g_gamma) @ turn
        elif not row.name.endswith("#2"):
            is_cut = row.name.endswith("#1")
            length = given["L"] + (following.attributes["L"] if is_cut else 0)
            key = (length, given["G"], given["E1"], given["FINT"] * given["HGAP"], is_cut)
            if key not in bends:
                bends[key] = _bend(*key, moment, g_gamma, edges)
            turn = bends[key] @ turn
    factors, vectors = np.linalg.eig(turn[:2, :2])
    mode = vectors[:, 0] * np.sqrt(2 * jy / abs((vectors[0, 0].conj() * vectors[1, 0]).imag))
    n0 = Rotation.from_matrix(turn[2:, 2:]).as_rotvec()
    driven = np.cross(turn[2:, :2] @ mode, n0 / np.linalg.norm(n0))
    return np.sum(np.abs(np.linalg.solve(factors[0] * np.eye(3) - turn[2:, 2:], driven)) ** 2) / 4


def _body(length, g, k1, moment, g_gamma):
    rates = np.zeros((5, 5))
    rates[0, 1], rates[1, 0] = 1, k1
    rates[2, 0], rates[4, 1] = -(1 + g_gamma) * k1, (g_gamma - moment) * g
    rates[2, 4], rates[4, 2] = -g_gamma * g, g_gamma * g
    return expm(length * rates)


def _bend(length, g, face, extent, is_cut, moment, g_gamma, edges):
    if edges == "soft":
        return _integrated_bend(length, g, face, extent, moment, g_gamma)

    def edge(sense):
        matrix = np.eye(5)
        matrix[1, 0] = (
            -g * np.tan(face) + 2 * extent * g**2 * (1 + np.sin(face) ** 2) / np.cos(face) ** 3
        )
        if not is_cut:
            matrix[2, 0], matrix[4, 0] = (1 + g_gamma) * g * np.tan(face), -(1 + moment) * g * sense
        return matrix

    return edge(-1) @ _body(length, g, 0, moment, g_gamma) @ edge(1)


def _integrated_bend(length, g, face, extent, moment, g_gamma):
    """Lorentz's and the Thomas-BMT equation in Cartesian coordinates, from outside to outside."""
    width = 12 * extent  # of a linear rise with this fint·hgap
    last = Rotation.from_rotvec([0, -g * length, 0])
    end = np.array([np.cos(g * length) - 1, 0, np.sin(g * length)]) / g
    inwards = np.array(
        [[-np.sin(face), 0, np.cos(face)], last.apply([-np.sin(face), 0, -np.cos(face)])]
    )

    def rates(_, state):
        place, direction, spins = state[:3], state[3:6], state[6:].reshape(3, 3)
        depths = np.array([inwards[0] @ place, inwards[1] @ (place - end)]) / width + 0.5
        field = place[1] * g / width * ((depths > 0) & (depths < 1)) @ inwards
        field[1] = g * np.clip(depths, 0, 1).prod()
        along = (field @ direction) * direction
        omega = -(1 + g_gamma) * (field - along) - (1 + moment) * along
        return np.r_[direction, np.cross(direction, field), np.cross(omega, spins).ravel()]

    def exit_of(y, py):
        start = np.r_[0, y - width * py, -width, 0, py, 1, np.eye(3).ravel()]
        span = (0, length + 2 * width)
        state = solve_ivp(rates, span, start, "DOP853", rtol=1e-11, atol=1e-14, max_step=width).y[
            :, -1
        ]
        spins = last.inv() * Rotation.from_matrix(state[6:].reshape(3, 3).T)
        return state[1] - width * state[4], state[4], spins

    step, reference = 1e-5, exit_of(0, 0)[2]
    matrix = block_diag(0, 0, Rotation.from_rotvec([0, -g_gamma * g * length, 0]).as_matrix())
    for column, start in enumerate(step * np.eye(2)):
        y, py, spins = exit_of(*start)
        matrix[:, column] = np.r_[y, py, (spins * reference.inv()).as_rotvec()] / step
    return matrix


# The rings whose P_lim in Bmad is off, with the rotation vectors of their snakes.
DISPUTED = {
    "bmad/cosy/COSY.bmad": {},
    "bmad/small/proton_snake.bmad": {
        "snake": np.pi * np.array([np.sin(np.pi / 6), 0, np.cos(np.pi / 6)]),
        "psnake": np.radians([0, 0, 20]),
    },
}
