"""Every element class of xtrack: after completion a spin with G = 0 follows the velocity, or the
check reports the element."""

import re

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst
from xspintune.transport import check_spin_transport, complete_spin_transport

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # the deprecated classes count too

MOVED = {"rot_s_rad": 0.4, "shift_x": 1e-3, "shift_y": -2e-3, "shift_s": 3e-3}
TURNED = {**MOVED, "rot_x_rad": 2e-3, "rot_y_rad": -3e-3, "rot_s_rad_no_frame": 0.02}
FRINGES = {"edge_entry_active": True, "edge_exit_active": True}
FACES = {
    "edge_entry_angle": 0.1,
    "edge_exit_angle": -0.2,
    "edge_exit_fint": 0.5,
    "edge_exit_hgap": 0.02,
}
FULL = {"edge_entry_model": "full", "edge_exit_model": "dipole-only"}
RF = {"frequency": 4e8, "phase": 1.0}
ROTATION = np.kron(np.eye(3), [[0.6, 0.8], [-0.8, 0.6]])


class Kicks:
    def interact(self, particles):
        particles.px += 1e-4


def spline(value):
    return xt.Spline4(value, 0.0, value, 0.0, value)


# Completion mends these, or xtrack has them right.
FOLLOW = {
    "Bend": lambda: xt.Bend(length=2, angle=0.2, k1=0.1, k2=3, **FACES),
    "Bend, full edges": lambda: xt.Bend(length=2, angle=0.2, k1=0.1, **FACES, **FULL),
    "Bend, weak": lambda: xt.Bend(length=3, angle=5e-3),
    "Bend, weak with a gradient": lambda: xt.Bend(length=3, angle=5e-3, k1=1e-3),
    "Bend, expanded": lambda: xt.Bend(length=2, angle=0.2, k1=0.1, model="mat-kick-mat"),
    "Bend, straight": lambda: xt.Bend(length=1, k0=0.01, edge_exit_model="suppressed"),
    "RBend": lambda: xt.RBend(length_straight=2, angle=0.2, k1=0.1),
    "RBend, straight body": lambda: xt.RBend(
        length_straight=2,
        angle=0.2,
        k1=0.1,
        rbend_model="straight-body",
        rbend_angle_diff=0.04,
        **FULL,
    ),
    "Magnet": lambda: xt.Magnet(length=1, k0=0.02, k1s=0.3, k3=100, **FACES),
    "Quadrupole": lambda: xt.Quadrupole(length=1, k1=0.5, k1s=0.1, **FRINGES),
    "Sextupole": lambda: xt.Sextupole(length=0.5, k2=80, **FRINGES),
    "Octupole": lambda: xt.Octupole(length=0.5, k3=1e4, **FRINGES),
    "Multipole": lambda: xt.Multipole(knl=[0.1, 0.3], ksl=[1e-3], hxl=0.1),
    "Multipole, with a length": lambda: xt.Multipole(knl=[0.1, 0.3], hxl=0.1, length=1),
    "Multipole, thick": lambda: xt.Multipole(knl=[0.01, 0.3], length=1, isthick=True),
    "Multipole, thick bend": lambda: xt.Multipole(knl=[0.1], hxl=0.1, length=1, isthick=True),
    "SimpleThinBend": lambda: xt.SimpleThinBend(knl=[0.1], hxl=0.1, length=1),
    "SimpleThinQuadrupole": lambda: xt.SimpleThinQuadrupole(knl=[0, 0.3]),
    "DipoleEdge": lambda: xt.DipoleEdge(k=0.1, e1=0.2),
    "DipoleEdge, full": lambda: xt.DipoleEdge(k=0.1, e1=0.2, model="full", side="exit"),
    "MagnetEdge": lambda: xt.MagnetEdge(model="full", kn=[0.1, 0.5], face_angle=0.2),
    "MultipoleEdge": lambda: xt.MultipoleEdge(kn=[0, 5], order=1, is_exit=True),
    "UniformSolenoid": lambda: xt.UniformSolenoid(length=2, ks=0.4, knl=[1e-3, 0.1], x0=1e-3),
    "VariableSolenoid": lambda: xt.VariableSolenoid(length=2, ks_profile=[0.1, 0.4]),
    "Solenoid": lambda: xt.Solenoid(length=2, ks=0.4, knl=[1e-3, 0.1], num_multipole_kicks=3),
    "Rotation": lambda: xt.Rotation(rot_x_rad=0.01, rot_y_rad=0.02, rot_s_rad=0.3),
    "SRotation": lambda: xt.SRotation(angle=20),
    "XRotation": lambda: xt.XRotation(angle=1),
    "YRotation": lambda: xt.YRotation(angle=1),
    "Misalignment": lambda: xt.Misalignment(theta=0.01, phi=0.02, psi=0.1, length=1),
    "ReferenceEnergyIncrease": lambda: xt.ReferenceEnergyIncrease(Delta_p0c=1e7),
    "ReferenceEnergyChange": lambda: xt.ReferenceEnergyChange(p0c=3.01e9),
}
# In an electric field the spin lags. These are compared with the Thomas-BMT equation elsewhere.
ELECTRIC = {
    "Cavity": lambda: xt.Cavity(voltage=1e7, length=1, **RF),
    "CrabCavity": lambda: xt.CrabCavity(crab_voltage=1e6, length=1, **RF),
    "RFMultipole": lambda: xt.RFMultipole(knl=[1e-3, 0.2], **RF),
}
REPORTED = {
    "LineSegmentMap": lambda: xt.LineSegmentMap(qx=0.2, qy=0.3, betx=5, bety=5),
    "FirstOrderTaylorMap": lambda: xt.FirstOrderTaylorMap(m1=ROTATION),
    "SecondOrderTaylorMap": lambda: xt.SecondOrderTaylorMap(
        k=np.zeros(6), R=ROTATION, T=np.zeros((6, 6, 6)), length=0
    ),
    "Elens": lambda: xt.Elens(
        current=5, inner_radius=3e-3, outer_radius=6e-3, elens_length=3, voltage=1e4
    ),
    "Wire": lambda: xt.Wire(L_phy=1, L_int=2, current=100, xma=0.01),
    "NonLinearLens": lambda: xt.NonLinearLens(knll=1e-5, cnll=0.01),
    "Wedge": lambda: xt.Wedge(angle=0.1, k=0.1),
    "ACDipole": lambda: xt.ACDipole(volt=1e-3, freq=0.31, ramp=[50, 100, 5000, 6000], plane="v"),
    "ElectronCooler": lambda: xt.ElectronCooler(
        current=1e6, length=3, radius_e_beam=0.02, temp_perp=0.1, temp_long=1e-3, magnetic_field=0.1
    ),
    "Exciter": lambda: xt.Exciter(samples=[1, 1], sampling_frequency=1e6, frev=1e6, knl=[1e-4]),
    "BFieldExpansion": lambda: xt.BFieldExpansion(length=1, k1=0.3),
    "SplineBoris": lambda: xt.SplineBoris(by=(spline(0.1), spline(20.0)), length=1.0, n_steps=2),
    "BorisSpatialIntegrator": lambda: xt.BorisSpatialIntegrator(
        lambda x, y, z: (0 * x, 0 * x + 0.1, 0 * x), 0, 1, 4
    ),
    "BeamInteraction": lambda: xt.BeamInteraction(interaction_process=Kicks()),
}
STRAIGHT_ON = """Drift DriftExact Device Marker XYShift Translation ZetaShift TimeDelay SyncTime
    LimitRect LimitRacetrack LimitEllipse LimitPolygon LimitRectEllipse LongitudinalLimitRect
    ParticlesMonitor LastTurnsMonitor BeamPositionMonitor BeamSizeMonitor BeamProfileMonitor
    MultiElementMonitor BeamStatsMonitor ParticlesInjectionSample
    DriftSlice DriftExactSlice ThickSliceDevice"""
