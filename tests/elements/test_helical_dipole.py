"""The helical dipole against the Lorentz and Thomas-BMT equations, integrated by scipy."""

import json
import pickle

import numpy as np
import pytest
import xtrack as xt
from scipy import constants
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation
from scipy.special import hyp0f1, iv, ivp

import xspintune as xst
from xspintune import _xtrack
from xspintune.lines.species import reference_particle

COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
START = dict(zip(COORDINATES, (8e-3, 1e-3, -6e-3, 2e-3, 0.1, 3e-3), strict=True))
ODD = {"length": 1.7, "field": 3.0, "pitch": 1.3, "handedness": -1, "entry_angle": 0.6}
PROTON = reference_particle("proton", p0c=23.8e9)


def line_of(*elements, particle=PROTON):
    line = xt.Line(elements=list(elements))
    line.particle_ref = particle
    line.configure_spin("auto")
    return line


def tracked(line, start=START, backtrack=False):
    """The coordinates at the end, and the matrix that turns the spins."""
    particles = line.build_particles(**{name: np.full(3, value) for name, value in start.items()})
    particles.spin_x, particles.spin_y, particles.spin_z = np.eye(3)
    line.track(particles, backtrack=backtrack)
    assert (particles.state > 0).all()
    end = np.array([getattr(particles, name)[0] for name in COORDINATES])
    return end, np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def assert_alike(one, other, orbit, spin):
    np.testing.assert_allclose(one[0], other[0], rtol=0, atol=orbit)
    np.testing.assert_allclose(one[1], other[1], rtol=0, atol=spin)


def integrated(field, length, particle, start):
    """As `tracked`, through `field(x, y, s)` in tesla. It knows nothing of vector potentials."""
    size, moment = 1 + start["delta"], particle.anomalous_magnetic_moment[0]
    beta_gamma = size * particle.p0c[0] / particle.mass0
    gamma = np.hypot(1, beta_gamma)
    rigidity = size * particle.p0c[0] / (constants.c * particle.q0 * start.get("chi", 1))
    slowness = particle.beta0[0] * gamma / beta_gamma

    def slope(s, state):
        v, b = state[3:6], field(*state[:2], s) / rigidity
        along = (b @ v) * v
        omega = -(1 + moment * gamma) * (b - along) - (1 + moment) * along
        turning = np.cross(omega, state[6:].reshape(3, 3)).ravel()
        return np.r_[v[:2], v[2] - slowness, np.cross(v, b), turning] / v[2]

    across = np.array([start["px"], start["py"]]) / size
    first = np.r_[start["x"], start["y"], start["zeta"], across, np.sqrt(1 - across @ across)]
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "max_step": 0.1}
    end = solve_ivp(slope, (0, length), np.r_[first, np.eye(3).ravel()], **options).y[:, -1]
    orbit = [end[0], end[3] * size, end[1], end[4] * size, end[2], start["delta"]]
    return np.array(orbit), end[6:].reshape(3, 3).T


def body_field(helix):
    """The gradient of (2 B/k) I1(k r) sin(θ - k s), in polar coordinates."""
    k = 2 * np.pi / helix.pitch

    def field(x, y, s):
        kr, theta = k * max(np.hypot(x, y), 1e-14), np.arctan2(y, x)
        phase = theta - helix.entry_angle - helix.handedness * k * s
        across = (ivp(1, kr) * np.sin(phase) + 1j * iv(1, kr) / kr * np.cos(phase)) * np.exp(
            1j * theta
        )
        along = -helix.handedness * iv(1, kr) * np.cos(phase)
        return 2 * helix.field * np.array([across.real, across.imag, along])

    return field


