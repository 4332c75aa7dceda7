"""A later xtrack that renames a field, drops a class or tracks otherwise gives no wrong number."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xtrack as xt
from packaging.requirements import Requirement

import xspintune as xst
from xspintune import _xtrack
from xspintune.elements import SpinCorrection, closed_forms, compatibility, parents, required_fields

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # the deprecated classes count too
every_class = pytest.mark.parametrize("cls", parents.FAMILIES, ids=lambda cls: cls.__name__)


def quadrupole():
    line = xt.Line(elements={"q": xt.Quadrupole(length=1, k1=0.3)})
    line.particle_ref = xt.Particles("proton", p0c=3e9, anomalous_magnetic_moment=1.79)
    return line


def hide(monkeypatch, name):
    fields = _xtrack.c_fields

    def without(cls):
        numbers, arrays = fields(cls)
        return {key: place for key, place in numbers.items() if key != name}, arrays - {name}

    monkeypatch.setattr(_xtrack, "c_fields", without)


@pytest.fixture
def nothing_passed(monkeypatch, tmp_path):
    monkeypatch.setattr(compatibility, "cache_folder", lambda: tmp_path)


@every_class
def test_every_field_that_is_read_is_declared(cls):
    numbers, arrays = _xtrack.c_fields(cls)
    read = numbers.keys() & {*parents._members("numbers"), *parents._members("places")}
    read |= {f"{name}[]" for name in arrays & set(parents._members("arrays"))}
    assert set(required_fields.FIELDS[cls.__name__].split()) == read


@pytest.mark.parametrize("name", ["k1", "shift_y", "knl", "radiation_flag", "weight"])
def test_a_renamed_field_is_named_and_the_line_is_left_alone(monkeypatch, name):
    line, completed = quadrupole(), quadrupole()
    for each in (line, completed):
        each.cut_at_s([0.4], with_progress=False)
    xst.complete_spin_transport(completed)
    names = list(line.element_names)
    hide(monkeypatch, name)
    assert "xst_read_parent" in parents.c_source()  # as on import
    with pytest.raises(xst.SpinError, match=f"Quadrupole in xtrack .* lack {name}.*Upgrade"):
        xst.complete_spin_transport(line)
    assert list(line.element_names) == names
    with pytest.raises(xst.SpinError, match=f"lack {name}"):
        xt.Line.from_dict(completed.to_dict(), classes=xst.element_classes).build_tracker()


def test_a_field_of_another_class_does_not_matter(monkeypatch):
    hide(monkeypatch, "ks_profile")
    assert list(xst.complete_spin_transport(quadrupole()).action) == ["corrected"]


@every_class
def test_the_proof_holds_and_would_fail_without_the_correction(cls, monkeypatch):
    assert closed_forms.failure(cls, {}) is None
    monkeypatch.setattr(closed_forms, "SpinCorrection", lambda name: xst.SpinRotator(angle=0))
    assert "is off by" in closed_forms.failure(cls, {})


def test_a_failed_proof_is_an_error_and_is_not_remembered(monkeypatch, nothing_passed, tmp_path):
    monkeypatch.setattr(closed_forms, "SpinCorrection", lambda name: xst.SpinRotator(angle=1e-3))
    with pytest.raises(xst.SpinError, match=r"Quadrupole in xtrack .* is off by"):
        xst.complete_spin_transport(quadrupole())
    assert not list(tmp_path.iterdir())


def test_a_proof_runs_once_for_each_version(monkeypatch, nothing_passed):
    proven = []
    monkeypatch.setattr(closed_forms, "failure", lambda cls, config: proven.append(cls))
    digest = compatibility._digest_of_both_sides.__wrapped__
    monkeypatch.setattr(compatibility, "_digest_of_both_sides", digest)
    for version, count in (("1.0", 1), ("1.0", 1), ("1.1", 2)):
        monkeypatch.setattr(xt, "__version__", version)
        monkeypatch.setattr(compatibility, "_passed", set())  # as in a new process
        compatibility.require_correctable([SpinCorrection, xt.ThickSliceBend], {})
        assert proven == count * [xt.Bend]


def test_it_imports_without_the_deprecated_classes():
    script = """
import xtrack as xt
del xt.SRotation, xt.XRotation, xt.YRotation, xt.XYShift, xt.ZetaShift, xt.Solenoid
del xt.SimpleThinBend, xt.SimpleThinQuadrupole
import xspintune.cli
from xspintune.elements.parents import c_source
assert "xst_read_SolenoidData" not in c_source() and "xst_read_BendData" in c_source()
from xsuite import PREBUILT_KERNELS_LOCATION, get_suitable_kernel  # as xtrack does
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "xsuite cannot be imported" in run.stderr  # since xcoll still names those classes


def test_a_lost_private_attribute_is_named(monkeypatch):
    monkeypatch.setattr(xt, "__version__", "1.0")
    assert _xtrack.missing_internals() == []
    monkeypatch.delattr(xt.Environment, "_get_drift")
    with pytest.warns(xst.SpinWarning, match="xtrack 1.0 lacks Line.env._get_drift, .*Upgrade"):
        compatibility.warn_of_missing_internals()


def test_no_later_xsuite_is_downgraded_and_ci_runs_the_oldest():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))
    bounds = {r.name: r.specifier for r in map(Requirement, project["project"]["dependencies"])}
    for name in ("xtrack", "xpart", "xobjects", "xdeps", "xsuite"):
        assert [bound.operator for bound in bounds[name]] == [">="]
    (oldest,) = bounds["xsuite"]
    assert f"xsuite=={oldest.version}" in (root / ".ci" / "run").read_text("utf-8")
