"""Statements that swallow their neighbour, and the work that many statements take."""

import sys

import pytest
from bmad_files import loaded

import xspintune as xst

ELECTRON = "parameter[particle] = electron"
DRIFT = "d: drift, l = 1"


# What is swallowed, kept and refused here is what Tao 20260317.1 swallows, keeps and refuses.
@pytest.mark.parametrize(
    "before",
    [
        *("title\n", "TITLE ! a ring\n", "title,\n\n", 'title, "a ring",\n', 'title\n"a ring"; '),
        *("a = 1; title\n", "title;\n", 'title, "a ring"\n, ', "print a,\n! b\n", "print (\n"),
        *("no_digested,\n", "parser_debug var,\n", "debug_marker,\n", "no_superimpose,\n"),
    ],
)
def test_a_statement_that_bmad_passes_over_is_warned_of(tmp_path, before):
    with pytest.warns(xst.SpinWarning, match=r"line 2: `parameter\[particle\] = .* no effect"):
        line = loaded(tmp_path, f"{before}{ELECTRON}\n{DRIFT}", "d")
    assert line.particle_ref.q0 == 1


@pytest.mark.parametrize("statement", ["fudge = 2", "d[l] = 2", "m: marker", "call, file = a.bmad"])
def test_so_is_any_other_statement(tmp_path, statement):
    with pytest.warns(xst.SpinWarning, match="no effect"):
        assert loaded(tmp_path, f"{DRIFT}\ntitle\n{statement}", "d").get_length() == 1


@pytest.mark.parametrize(
    "before",
    [
        *("title\n\n", "title\n! a ring\n", "title\nmy ring\n", 'title\n"a ring",\n'),
        *('title,\n"k = 2"\n', "print k = 2; ", "print\n", "m: marker\nm[type] =\n'a: b'\n"),
        "call, no_abort_on_open_error,\nfile = absent.bmad\n",
        "m: pipe\nm[wall] = {\nsection = {s = 0, v(1) = {1, 1}}}\n",
    ],
)
def test_a_statement_after_a_finished_one_acts(tmp_path, before):
    assert loaded(tmp_path, f"{before}{ELECTRON}\n{DRIFT}", "d").particle_ref.q0 == -1


@pytest.mark.parametrize(
    "before",
    [
        *("parameter[geometry] = closed,", "parameter[lattice] = 'a' &", "beginning[beta_a] = 1,"),
        *("particle_start[x] = 0,", "setenv a = b,", "use, ring,", "expand_lattice,"),
        *("parameter[lattice] =", "call, no_abort_on_open_error, file = absent.bmad,"),
    ],
)
def test_a_statement_that_is_joined_to_a_setting_is_refused(tmp_path, before):
    with pytest.raises(xst.SpinError, match=r"`parameter\[particle\] = electron` is taken as"):
        loaded(tmp_path, f"{DRIFT}\nring: line = (d)\n{before}\n{ELECTRON}")


def lines_run_by_the_reader(folder, n_cells, how):
    cells = "".join(f"q{k}: quad, l = 0.5\n" for k in range(1, n_cells + 1))
    members = ", ".join(f"q{k}, d, b" for k in range(1, n_cells + 1))
    after = "".join(
        f"m{k}: marker, superimpose, {how.format(k=k, s=2.5 * k - 1.7, index=4 * k - 3)}\n"
        for k in range(1, n_cells + 1)
    )
    count = 0

    def counting(frame, event, argument):
        nonlocal count
        count += 1
        return counting if "readers/bmad" in frame.f_code.co_filename else None

    before = sys.gettrace()
    sys.settrace(counting)
    try:
        text = f"{cells}{DRIFT}\nb: quad, l = 1"
        line = loaded(folder, text, members, after=f"expand_lattice\n{after}")
    finally:
        sys.settrace(before)
    assert {f"m{k}" for k in range(1, n_cells + 1)} <= set(line.element_names)
    return count


@pytest.mark.parametrize(
    "how",
    [
        *("offset = {s}", "ref = q{k}, offset = 0.6", "ref = b##{k}", "ref = d##1"),
        *("ref = q{k}+1", "ref = quad::q{k}", "offset = q{k}[s]", "ref = q{k}\nb##{k}[k1] = 0.1"),
    ],
)
def test_superpositions_after_the_expansion_take_linear_work(tmp_path, how):
    few, many = (lines_run_by_the_reader(tmp_path, n_cells, how) for n_cells in (20, 80))
    assert many < 4.1 * few


def test_a_length_that_is_set_between_superpositions_moves_the_later_one(tmp_path):
    after = "expand_lattice\nm1: marker, superimpose, ref = q, offset = 0.1\nd[l] = 3\n"
    after += "m2: marker, superimpose, offset = 3.1"
    table = loaded(tmp_path, f"{DRIFT}\nq: quad, l = 1", "d, q", after).get_table()
    assert [table["s", "m1"], table["s", "m2"]] == pytest.approx([3.6, 3.1])