def softened_field(helix, margin, width=0.01):
    """The whole magnet with ends of this `width`, as a sum of solutions of Laplace's equation."""
    k, period = helix.handedness * 2 * np.pi / helix.pitch, helix.length + 2 * margin
    q = 2 * np.pi / period * np.arange(-(n := int(0.4 * period / width)), n + 1)
    ends = np.array([[0], [helix.length]])
    turn, waves = np.exp(-1j * (helix.entry_angle + k * ends)), np.exp(-1j * q * (ends + margin))
    dipole = np.subtract(*(turn * waves)) / (1j * (q + k))
    sextupole = np.subtract(*(turn**3 * waves)) * 1j * k / 24
    smoothing = helix.field / period * np.exp(-((q * width) ** 4))

    def field(x, y, s):
        z, total = x + 1j * y, np.zeros(3)
        for m, spectrum in ((1, dipole), (3, sextupole)):
            terms, argument = smoothing * spectrum * np.exp(1j * q * s), (q * abs(z)) ** 2 / 4
            radial = terms * hyp0f1(m + 1, argument)
            rise = z**m * (terms * hyp0f1(m + 2, argument)) @ q**2 / (2 * (m + 1))
            plain = m * z ** (m - 1) * radial.sum()
            total += np.imag([plain + x * rise, 1j * plain + y * rise, 1j * z**m * radial @ q])
        return total

    return field


@pytest.mark.parametrize(
    ("fields", "particle", "chi"),
    [
        ({"length": 2.4, "field": 4.0}, PROTON, 1),
        ({"length": 2.4, "field": 4.0}, reference_particle("proton", p0c=7e12), 1),
        (ODD, reference_particle("electron", p0c=5e9), 1),
        (ODD, reference_particle("helion", p0c=30e9), 0.8),
        ({**ODD, "field": -0.3, "pitch": 9.0}, reference_particle("deuteron", p0c=1e9), 1),
        ({**ODD, "field": 12.0, "pitch": 40.0}, reference_particle("antiproton", p0c=1e11), 1),
    ],
    ids=["RHIC", "7 TeV", "electron", "other charge", "slow deuteron", "strong"],
)
def test_the_body_obeys_the_equations_of_motion(fields, particle, chi):
    helix = xst.HelicalDipole(**fields)
    line = line_of(helix, particle=particle)

    def start(slopes):
        return {**START, "x": 0, "y": 0, "px": slopes[0], "py": slopes[1], "chi": chi}

    # From the axis back to the axis, where the ends do nothing.
    aimed = start(
        fsolve(lambda slopes: tracked(line, start(slopes))[0][[0, 2]], [0, 0], xtol=1e-10)
    )
    expected = integrated(body_field(helix), helix.length, particle, aimed)
    assert_alike(tracked(line, aimed), expected, orbit=2e-10, spin=1e-8)


def hard_and_soft(helix, particle, start, margin=0.3):
    gap = xt.Drift(length=margin, model="exact")
    hard = tracked(line_of(gap, helix, gap.copy(), particle=particle), start)
    return hard, integrated(
        softened_field(helix, margin), helix.length + 2 * margin, particle, start
    )


def test_the_ends_are_the_limit_of_a_short_maxwellian_fringe():
    helix = xst.HelicalDipole(**{**ODD, "length": 0.9, "field": 0.1})
    start = {**START, "px": 1e-2, "py": -5e-3}
    # What is left is of second order in the field, and depends on the fringe's width.
    assert_alike(*hard_and_soft(helix, PROTON, start), orbit=4e-10, spin=1e-7)

    # That is a small part of what the ends do.
    cut_off = integrated(body_field(helix), helix.length, PROTON, start)
    with_ends = tracked(line_of(helix.copy()), start)
    assert np.abs(cut_off[0] - with_ends[0])[[1, 3]].max() > 1e-7
    assert np.abs(cut_off[1] - with_ends[1]).max() > 2e-5


