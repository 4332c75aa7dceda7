"""The tables of docs/validation.md: ``python tests/benchmarks/validation.py [section ...]``.

Most sections need ../shared, and are left out where it is absent.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from cpymad.madx import Madx
from scipy import constants

import xspintune as xst

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parents[1] / "readers"))
import rings
from random_lattices import RandomRing, line_optics
from readers.test_load_random import SAME_CHROMATICITY, by_madx
from studies.test_resonances import ramped_polarization
from tracking.test_energy_loss import fast_damping_ring

SHARED = Path(__file__).resolve().parents[3] / "shared"
LATTICES = SHARED / "lattices"


def head(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    texts = (cell if isinstance(cell, str) else f"{cell:.0e}" for cell in cells)
    print(f"| {' | '.join(texts)} |".replace("e-0", "e-").replace("0e+00", "0"), flush=True)


def listed(actions):
    return ", ".join(f"{action:.0e}" for action in actions)


def reference(name):
    return json.loads((SHARED / "references.json").read_text())[name]


def converged_field(line, *actions, **options):
    field = xst.spin_field(line, *actions, **options)
    assert field.converged, field.reason
    return field


def fields():
    head("ring", "reference", "spin tune", "P_lim")
    for name, title, source, line in (
        ("yokoya_ring", "Yokoya's ring", "A dense solution without xtrack", xst.yokoya_ring()),
        ("fodo", "16 FODO cells", "Bmad", rings.small_ring("fodo")),
        ("hera_p", "HERA-p with ten snakes", "Bmad", rings.load_hera_p(SHARED)),
        ("solenoid_snake", "A solenoid snake", "Bmad", rings.small_ring("solenoid_snake")),
        ("pole_faces", "Rectangular pole faces", "Bmad", rings.small_ring("pole_faces")),
        ("lep_nonlinear", "LEP", "Frequency analysis of tracking", rings.load_lep(SHARED)),
    ):
        block, tunes, p_lims = reference(name), [], []
        for expected in block["rows"]:
            field = converged_field(line, *expected["actions"], torus=block["torus"])
            found = {"spin_tune": field.spin_tune, "folded": rings.folded(field.spin_tune)}
            tunes += [abs(found[key] - expected[key]) for key in found if key in expected]
            if "p_lim" in expected:
                p_lims.append(abs(field.p_lim - expected["p_lim"]))
        row(title, source, max(tunes, default=""), max(p_lims, default=""))


def tune_shifts():
    head("ring", "dν/djy (1/m)", "direct integration")
    for expected in reference("tune_shifts")["rows"]:
        line = rings.load_complete(LATTICES / expected["lattice"])
        ours = rings.tune_shift(line, jy=1e-8) / 1e-8
        row(f"`{expected['lattice']}`", f"{ours:.6g}", f"{expected['shift']:.6g}")


def madx():
    head("ring", "Q′x", "MAD-X", "Q′y", "MAD-X")
    for title, files, sequence, particle, p0c in (
        ("HERA-p", ["hera_p.madx"], "hera_p", "proton", 805),
        ("LEP", ["lep98_cv20.madx", "n6060pol70v5.str"], "lep", "positron", 45.6),
    ):
        paths = [LATTICES / name for name in files]
        twiss = xst.load(paths, sequence, particle, p0c=p0c * 1e9).twiss4d()
        with Madx(stdout=False) as program:
            for path in paths:
                program.call(str(path))
            program.input(f"beam, particle={particle}, pc={p0c}; use, sequence={sequence};")
            summary = program.twiss().summary
            row(title, *(f"{q:.4f}" for q in (twiss.dqx, summary.dq1, twiss.dqy, summary.dq2)))


def random_files():
    names, differences = ("matrix", "orbit", "chromaticity"), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(10):
            ring, path = RandomRing(seed, SAME_CHROMATICITY), Path(folder, "ring.madx")
            path.write_text(ring.text)
            line = xst.load(path, anomalous_magnetic_moment=1)
            for knobs in (ring.knobs, ring.new_knobs()):
                line.vars.update(knobs)
                line.discard_tracker()
                ours, theirs = line_optics(line), by_madx(ring, knobs)
                differences.append([np.abs(np.subtract(ours[n], theirs[n])).max() for n in names])
    head("6×6 matrix", "closed orbit", "chromaticities")
    row(*np.max(differences, axis=0))


def tracking():
    cases = [("Eight cells with strong sextupoles", rings.sextupole_ring(), actions)
             for actions in ((1e-4, 0, 0), (1e-5, 1e-5, 0), (1e-6, 1e-6, 1e-5))]  # fmt: skip
    if SHARED.exists():
        cases.append(("HERA-p", rings.load_hera_p(SHARED), (1e-9, 1e-9, 1e-7)))
        cases.append(("LEP", rings.load_lep(SHARED), (5e-8, 2e-8, 0)))
    head("ring", "jx, jy, jzeta (m)", "spin from n", "spin tune")
    angles = (0.3, 1.1, 2.0)
    for title, line, actions in cases:
        field = converged_field(line, *actions)
        along_n, along_u1 = rings.tracked_spins(field, angles, 1000)
        u1, u2, n = field.frame(*rings.advanced(field, angles, 1000))
        tune = rings.frequency_near((along_u1 * (u1 - 1j * u2)).sum(axis=1), field.spin_tune)
        distance = np.linalg.norm(along_n - n, axis=1).max()
        row(title, listed(actions), distance, abs(tune - field.spin_tune))


def stroboscopic():
    line = rings.load_hera_p(SHARED)
    head("jy (m)", "turns", "spin tune", "P_lim", "n")
    for jy in (2e-9, 1e-8):
        field, average = converged_field(line, jy=jy), xst.stroboscopic_average(line, jy=jy)
        pairs = (
            (abs(average.spin_tune - field.spin_tune), average.spin_tune_error),
            (abs(average.p_lim - field.p_lim), average.p_lim_error),
            (np.linalg.norm(average.n - field.n()), average.n_error),
        )
        row(jy, str(average.n_turns), *(f"{found:.0e} ({error:.0e})" for found, error in pairs))


def beams():
    head(
        "G·γ", "ε (m)", "P_lim from 801 tori", "difference (and `error`) at `tol=0.01`", "at 0.001"
    )
    for g_gamma, emittance in (1520.72, 4e-9), (1519.3, 1e-8), (1524.64, 3e-9):
        line = xst.yokoya_ring(g_gamma)
        sigmas = np.linspace(0, 5, 801)
        table = xst.scan(line, jy=emittance * sigmas**2 / 2, with_progress=False)
        expected = np.average(table.p_lim, weights=sigmas * np.exp(-(sigmas**2) / 2))
        normalized = emittance * line.particle_ref.beta0[0] * line.particle_ref.gamma0[0]
        results = [xst.beam_polarization(line, nemitt_y=normalized, tol=t) for t in (1e-2, 1e-3)]
        cells = (f"{abs(beam.p_lim - expected):.0e} ({beam.error:.0e})" for beam in results)
        row(str(g_gamma), emittance, f"{expected:.5f}", *cells)


def crossing():
    line, jy, ends = xst.yokoya_ring(), 4e-11, (1520.5, 1520.8)
    (strength,) = xst.resonance_strengths(line, jy=jy, g_gamma=ends).strength
    head("turns", "tracked", "Froissart-Stora")
    for n_turns in (400, 1600, 4000):
        predicted = xst.froissart_stora(strength, np.ptp(ends) / (2 * np.pi * n_turns))
        row(str(n_turns), f"{ramped_polarization(line, jy, ends, n_turns):.4f}", f"{predicted:.4f}")


def electrons():
    head("case", "xspintune", "reference", "its source")
    block = reference("radiative_linear")
    for expected in block["rows"]:
        gamma0 = expected["g_gamma"] / 0.00115965218
        line = rings.load_complete(LATTICES / block["lattice"], gamma0=gamma0)
        ours = xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False).polarization
        title = f"P of a ring with a distorted orbit, G·γ = {expected['g_gamma']}"
        row(title, f"{ours:.5f}", f"{expected['polarization']:.5f}", "Bmad")

    line = xst.load(LATTICES / "lep_solenoids.json")
    theirs = line.twiss(polarization_analysis=True).spin_polarization_eq
    ours = xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False).polarization
    row("P of LEP with its solenoids", f"{ours:.5f}", f"{theirs:.5f}", "xtrack's twiss")

    line, block = fast_damping_ring(), reference("radiative_monte_carlo")
    result = xst.derbenev_kondratenko(line, gemitt_y=0)
    rate = 1 / result.buildup_time - 1 / result.buildup_time_no_depolarization
    row(
        "Depolarization per turn of a radiating beam",
        f"{rate * line.get_length() / constants.c:.2e}",
        f"{block['depolarization_per_turn']:.2e} ± {block['error']:.0e}",
        "Monte Carlo tracking",
    )


NEED_SHARED = (fields, tune_shifts, madx, stroboscopic, electrons)
SECTIONS = {job.__name__: job for job in (*NEED_SHARED, random_files, tracking, beams, crossing)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    names = parser.parse_args().sections or SECTIONS
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"There is no section {', '.join(unknown)}.")
    # LEP keeps xtrack's own spin transport, as in its reference.
    warnings.simplefilter("ignore", xst.SpinTransportWarning)
    for name in names:
        if SECTIONS[name] in NEED_SHARED and not SHARED.exists():
            print(f"\n{name}: left out, since it needs ../shared")
            continue
        start = time.process_time()
        SECTIONS[name]()
        print(f"\n{name}: {time.process_time() - start:.0f} s")
