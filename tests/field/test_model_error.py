"""Lines that keep first-order models: the finding, the warning, its remedy, and saved lines."""

import json
import pickle
import re
import warnings

import numpy as np
import pytest
import xtrack as xt
from rings import DATA, load_complete, state_of, tune_shift

import xspintune as xst
from xspintune.elements import SpinCorrection
from xspintune.field import model_error

SECTOR_SHIFT = -0.035807  # per metre of jy, from the Lorentz and Thomas-BMT equations
ANGLE = np.pi / 8


def ring(bend, voltage=2e5, extra=()):
    """Eight cells for deuterons. `bend` maps the names of a bend's parts to the elements."""
    elements = {
        "qf": xt.Quadrupole(length=0.3, k1=1.0),
        "qd": xt.Quadrupole(length=0.3, k1=-1.1),
        "d": xt.Drift(length=0.4),
        "rf": xt.Cavity(voltage=voltage, harmonic=4),
        **dict(bend),
        **dict(extra),
    }
    arc = [name for name, _ in bend]
    cell = ["qf", "d", *arc, "d", "qd", "d", *arc, "d"]
    line = xt.Line(elements=elements, element_names=[*8 * cell, *dict(extra), "rf"])
    line.particle_ref = xt.Particles(
        mass0=1875.61294e6, p0c=2e9, anomalous_magnetic_moment=-0.142987
    )
    xst.complete_spin_transport(line)
    return line


def thick(edge="linear", **fields):
    edges = {"edge_entry_model": edge, "edge_exit_model": edge, **fields}
    return [("b", xt.Bend(length=3.3, angle=ANGLE, **edges))]


def between_edges(model="linear", side="entry", own=False):
    entry, exit_ = (xt.DipoleEdge(k=ANGLE / 3.3, model=model, side=at) for at in ("entry", side))
    body = thick("full", edge_entry_active=own, edge_exit_active=own)
    return [("e1", entry), *body, ("e2", exit_)]