def test_the_ends_have_the_twist_that_is_left_at_high_energy():
    """It is (G·γ·B/Bρ)²·x·y/8, or 3e-6 here. The corners of a square single it out."""
    particle, total = reference_particle("proton", p0c=1e14), np.zeros(3)
    for x, y in 3e-3 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]):
        helix = xst.HelicalDipole(length=0.9, field=3.0, pitch=3.6)
        hard, soft = hard_and_soft(helix, particle, {**START, "x": x, "px": 0, "y": y, "py": 0})
        total += np.sign(x * y) * Rotation.from_matrix(hard[1] @ soft[1].T).as_rotvec() / 4
    assert np.abs(total).max() < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_the_map_is_symplectic_and_backtracking_undoes_it(seed):
    random = np.random.default_rng(seed)
    sizes = {name: value * random.uniform(0.3, 2) for name, value in ODD.items()}
    helix = xst.HelicalDipole(**{**sizes, "handedness": (-1) ** seed}, rot_x_rad=1e-3, shift_x=0.01)
    line = line_of(helix, particle=reference_particle("proton", p0c=8e9))
    steps = 1e-4 * np.kron(np.eye(6), [1, -1, 2, -2])
    names = (*COORDINATES[:5], "pzeta")
    starts = np.array([*START.values()])[:, None] + steps
    particles = line.build_particles(**dict(zip(names, starts, strict=True)))
    line.track(particles)
    ends = np.array([getattr(particles, name) for name in names]).reshape(6, 6, 4)
    matrix, form = ends @ [8, -8, -1, 1] / 12e-4, np.kron(np.eye(3), [[0, 1], [-1, 0]])
    np.testing.assert_allclose(matrix.T @ form @ matrix, form, atol=2e-11)

    end, rotation = tracked(line)
    back = tracked(line, dict(zip(COORDINATES, end, strict=True)), backtrack=True)
    assert_alike(back, ([*START.values()], rotation.T), orbit=1e-14, spin=1e-13)


def test_without_an_anomalous_moment_the_spin_follows_the_path():
    particle = xt.Particles("proton", p0c=1e10, anomalous_magnetic_moment=0)
    line = line_of(xst.HelicalDipole(**ODD), particle=particle)

    def direction(coordinates):
        across = coordinates[[1, 3]] / (1 + coordinates[5])
        return np.r_[across, np.sqrt(1 - across @ across)]

    end, rotation = tracked(line)
    np.testing.assert_allclose(
        rotation @ direction(np.r_[*START.values()]), direction(end), atol=1e-9
    )


def test_without_a_field_it_is_a_drift_and_the_survey_is_straight():
    line = line_of(xst.HelicalDipole(length=2.4))
    assert_alike(tracked(line), tracked(line_of(xt.Drift(length=2.4, model="exact"))), 1e-15, 1e-14)
    line.elements[0].field = 4
    survey = line.survey()
    assert (survey.X[-1], survey.Y[-1], survey.Z[-1], line.get_length()) == (0, 0, 2.4, 2.4)


@pytest.mark.parametrize("spin_model", ["auto", None])
def test_a_roll_is_an_entry_angle(spin_model):
    rolled = line_of(xst.HelicalDipole(**{**ODD, "entry_angle": 0.2}, rot_s_rad=0.4))
    rolled.configure_spin(spin_model)
    assert_alike(tracked(rolled), tracked(line_of(xst.HelicalDipole(**ODD))), 1e-15, 1e-13)


def test_a_shifted_helix_acts_on_the_shifted_particle():
    end, rotation = tracked(line_of(xst.HelicalDipole(**ODD, shift_y=0.02)), {**START, "y": 0.014})
    end[2] -= 0.02
    assert_alike((end, rotation), tracked(line_of(xst.HelicalDipole(**ODD))), 1e-15, 1e-13)


def sliced_line():
    line = line_of(xst.HelicalDipole(**ODD, rot_y_rad=2e-3, shift_x=1e-3, rot_shift_anchor=0.5))
    line["b"] = ODD["field"]
    line.element_refs["e0"].field = line.vars["b"]
    whole = tracked(line)
    line.slice_thick_elements([xt.Strategy(xt.Uniform(3, mode="thick"))], with_progress=False)
    line.cut_at_s([0.2], with_progress=False)
    return line, whole


