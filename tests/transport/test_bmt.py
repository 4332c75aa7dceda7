"""Corrected elements against the Thomas-BMT equation, integrated in Cartesian coordinates."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import xtrack as xt
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from xspintune.elements import element_classes
from xspintune.transport import complete_spin_transport

DATA = Path(__file__).parents[1] / "data"


class Beam(NamedTuple):
    mass0: float
    q0: float
    p0c: float
    anomalous_magnetic_moment: float


PROTON = Beam(938.272e6, 1, 3e9, 1.7928)
BEAMS = {
    "proton": PROTON,
    "slow deuteron": Beam(1875.613e6, 1, 0.4e9, -0.143),
    "electron": Beam(0.511e6, -1, 12e9, 1.1597e-3),
}
HERA = PROTON._replace(p0c=805e9)
RAY = {"x": 8e-4, "px": -1.5e-3, "y": 1e-3, "py": 2e-3, "delta": 4e-3}
SPIN = np.array([2.0, -1.0, 2.0]) / 3
EXACT = {"model": "drift-kick-drift-exact", "integrator": "yoshida-6", "num_multipole_kicks": 70}
FRINGE = 1.2e-3  # m

every_beam = pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)


def tracked(elements, beam, ray=RAY, accuracy=1e-6):
    """The particle after the completed elements, and the error that xtrack alone has."""
    line = xt.Line(elements=elements)
    line.particle_ref = xt.Particles(**beam._asdict())
    line.configure_spin("auto")
    spin = dict(zip(("spin_x", "spin_y", "spin_z"), SPIN, strict=True))
    bare, mended = (xt.Particles(**beam._asdict(), **ray, **spin) for _ in range(2))
    line.track(bare)
    complete_spin_transport(line, accuracy)
    line.track(mended)
    return mended, np.linalg.norm(spin_of(mended) - spin_of(bare))


def spin_of(particle):
    return np.array([particle.spin_x[0], particle.spin_y[0], particle.spin_z[0]])


def exit_frame(length, angle):
    """The end of an arc that bends towards -x: its position, and its axes as a rotation."""
    frame = Rotation.from_rotvec([0, -angle, 0])
    chord = length * np.sinc(angle / 2 / np.pi)
    return chord * np.array([-np.sin(angle / 2), 0, np.cos(angle / 2)]), frame


def integrated(magnetic, length, beam, ray=RAY, angle=0.0, margin=0.0, electric=(0, 0, 0), cuts=()):
    """The spin in the exit frame, `margin` past the exit of fields that are in units of p0 / q."""
    mass, anomaly = beam.mass0 / beam.p0c, beam.anomalous_magnetic_moment
    end, frame = exit_frame(length, angle)

    def slope(_, state):  # per metre of path
        position, momentum, spin = state.reshape(3, 3)
        size = np.linalg.norm(momentum)
        gamma, direction = np.hypot(1, size / mass), momentum / size
        beta, field = size / mass / gamma, np.asarray(magnetic(*position))
        along = (field @ direction) * direction
        axis = (1 + anomaly * gamma) * (field - along) + (1 + anomaly) * along
        axis += (anomaly + 1 / (1 + gamma)) * gamma * beta * np.cross(electric, direction)
        force = np.cross(direction, field) + np.asarray(electric) / beta
        return np.concatenate([direction, force, np.cross(spin, axis) / size])

    def past_the_exit(_, state):
        return (state[:3] - end) @ frame.apply([0, 0, 1]) - margin

    past_the_exit.terminal = True
    momentum = np.array([ray["px"], ray["py"], 0])
    momentum[2] = np.sqrt((1 + ray["delta"]) ** 2 - momentum @ momentum)
    position = np.array([ray["x"], ray["y"], 0]) - margin * momentum / momentum[2]
    state = np.concatenate([position, momentum, SPIN])
    # Restarting at the cuts keeps the solver from stepping over a short fringe.
    stops = [0, *(margin + cut for cut in cuts), 2 * (length + margin)]
    for span in pairwise(stops):
        solution = solve_ivp(
            slope, span, state, "DOP853", events=past_the_exit, rtol=1e-12, atol=1e-14
        )
        state = solution.y[:, -1]
    return frame.inv().apply(state[6:])


def multipoles(*strengths):
    """The field of the complex strengths kn + i ks, from the dipole on."""

    def field(x, y, _):
        terms = np.cumprod([1, *((x + 1j * y) / n for n in range(1, len(strengths)))])
        total = terms @ strengths
        return total.imag, total.real, 0.0

    return field


def assert_agrees(result, expected, absolute, gain=30):
    """The completed element is right, and xtrack alone would not have passed."""
    particle, error_of_xtrack = result
    assert np.linalg.norm(spin_of(particle) - expected) < absolute < error_of_xtrack / gain


@every_beam
@pytest.mark.parametrize(
    "cls, strengths, field",
    [
        (xt.Quadrupole, {"k1": 0.6, "k1s": -0.2, "knl": [0, 0, 24]}, (0, 0.6 - 0.2j, 20)),
        (xt.Quadrupole, {"k1": -0.6, "ksl_rel": [0, 0.5]}, (0, -0.6 - 0.3j)),
        (xt.Sextupole, {"k2": 300, "k2s": 100}, (0, 0, 300 + 100j)),
        (xt.Octupole, {"k3": 1e5, "k3s": -2e4}, (0, 0, 0, 1e5 - 2e4j)),
        (
            xt.Multipole,
            {"isthick": True, "knl": [0.012, 0.6], "ksl": [0.006]},
            (0.01 + 0.005j, 0.5),
        ),
    ],
)
def test_straight_magnet(beam, cls, strengths, field):
    # xtrack's teapot takes one spin step in all, on an orbit that is as good as exact.
    magnet = cls(length=1.2, **strengths, **{**EXACT, "integrator": "teapot"})
    magnet.num_multipole_kicks = 5000
    expected = integrated(multipoles(*field), 1.2, beam)
    assert_agrees(tracked([magnet], beam), expected, 1e-7)


def test_moved_magnet():
    roll, shift = 0.3, np.array([2e-3, -1e-3, 0])
    frame = Rotation.from_rotvec([0, 0, roll])

    def field(*position):
        return frame.apply(multipoles(0, 0.6)(*frame.inv().apply(position - shift)))

    magnet = xt.Quadrupole(length=1.2, k1=0.6, rot_s_rad=roll, shift_x=2e-3, shift_y=-1e-3, **EXACT)
    assert_agrees(tracked([magnet], PROTON), integrated(field, 1.2, PROTON), 1e-8)


def sector_field(h, k0, k1):
    """A combined-function field in the plane of an arc, to the order that xtrack's orbit has."""

    def field(across, y, along):
        outwards = np.array([across + 1 / h, 0, along]) * h
        x = (np.linalg.norm(outwards) - 1) / h
        vertical = k0 + k1 * x - h * k1 * y**2 / 2 / (1 + h * x)
        return k1 * y * outwards / np.linalg.norm(outwards) + [0, vertical, 0]

    return field