# Bases and tools; two that xtrack cannot track; and one that wraps another program.
NOT_ELEMENTS = """BeamElement Line PipelineMultiTracker RandomExponential RandomNormal RandomUniform
    RandomUniformAccurate RandomRutherford DipoleFringe TempRF RFT_Element"""
SLICED = ["Bend", "Bend, full edges", "RBend", "RBend, straight body", "Quadrupole", "Sextupole"]
SLICED += ["Octupole", "Multipole, thick", "Cavity", "CrabCavity"]
SLICINGS = [(case, mode) for case in SLICED for mode in ("thin", "thick")]
SLICINGS += [("UniformSolenoid", "thick")]
MOVABLE = [
    case for case in FOLLOW if not re.match("Simple|.?Rotation|Misalignment|Reference", case)
]
CASES = FOLLOW | ELECTRIC | REPORTED


def line_of(case, mode=None, anomaly=1.8, **misalignment):
    element = CASES[case]()
    for name, value in misalignment.items():
        setattr(element, name, value)
    line = xt.Line(elements={"it": element, "end": xt.Drift(length=1)}, element_names=["it", "end"])
    line.particle_ref = xt.Particles("proton", p0c=3e9, anomalous_magnetic_moment=anomaly)
    if mode:
        line.slice_thick_elements([xt.Strategy(xt.Uniform(3, mode=mode), name="it")])
    return line


def directions(particles):
    x, y = particles.px / (1 + particles.delta), particles.py / (1 + particles.delta)
    return np.array([x, y, np.sqrt(1 - x**2 - y**2)])