def test_slices_add_up_to_the_whole_and_follow_it():
    line, whole = sliced_line()
    assert list(line.get_table().element_type).count("ThickSliceHelicalDipole") == 4
    assert_alike(tracked(line), whole, orbit=1e-10, spin=1e-8)
    line["b"] = -1.0
    line["e0"].length, line["e0"].rot_y_rad = 2.0, 0.0
    changed = xst.HelicalDipole(**{**ODD, "field": -1.0, "length": 2.0}, shift_x=1e-3)
    assert_alike(tracked(line), tracked(line_of(changed)), orbit=1e-10, spin=1e-8)


def test_thin_slicing_is_refused_and_a_point_snake_may_cut_it():
    line = line_of(xst.HelicalDipole(**ODD))
    whole = tracked(line)
    with pytest.raises(NotImplementedError, match="only supports thick slicing"):
        line.slice_thick_elements([xt.Strategy(xt.Teapot(2))], with_progress=False)
    xst.insert_snake(line, "idle", at=0.5, angle=0.0)
    assert_alike(tracked(line), whole, orbit=1e-10, spin=1e-8)


def test_it_is_saved_copied_and_sent_with_the_line(tmp_path):
    line, _ = sliced_line()
    line.to_json(path := tmp_path / "line.json")
    saved = json.loads(path.read_text())
    assert {saved["elements"][name]["xspintune_format"] for name in ("e0", "e0..1")} == {2}
    line.build_tracker()
    twins = [xst.load(path), line.copy(), pickle.loads(_xtrack.pickled(line))]
    for each in (line, *twins):
        each["b"] = 1.0
        assert_alike(tracked(each), tracked(line), orbit=0, spin=0)
    saved["elements"]["e0"]["xspintune_format"] = 99
    path.write_text(json.dumps(saved))
    with pytest.raises(xst.SpinError, match="HelicalDipole"):
        xst.load(path)


@pytest.mark.parametrize(("model", "tolerance"), [("mean", 1e-3), ("quantum", 0.1)])
def test_it_radiates_as_a_bend_of_its_field(model, tolerance):
    electron = reference_particle("electron", p0c=2e10)
    line = line_of(xst.HelicalDipole(length=2.4, field=1.0), particle=electron)
    line.cut_at_s([1.0], with_progress=False)
    line.configure_radiation(model=model)
    particles = line.build_particles(x=np.zeros(300))
    line.track(particles)
    curvature, gamma = constants.c / 2e10, electron.gamma0[0]
    loss = 2 / 3 * constants.value("classical electron radius") * gamma**3 * curvature**2 * 2.4
    assert -particles.delta.mean() == pytest.approx(loss, rel=tolerance)


def test_a_particle_that_the_field_turns_round_is_lost():
    line = line_of(xst.HelicalDipole(**ODD), particle=reference_particle("proton", p0c=1e8))
    line.track(particles := line.build_particles(x=0))
    assert particles.state[0] <= 0


def test_one_twist_has_the_shift_and_the_rotation_of_the_closed_form():
    particle = reference_particle("proton", p0c=1e13)
    helix = xst.HelicalDipole(length=2.4, field=4.0)
    end, rotation = tracked(line_of(helix, particle=particle), {"x": 0.0})
    k, rigidity = 2 * np.pi / 2.4, 1e13 / constants.c
    assert end[2] == pytest.approx(-4.0 * 2.4**2 / (2 * np.pi * rigidity), rel=1e-6)
    chi = particle.anomalous_magnetic_moment[0] * particle.gamma0[0] * 4.0 / (k * rigidity)
    expected = Rotation.from_rotvec([0, -2 * np.pi * chi, -2 * np.pi]).as_matrix()
    np.testing.assert_allclose(rotation, expected, atol=1e-6)


@pytest.mark.parametrize(
    "bad",
    [
        {"length": 0},
        {"length": None},
        {"pitch": -1},
        {"field": np.nan},
        {"field": "4"},
        {"handedness": 0},
    ],
)
def test_bad_fields_are_refused_by_name(bad):
    with pytest.raises(xst.SpinError, match=next(iter(bad))):
        xst.HelicalDipole(**{**ODD, **bad})