def bend_without_edges(length, angle, k1, **options):
    return xt.Bend(
        length=length, angle=angle, k1=k1, edge_entry_active=0, edge_exit_active=0, **options
    )


@every_beam
def test_combined_function_bend(beam):
    bend = bend_without_edges(2.0, 0.2, -0.3, k0=0.101)
    expected = integrated(sector_field(0.1, 0.101, -0.3), 2.0, beam, angle=0.2)
    assert_agrees(tracked([bend], beam), expected, 3e-8)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("length, angle, k1", [(3, 5e-3, 7e-4), (9, 0.015, -0.01), (2, 1e-4, 0.03)])
def test_accuracy_holds_through_many_spin_turns(accuracy, length, angle, k1):
    ray = {"x": 5e-4, "px": 4e-5, "y": -1e-3, "py": 1e-4, "delta": 2e-4}
    h = angle / length
    expected = integrated(sector_field(h, h, k1), length, HERA, ray, angle)
    particle, _ = tracked([bend_without_edges(length, angle, k1)], HERA, ray, accuracy)
    # The sum of the rotations that depend on the coordinates.
    scale = 1539 * (abs(k1) * length * 1e-3 + angle * 2e-4)
    assert np.linalg.norm(spin_of(particle) - expected) < accuracy * scale + 2e-10


def dipole_with_fringes(length, angle, entry_face, exit_face):
    """A uniform field that falls off across each pole face as a solution of Maxwell's equations."""
    end, _ = exit_frame(length, angle)
    faces = [(np.zeros(3), -entry_face, 1), (end, exit_face - angle, -1)]

    def field(*position):
        total = np.array([0.0, -1.0, 0.0])
        for point, tilt, sense in faces:
            inwards = sense * np.array([np.sin(tilt), 0, np.cos(tilt)])
            profile = (1 + np.tanh(((position - point) @ inwards + 1j * position[1]) / FRINGE)) / 2
            total += profile.real * np.array([0, 1, 0]) + profile.imag * inwards
        return total * angle / length

    return field