def spins(particles):
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def launch(line, anomaly=0.0):
    """Particles whose spins point where they are going."""
    offsets = np.random.default_rng(1).normal(scale=2e-3, size=(6, 12))
    particles = xt.Particles(
        "proton",
        p0c=3e9,
        anomalous_magnetic_moment=anomaly,
        **dict(zip(("x", "px", "y", "py", "zeta", "delta"), offsets, strict=True)),
    )
    particles.spin_x, particles.spin_y, particles.spin_z = directions(particles)
    line.track(particles)
    assert (particles.state > 0).all()
    return particles


def assert_follows_after_completion(line):
    for accuracy, tolerance in {1e-6: 3e-8, 1e-10: 1e-11}.items():
        complete_spin_transport(line, accuracy)
        particles = launch(line)
        assert np.abs(spins(particles) - directions(particles)).max() < tolerance
    # A first-order model is kept, and the spin follows the orbit that it gives.
    for reason in check_spin_transport(line).reason:
        assert re.search("only to first order|lost its edges", reason)


def test_every_class_has_a_case():
    lines = [line_of(case) for case in CASES]
    lines += [line_of(*slicing) for slicing in [*SLICINGS, ("BFieldExpansion", "thick")]]
    covered = {kind for line in lines for kind in line.get_table().element_type}
    classes = {
        cls.__name__ for cls in vars(xt).values() if isinstance(cls, type) and hasattr(cls, "track")
    }
    assert classes - covered - {*STRAIGHT_ON.split(), *NOT_ELEMENTS.split()} == set()


@pytest.mark.parametrize("case", FOLLOW)
def test_spin_follows_the_velocity(case):
    assert_follows_after_completion(line_of(case))


@pytest.mark.parametrize("case", MOVABLE)
def test_spin_follows_in_misaligned_elements(case):
    assert_follows_after_completion(line_of(case, **TURNED, rot_shift_anchor=0.3))


@pytest.mark.parametrize("case, mode", [each for each in SLICINGS if each[0] in FOLLOW])
def test_spin_follows_in_moved_slices(case, mode):
    assert_follows_after_completion(line_of(case, mode, **(TURNED if mode == "thick" else MOVED)))


@pytest.mark.parametrize("case, mode", SLICINGS)
def test_slices_turn_the_spin_as_the_whole_does(case, mode):
    whole, sliced = line_of(case, **MOVED), line_of(case, **MOVED)
    count, tolerance = (3, 3e-7) if mode == "thick" else (100, 1e-5)
    if case not in ELECTRIC:
        for line in (whole, sliced):
            line["it"].integrator, line["it"].num_multipole_kicks = "yoshida-6", 210
            if hasattr(line["it"], "model") and "Bend" not in case:
                line["it"].model = "drift-kick-drift-expanded"
    scheme = xt.Teapot(count, mode=mode)
    sliced.slice_thick_elements([xt.Strategy(scheme, name="it")])
    complete_spin_transport(whole)
    complete_spin_transport(sliced)
    # A thin-lens bend has no terms of second order in the angles, which are 2 mrad here.
    tolerance *= 5 if mode == "thin" and "Bend" in case else 1
    assert np.abs(spins(launch(sliced, 1.8)) - spins(launch(whole, 1.8))).max() < tolerance


@pytest.mark.parametrize("case", ELECTRIC)
def test_rf_is_found_and_mended(case):
    line = line_of(case)
    assert list(check_spin_transport(line).name) == ["it"]
    assert list(complete_spin_transport(line).action) == ["corrected"]
    assert len(check_spin_transport(line)) == 0


@pytest.mark.parametrize(
    "case, mode", [*((case, None) for case in REPORTED), ("BFieldExpansion", "thick")]
)
def test_what_cannot_be_mended_is_reported(case, mode):
    line = line_of(case, mode)
    names = ["it..0", "it..1", "it..2"] if mode else ["it"]
    report = complete_spin_transport(line)
    assert list(report.name) == names and set(report.action) == {"not mended"}
    found = check_spin_transport(line)
    assert list(found.name) == names and not found.mendable.any()
    # xtrack has no kernel for an exciter with spin switched on, and the probes say so.
    assert case == "Exciter" or (found.size > 0).all(), found.reason


@pytest.mark.parametrize(
    "case",
    [
        "Bend, full edges",
        "RBend, straight body",
        "Quadrupole",
        "Multipole",
        "UniformSolenoid",
        "Solenoid",
        "Cavity",
    ],
)
def test_backtracking_brings_the_spin_back(case):
    line = line_of(case, **TURNED)
    complete_spin_transport(line)
    start = launch(xt.Line([xt.Marker()]), 1.8)
    particles = start.copy()
    line.track(particles)
    assert np.abs(spins(particles) - spins(start)).max() > 1e-6
    line.track(particles, backtrack=True)
    np.testing.assert_allclose(spins(particles), spins(start), rtol=0, atol=1e-11)


def test_a_rotator_is_never_reported():
    line = xt.Line([xst.SpinRotator(angle=1.0)])
    assert len(check_spin_transport(line)) == len(complete_spin_transport(line)) == 0
