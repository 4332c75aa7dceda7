"""What a Bmad file may hold that has no model here, and mistakes. Each is named with its line."""

import pytest
from bmad_files import loaded

import xspintune as xst

QUAD = "x: quad, l = 1, k1 = 1"
CAVITY = "x: rfcavity, l = 1, voltage = 1e6"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x: wiggler, l = 1, b_max = 1", "wiggler x cannot be modelled"),
        ("x: elseparator, l = 1, hkick = 1e-3", "elseparator x cannot"),
        ("x: sad_mult, l = 1, b1 = 0.1", "sad_mult x cannot"),
        ("x: lcavity, l = 1, gradient = 1e6, is_on = F", "lcavity x cannot"),
        ("parameter[n_part] = 1e10; x: beambeam", "beambeam x cannot"),
        ("x: match, dphi_a = 1", "match x cannot"),
        ("x: gkicker, px_kick = 1", "gkicker x cannot"),
        (f"{QUAD}, grid_field = call::absent.h5", "x has a field map"),
        (f"{QUAD}, field_calc = custom", "x has field_calc"),
        (f"{QUAD}, tracking_method = custom", "x has tracking_method"),
        (f"{QUAD}, a1_elec = 5", "x has a1_elec"),
        (f"{QUAD}, fq1 = 1, fringe_type = full", "x has fq1"),
        (f"{QUAD}, b1_gradient = 1", "x has k1, but Bmad would take b1_gradient"),
        (f"{QUAD}; g: girder = {{x}}, x_offset = 1e-3", "girder g has x_offset"),
        (f"{QUAD}; g: group = {{x}}, var = {{s_position}}, s_position = 1", "g changes s_position"),
        (f"{QUAD}; g: ramper = {{x[k1]: ran()}}, var = {{}}", "g draws random"),
        (f"{QUAD}; g: overlay = {{y}}, var = {{k1}}", "no element y"),
        (f"{QUAD}; g: overlay = {{x}}, var = {{k2}}", "x has no attribute k2"),
        (f"{QUAD}, y_offset = 1e-3; s: solenoid, l = 1, ks = 1, superimpose", r"x\\s overlap"),
        (f"{CAVITY}, harmon = 1; s: solenoid, l = 1, ks = 1, superimpose", "overlap"),
        (f"{QUAD}; m: marker, superimpose, ref = y", "no element y"),
        (f"{QUAD}; m: marker, superimpose, offset = 1e9", "m lies beyond"),
        (f"{QUAD}; m: marker, superimpose, ref = n; n: marker, superimpose", "n is not yet"),
        (f"{CAVITY}, harmon = 1, coupler_strength = 1", "x has coupler_strength"),
        (f"{CAVITY}, harmon = 1, hkick = 1e-3", "x has hkick"),
        (CAVITY, "x has a voltage but no frequency"),
        (f"{CAVITY}, harmon = 1.5; bmad_com[absolute_time_tracking] = T", "x runs on absolute"),
        ("x: taylor, {1: 2 | 2}", "x has the term tt12, which moves"),
        ("x: taylor, {Sx: 2 | 3}", "x has the term ttsx3, which depends"),
        ("x: taylor, {xx 1 |}", "term .* of x cannot be read"),
        ("x: taylor, {Sx: 1 |}, l = 2", "x has a length"),
        ("x: multipole, k0l = 0.1", "x has a dipole term"),
        ("x: multipole, k1l = 0.1, l = 1", "x has a length"),
        ("x: patch, e_tot_offset = 1e6", "x has e_tot_offset"),
        ("x: patch, flexible = T", "x has flexible"),
        ("x: kicker, h_displace = 1e-3", "x has h_displace"),
        ("x: solenoid, l = 1, ks = 1, spin_fringe_on = F", "x has spin_fringe_on"),
        ("x: sbend, l = 1, g = 1, fint, hgap = 1, fringe_type = sad_full", "x has the soft edges"),
        ("x: sbend, l = 1, g = 1, angle = 1", "x has a length, an angle and a curvature"),
        ("x: sbend, angle = 1", "x has an angle but no length"),
        ("x: sbend, l = 1, tilt = 1", "x has no attribute tilt. Did you mean ref_tilt"),
        ("y: marker; x: line[multipass] = (y)", "x is multipass"),
        ("y: marker; x: line = (--y)", "--y reverses"),
        ("x: line = (x)", "x contains itself"),
        ("x: line = (why)", "why is in the line, but is no element"),
        ("x: marker; x: marker", "x is defined already"),
        ("x: marker; x##1[tilt] = 1", "only after expand_lattice"),
        ("x: marker; slice_lattice x", "slice_lattice is not carried out"),
        ("x: marker; twiss", "`twiss` is no statement"),
        ("x: marker; call, file = absent.bmad", "absent.bmad does not exist"),
        ("x: marker; call, file = ring.bmad", "calls itself"),
        ("x: marker; parameter[electric_dipole_moment] = 1e-9", "electric_dipole_moment cannot"),
        ("x: marker; parameter[default_tracking_species] = antiproton", "default_tracking_species"),
        ("x: marker; parameter[particle] = Au+79", "Unknown particle"),
        ("x: marker; parameter[p0c] = 25", "looks like GeV"),
        ("x: marker; bmad_com[new_physics] = T", "bmad_com has no new_physics"),
        ("x: s", "no single class"),
        ("x: quad, l = 1 k1 = 2", "cannot be read at `k1`"),
        ("x: quad, type = a k1 = 2", "missing comma"),
        ("x: quad, l = (1", "brackets"),
        ("x: quad, l = lq", "lq has no value yet"),
        ("x: quad, l = sqrt(-1)", "sqrt of -1 has no value"),
        ("x: quad, l = 1 / 0", "divides by zero"),
        ("x: quad, is_on = maybe", "Give T or F"),
        ("a = 1; a = 2", "a has a value already"),
        ("a = " + 2000 * "(" + "1" + 2000 * ")", "nested too deeply"),
    ],
    ids=lambda text: text[:50],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(xst.SpinError, match=rf"ring.bmad, line 2: .*{cause}"):
        loaded(tmp_path, text, "x")


