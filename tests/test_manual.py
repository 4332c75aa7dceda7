"""The manual's code runs and prints what its pages show, and the examples' numbers are right."""

import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from refresh import BLOCK, PAGES, ROOT, is_shown, printed_by, scratch_folder

import xspintune as xst

EXAMPLES = ROOT / "docs" / "getting-started" / "examples.md"
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
NOISE = 3e-8  # a few times the default tol: below it, digits depend on the processor


def agrees(shown, printed):
    """To the last digit of the finer one. A lone digit, as an error has, to a factor of three."""
    if shown.lstrip("-").isdigit() and printed.lstrip("-").isdigit():
        return int(shown) == int(printed)
    first, second = float(shown), float(printed)
    if re.fullmatch(r"\de-\d+", shown) and first / 3 <= second <= 3 * first:
        return True
    last_digit = 10.0 ** min(Decimal(text).as_tuple().exponent for text in (shown, printed))
    return abs(first - second) <= max(1.5 * last_digit, NOISE)


def is_same_output(shown, printed):
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    words = [[text.split() for text in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(agrees, first[1::2], second[1::2]))


def run(blocks):
    namespace = {}
    for block in blocks:
        printed, shown = printed_by(block, namespace), block["output"] or ""
        if is_shown(block) and not is_same_output(shown, printed):
            pytest.fail(f"Shown:\n{shown}Printed:\n{printed}If that is right, run docs/refresh.py.")
    return namespace


def blocks_of(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


def pictures_of(page):
    return set(re.findall(r"images/(\w+\.png)", page.read_text("utf-8")))


def drawn_by_benchmarks():
    """Pictures of rings that are not in the project, which no page can draw."""
    texts = (path.read_text("utf-8") for path in ROOT.glob("tests/benchmarks/*.py"))
    return {name for text in texts for name in re.findall(r'"images" / "(\w+\.png)"', text)}


def run_example(name):
    (block,) = (each for each in blocks_of(EXAMPLES) if f"examples/{name}.py" in each["code"])
    assert block["output"]
    with scratch_folder():
        namespace = run([block])
        assert {path.name for path in Path().glob("*.png")} <= pictures_of(EXAMPLES)
    return namespace


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("tune  0.704805 +- 5e-04 on 15, residual 3.0e-10", True),
        ("tune 0.704806 +- 3e-04 on 15, residual 1.2e-13", False),
        ("tune 0.704804 +- 3e-03 on 15, residual 1.2e-13", False),
        ("tune 0.704804 +- 3e-04 on 16, residual 1.2e-13", False),
        ("tune 0.704804 +- 3e-04 on 15, residual 1.2e-06", False),
        ("tune nan +- 3e-04 on 15, residual 1.2e-13", False),
        ("tune 0.704804 +- 3e-04 on 15", False),
    ],
)
def test_outputs_are_compared_to_their_printed_digits(printed, is_same):
    assert is_same_output("tune 0.704804 +- 3e-04 on 15, residual 1.2e-13", printed) == is_same


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p != EXAMPLES and any(map(is_shown, blocks_of(p)))],
    ids=lambda page: page.name,
)
def test_a_page_prints_and_draws_what_it_shows(page):
    with scratch_folder():
        run(blocks_of(page))
        drawn = {path.name for path in Path().glob("*.png")}
    assert pictures_of(page) - pictures_of(EXAMPLES) - drawn_by_benchmarks() <= drawn


def test_the_example_of_the_paper_has_its_jump():
    table = run_example("yokoya_figure_1")["table"]
    (row,) = np.flatnonzero(table.jump)
    assert table.converged.all()
    assert table.jy[row - 1] < 6.8934e-9 < table.jy[row]  # from a dense solution without xtrack
    assert table.spin_tune[-1] == pytest.approx(0.512513224, abs=1e-7)


def test_the_snake_schemes_start_from_half_a_turn():
    table = run_example("hera_like_snakes")["table"]
    assert table.converged.all()
    assert (table.spin_tune[0], table.p_lim[0]) == pytest.approx((0.5, 1), abs=1e-8)


def test_the_better_snakes_keep_what_the_poor_ones_lose():
    example = run_example("better_snakes")
    schemes, poor, good = (example[name] for name in ("schemes", "poor", "good"))
    assert (schemes.converged.all(), poor.converged, good.converged) == (True, True, True)
    assert poor.transmission < 0.8 < 0.999 < good.transmission
    worst = example["energies"][[np.argmin(schemes.curves["scheme_0"]["p_lim"])]]
    tracked = xst.scan(example["line"], **example["TORUS"], g_gamma=worst, maps="tracked")
    assert tracked.p_lim[0] == pytest.approx(schemes.min_p_lim[0], abs=1e-6)


def test_the_partial_snake_has_the_tune_of_its_closed_form():
    example = run_example("extend_a_line")
    table = example["table"]
    expected = np.cos(np.pi * table.g_gamma) * np.cos(0.1 * np.pi)
    np.testing.assert_allclose(np.abs(np.cos(np.pi * table.spin_tune)), expected, atol=1e-7)
    np.testing.assert_allclose(example["spin"], example["n"], atol=1e-6)


def test_the_imported_ring_has_the_tune_of_a_flat_ring():
    field = run_example("madx_import")["after"]
    g_gamma = 1.79284734 * np.hypot(1, 25 / 0.93827209)
    assert field.closed_orbit_spin_tune == pytest.approx(g_gamma % 1, abs=1e-6)


def test_the_electron_ring_is_depolarized_at_its_sideband():
    example = run_example("electron_ring")
    distances, spread = np.array(example["distances"]), example["spread"]
    assert np.argmin(spread) == np.argmin(np.abs(distances - 2))
    assert (np.diff([*example["linear"], 8 / (5 * np.sqrt(3))]) > 0).all()


def test_every_example_is_shown_and_tested():
    for path in ROOT.glob("examples/*.py"):
        assert f'run_example("{path.stem}")' in Path(__file__).read_text("utf-8")


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    names = [*xst.__all__, *(f"plot.{name}" for name in xst.plot.__all__)]
    assert [name for name in names if not re.search(rf"xspintune\.{name}\b", text)] == []


def test_links_lead_somewhere_and_every_page_and_picture_has_one():
    targets = {
        (page.parent / target).resolve()
        for page in PAGES
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    }
    assert [target for target in targets if not target.exists()] == []
    assert set(ROOT.glob("docs/images/*")) <= targets
    readme = PAGES[0].read_text("utf-8")
    unlisted = [page.name for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme]
    assert unlisted == ["index.md"]