def bends_with_edges(model):
    edges = {"edge_entry_model": model, "edge_exit_model": model}
    faces = {"edge_entry_angle": 0.15, "edge_exit_angle": -0.1}
    rbend = xt.RBend(length_straight=2 * np.sinc(0.05 / np.pi), angle=0.1, **edges)
    straight = rbend.copy()
    straight.rbend_model = "straight-body"
    apart = [
        xt.DipoleEdge(k=0.05, e1=0.15, model=model.replace("dipole-only", "full")),
        bend_without_edges(2, 0.1, 0),
        # A linear edge is left an entry, as the MAD-X readers leave it.
        xt.DipoleEdge(
            k=0.05, e1=-0.1, **({} if model == "linear" else {"model": "full", "side": "exit"})
        ),
    ]
    return {
        "sector": ([xt.Bend(length=2, angle=0.1, **edges)], (0, 0)),
        "faces": ([xt.Bend(length=2, angle=0.1, **edges, **faces)], (0.15, -0.1)),
        "rbend": ([rbend], (0.05, 0.05)),
        "straight rbend": ([straight], (0.05, 0.05)),
        "apart": (apart, (0.15, -0.1)),
    }


@every_beam
@pytest.mark.parametrize("shape", bends_with_edges("full"))
def test_bend_edges(beam, shape):
    field = dipole_with_fringes(2, 0.1, *bends_with_edges("full")[shape][1])
    ray = {**RAY, "py": -9e-4}  # stays between the poles, where that field is singular
    expected = integrated(field, 2, beam, ray, 0.1, margin=0.02, cuts=(0, 0.02, 1.98, 2))
    # The linear model lacks the orbit's second-order terms. The fringe's width limits the others.
    leverage = 1 + abs(beam.anomalous_magnetic_moment) * beam.p0c / beam.mass0
    for model, absolute in {"linear": 1.5e-7, "full": 3e-8, "dipole-only": 3e-8}.items():
        result = tracked(bends_with_edges(model)[shape][0], beam, ray)
        assert_agrees(result, expected, absolute * leverage, gain=1.5 if model == "linear" else 5)


def quadrupole_with_fringes(length, k1, width=3e-3):
    """The difference of two plane solutions of Maxwell's equations, along the two diagonals."""

    def integral(z):  # of a gradient that rises and falls as tanh
        def ramp(t):
            return (
                width / 2 * np.log1p(np.exp(2 * t / width)) if t.real < 0 else t + ramp(-t - 1e-30)
            )

        return k1 * (ramp(z) - ramp(z - length))

    def field(x, y, s):
        u, v = (integral(s + 1j * across / np.sqrt(2)) for across in (x + y, x - y))
        return (u.imag - v.imag) / np.sqrt(2), (u.imag + v.imag) / np.sqrt(2), v.real - u.real

    return field


@every_beam
def test_a_quadrupole_needs_its_fringes_for_the_second_order(beam):
    ray = {**RAY, "x": 1e-3, "px": 2e-3, "y": 1e-3, "py": 1e-3}
    field = quadrupole_with_fringes(0.5, 0.6)
    expected = integrated(field, 0.5, beam, ray, margin=0.04, cuts=(0, 0.04, 0.46, 0.5))
    errors = []
    for is_on in (True, False):
        magnet = xt.Quadrupole(length=0.5, k1=0.6, edge_entry_active=is_on, edge_exit_active=is_on)
        errors.append(np.linalg.norm(spin_of(tracked([magnet], beam, ray)[0]) - expected))
    assert errors[0] < min(5e-8, errors[1] / 20)


def solenoid_field(length, ks_entry, ks_exit, x0=0.0, width=1e-5):
    def field(x, y, s):
        rise, fall = np.tanh(s / width), np.tanh((length - s) / width)
        window, edges = (rise + fall) / 2, (fall**2 - rise**2) / 2 / width
        ramp = (ks_exit - ks_entry) / length
        ks = ks_entry + ramp * s
        radial = -(ks * edges + ramp * window) / 2
        return radial * (x - x0), radial * y, ks * window

    return field


def through_solenoid(field, beam):
    return integrated(field, 2, beam, margin=2e-4, cuts=(0, 2e-4, 1.999, 1.9998, 2, 2.0001))


@every_beam
@pytest.mark.filterwarnings("ignore:The `Solenoid` element is deprecated")
def test_solenoids(beam):
    expected = through_solenoid(solenoid_field(2, 0.4, 0.4), beam)
    for elements in [
        [xt.UniformSolenoid(length=2, ks=0.4)],
        [xt.UniformSolenoid(length=2, ks=0.4, edge_entry_active=0, edge_exit_active=0)],
        [xt.Solenoid(length=2, ks=0.4)],
        [xt.Solenoid(length=0.5, ks=0.4), xt.Solenoid(length=1.5, ks=0.4)],
        [xt.VariableSolenoid(length=2, ks_profile=[0.4, 0.4])],
    ]:
        assert_agrees(tracked(elements, beam), expected, 1e-7)
    off_axis = through_solenoid(solenoid_field(2, 0.4, 0.4, x0=3e-3), beam)
    assert_agrees(tracked([xt.UniformSolenoid(length=2, ks=0.4, x0=3e-3)], beam), off_axis, 2e-7)