def test_the_line_is_that_of_the_setting_in_the_called_file(tmp_path):
    (tmp_path / "errors.bmad").write_text("! first\n\nx[b0_elec] = 1")
    with pytest.raises(xst.SpinError, match=r"errors.bmad, line 3: The quadrupole x has b0_elec"):
        loaded(tmp_path, f"{QUAD}\ncall, file = errors.bmad", "x")


def test_what_is_not_in_the_line_or_acts_on_no_single_particle_is_no_obstacle(tmp_path):
    text = f"""parameter[custom_attribute1] = "quadrupole::serial"
        {QUAD}, serial = 4, sr_wake = {{z_max = 1}}, num_steps = 9, fq1 = 1, r_custom(1) = 2
        w: wiggler, l = 1, b_max = 1; g: girder = {{x}}; other: line[multipass] = (w)
        f: fork, to_line = other; particle_start[x] = 1e-3; ptc_com[exact_model] = T"""
    assert loaded(tmp_path, text, "x, f")["x"].k1 == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x: marker; bmad_com[radiation_damping_on] = T", "line 2: radiation_damping_on is not"),
        ("x: rcollimator, pz_aperture_width2 = 0.01", r"pz_aperture_width2 gives to x \(.*line 2"),
    ],
)
def test_warnings(tmp_path, text, cause):
    with pytest.warns(xst.SpinWarning, match=cause):
        loaded(tmp_path, text, "x")


def test_a_missing_energy_is_asked_for(tmp_path):
    (tmp_path / "ring.bmad").write_text("x: marker\nring: line = (x)")
    with pytest.raises(xst.SpinError, match="Give p0c="):
        xst.load(tmp_path / "ring.bmad")


def test_limits(tmp_path):
    text = "x: marker; a: line = (1000*x); b: line = (1000*a)"
    with pytest.raises(xst.SpinError, match=r"ring has 1,000,000,000 elements.*max_elements="):
        loaded(tmp_path, text, "1000*b")
    with pytest.raises(xst.SpinError, match="max_elements="):
        loaded(tmp_path, "x: marker; m: marker, superimpose, ref = x", "6*x", max_elements=10)
    for n in range(40):
        (tmp_path / f"{n}.bmad").write_text(2 * f"call, file = {n + 1}.bmad\n" * (n < 39))
    with pytest.raises(xst.SpinError, match=r"again and again.*timeout="):
        xst.load(tmp_path / "0.bmad", timeout=0.2)