def warned(line, **options):
    """The field, and the text of its one warning or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = xst.spin_field(line, **options)
    assert [each.category for each in caught] in ([], [xst.SpinTransportWarning])
    return field, str(caught[0].message) if caught else None


def follow_remedy(line, text):
    for statement in text.partition("The remedy:")[2].splitlines():
        exec(statement.strip(), {"line": line, "xst": xst})


def stated_effect(text):
    return float(re.search(r"off by (\S+)", text)[1])


FIRST_ORDER = {
    "linear edges": thick,
    "expanded body": lambda: thick("full", model="mat-kick-mat"),
    "linear dipole edges": between_edges,
    "an exit marked as an entry": lambda: between_edges("full"),
    "edges that count twice": lambda: between_edges("full", "exit", own=True),
}


@pytest.mark.parametrize("bend", FIRST_ORDER.values(), ids=FIRST_ORDER)
def test_the_warning_has_the_effect_and_its_remedy_gives_the_right_value(bend):
    right, line = xst.spin_field(ring(thick("full")), jy=1e-6), ring(bend())
    line.build_tracker()
    before = state_of(line)
    field, text = warned(line, jy=1e-6)
    assert state_of(line) == before and field.is_current()
    assert stated_effect(text) == pytest.approx(field.spin_tune - right.spin_tune, rel=0.06)

    findings, report = xst.check_spin_transport(line), xst.complete_spin_transport(line)
    assert len(findings) and not findings.mendable.any() and "line." in findings.reason[0]
    assert list(report.reason) == list(findings.reason) and set(report.action) == {"not mended"}
    assert state_of(line) == before

    follow_remedy(line, text)
    assert xst.spin_field(line, jy=1e-6).spin_tune == pytest.approx(right.spin_tune, abs=1e-9)
    assert len(xst.check_spin_transport(line)) == 0


@pytest.mark.parametrize("seed", range(8))
def test_it_warns_just_where_the_effect_exceeds_tol_and_a_hundredth_of_the_shift(seed):
    random = np.random.default_rng(seed)
    snake = [("snake", xst.SpinRotator(axis=(1, 0, 1), angle=random.uniform(0.1, 3)))]
    faces = dict(
        zip(("edge_entry_angle", "edge_exit_angle"), random.uniform(0, 0.1, 2), strict=True)
    )
    line = ring(thick(**faces), voltage=2e5 * (seed % 4 > 0), extra=snake * (seed % 2))
    actions = {"jy" if seed % 3 else "jx": 10 ** random.uniform(-6, -4)}
    actions["jzeta"] = 1e-6 * (seed in (2, 5))
    field, text = warned(line, **actions)
    line.configure_bend_model(edge="full")
    effect = abs(field.spin_tune - xst.spin_field(line, **actions).spin_tune)
    shift = abs(field.spin_tune - field.closed_orbit_spin_tune)
    assert bool(text) == (effect > max(1e-8, 0.01 * shift))


def test_a_loose_tolerance_ends_the_warning():
    assert warned(ring(thick()), jy=1e-6)[1] and not warned(ring(thick()), jy=1e-6, tol=1e-4)[1]


def test_a_linear_edge_twists_about_the_path_and_so_is_right_in_a_flat_ring_without_rf():
    line = load_complete(DATA / "sector_bends.madx")
    line.configure_bend_model(edge="linear")
    assert tune_shift(line, jy=1e-6) / 1e-6 == pytest.approx(SECTOR_SHIFT, rel=1e-3)


def test_the_remedy_leaves_a_suppressed_edge_off():
    line = ring(thick(edge_exit_model="suppressed"))
    (reason,) = xst.check_spin_transport(line).reason
    exec(reason.partition(": ")[2], {"line": line})
    assert (line["b"].edge_entry_model, line["b"].edge_exit_model) == ("full", "suppressed")
    assert len(xst.check_spin_transport(line)) == 0


@pytest.mark.parametrize("sliced", [False, True])
def test_quadrupole_fringes_matter_beside_a_solenoid_snake(sliced):
    line = load_complete(DATA / "solenoid_snake.madx")
    right = xst.spin_field(line, jx=1e-6).spin_tune
    line.configure_quadrupole_model(edge="suppressed")
    if sliced:
        thick_slices = xt.Strategy(xt.Uniform(2, mode="thick"), element_type=xt.Quadrupole)
        line.slice_thick_elements([xt.Strategy(None), thick_slices])
        xst.complete_spin_transport(line)
    field, text = warned(line, jx=1e-6)
    assert stated_effect(text) == pytest.approx(field.spin_tune - right, rel=0.06)
    follow_remedy(line, text)
    assert xst.spin_field(line, jx=1e-6).spin_tune == pytest.approx(right, abs=1e-10)


def test_a_thin_ring_that_has_lost_its_edges(tmp_path):
    path = tmp_path / "thin.madx"
    path.write_text(
        (DATA / "sector_bends.madx").read_text()
        + "select, flag=makethin, slice=16; makethin, sequence=ring, makedipedge=false;"
        + "use, sequence=ring;"
    )
    line = load_complete(path)
    assert "lost its edges" in xst.check_spin_transport(line).reason[0]
    _, text = warned(line, jy=1e-6)
    assert "makedipedge=true" in text
    stated_shift = float(re.search(r"second-order models (\S+)\.", text)[1])
    assert stated_shift / 1e-6 == pytest.approx(SECTOR_SHIFT, rel=2e-3)


def test_thin_bends_with_rf_are_compared_with_thick_ones():
    line = ring(thick("full"))
    right = xst.spin_field(line, jx=1e-6).spin_tune
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(16), name="b")])
    xst.complete_spin_transport(line)
    field, text = warned(line, jx=1e-6)
    assert "keep the bends thick" in text
    assert stated_effect(text) == pytest.approx(field.spin_tune - right, rel=0.06)
    assert not warned(line, jy=1e-6, method="4d")[1]


def test_right_models_and_edges_that_are_off_cost_no_second_solve(monkeypatch):
    monkeypatch.delattr(model_error, "with_second_order")
    for bend in (thick("full"), thick(edge_entry_active=False, edge_exit_active=False)):
        line = ring(bend)
        assert not warned(line, jy=1e-6)[1]
        assert len(xst.check_spin_transport(line)) == 0


def test_an_interrupted_comparison_leaves_the_line_as_it_was(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    line = ring(thick())
    line.build_tracker()
    before = state_of(line)
    monkeypatch.setattr(model_error, "FieldSolver", interrupt)
    with pytest.raises(KeyboardInterrupt):
        xst.spin_field(line, jy=1e-6)
    assert state_of(line) == before


def test_a_line_of_format_1_keeps_its_field_also_when_it_is_saved_again(tmp_path):
    saved_field, path = DATA / "linear_edges_field_format_1.json", tmp_path / "line.json"
    line = xst.load(DATA / "linear_edges_format_1.json")
    xst.complete_spin_transport(line)
    line.to_json(path)
    for each in (line, line.copy(), xst.load(path), pickle.loads(pickle.dumps(line.copy()))):
        assert xst.SpinField.from_json(saved_field, each).is_current()

    saved = json.loads(path.read_text())
    correction = saved["elements"]["spin_b..correction"]
    assert correction["xspintune_format"] == 2 and correction.pop("format_1_edges")
    path.write_text(json.dumps(saved))
    with pytest.raises(xst.LineChangedError):
        xst.SpinField.from_json(saved_field, xst.load(path))


def test_a_correction_that_was_pickled_in_format_1_keeps_its_rule():
    state = SpinCorrection("b", accuracy=1e-4, field_after=True).__getstate__()[:2]
    opened = SpinCorrection.__new__(SpinCorrection)
    opened.__setstate__(state)
    assert (opened.parent_name, opened.accuracy) == ("b", 1e-4)
    assert opened.field_after and opened.format_1_edges