@pytest.mark.parametrize("version", ["0.118.4", "0.119.2"])
def test_a_solenoid_that_was_completed_with_any_xtrack(version):
    """These two versions turn the spin otherwise, since the vector potential changed its sign."""
    saved = xt.json.load(DATA / f"solenoid_xtrack_{version}.json")
    line = xt.Line.from_dict(saved, classes=element_classes, with_progress=False)
    particle = line.build_particles(**RAY, spin_x=SPIN[0], spin_y=SPIN[1], spin_z=SPIN[2])
    line.track(particle)
    expected = through_solenoid(solenoid_field(2, 0.4, 0.4), PROTON)
    assert np.linalg.norm(spin_of(particle) - expected) < 1e-7


@pytest.mark.filterwarnings("ignore:The `Solenoid` element is deprecated")
@pytest.mark.parametrize(
    "build",
    [
        lambda: xt.UniformSolenoid(length=2, ks=0.4),
        lambda: xt.VariableSolenoid(length=2, ks_profile=[0.4, 0.4]),
        lambda: xt.Solenoid(length=2, ks=0.4),
    ],
)
def test_another_charge_meets_the_solenoid_field_that_its_orbit_shows(build):
    """Solenoids heed chi only from xtrack 0.120 on."""
    charge = {"chi": 0.5, "charge_ratio": 0.5}
    parallel, _ = tracked([build()], PROTON, {"x": 1e-6, **charge})
    ks = round(-np.arctan2(parallel.y[0], parallel.x[0]), 6)  # the beam turns by ks * length / 2
    assert ks in (0.2, 0.4)
    expected = through_solenoid(solenoid_field(2, ks, ks), PROTON)
    assert_agrees(tracked([build()], PROTON, {**RAY, **charge}), expected, 1e-7)


@every_beam
def test_ramped_solenoid(beam):
    profile = np.linspace(0.1, 0.5, 41)
    pieces = [xt.VariableSolenoid(length=0.05, ks_profile=profile[i : i + 2]) for i in range(40)]
    expected = through_solenoid(solenoid_field(2, 0.1, 0.5), beam)
    # xtrack's orbit takes the ramp as a staircase.
    assert_agrees(tracked(pieces, beam), expected, 2e-6)


@every_beam
def test_thin_kicks(beam):
    short = 1e-7
    cases = [
        (xt.Multipole(knl=[1e-3, 0.5, 90], ksl=[-2e-3, 0.2]), (1e-3 - 2e-3j, 0.5 + 0.2j, 90)),
        (xt.SimpleThinQuadrupole(knl=[0, 0.5]), (0, 0.5)),
    ]
    for element, strengths in cases:
        field = multipoles(*np.array(strengths) / short)
        assert_agrees(tracked([element], beam), integrated(field, short, beam), 1e-8)


@every_beam
def test_thin_bends(beam):
    ray = {**RAY, "x": 0, "y": 0}
    expected = integrated(multipoles(0.0101 / 1e-3), 1e-3, beam, ray, angle=0.01)
    for cls in (xt.Multipole, xt.SimpleThinBend):
        # A thin bend's orbit lacks the term angle * (px**2 + py**2) / 2, which is 3e-8 here.
        assert_agrees(tracked([cls(knl=[0.0101], hxl=0.01)], beam, ray), expected, 2e-6)


@every_beam
@pytest.mark.parametrize(
    "build",
    [
        lambda volts: xt.Cavity(voltage=20 * volts, frequency=4e8, phase=1.0),
        lambda volts: xt.Cavity(voltage=-20 * volts, frequency=4e8, phase=1.0, length=0.5),
        lambda volts: xt.CrabCavity(crab_voltage=volts, frequency=4e8, phase=1.0),
        lambda volts: xt.RFMultipole(
            voltage=volts, frequency=4e8, phase=1, knl=[0, 0.4], ksl=[1e-3]
        ),
    ],
    ids=["cavity", "thick cavity", "crab cavity", "multipole"],
)
def test_rf(beam, build):
    beta = beam.p0c / np.hypot(beam.p0c, beam.mass0)
    result = tracked([build(1e-3 * beta * beam.p0c)], beam)
    start, end = xt.Particles(**beam._asdict(), **RAY), result[0]
    # Uniform fields in a short gap that do to the orbit what the element did.
    short, kick_x, kick_y = 1e-3, end.px[0] - RAY["px"], end.py[0] - RAY["py"]
    gain = end.ptau[0] - start.ptau[0]
    field = multipoles((-kick_x + 1j * kick_y) / short)
    expected = integrated(field, short, beam, electric=(0, 0, gain / short))
    assert_agrees(result, expected, 2e-8 * (1 + 3 * bool(kick_x)))
