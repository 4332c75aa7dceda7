"""Prints the figures that the manual gives for electron rings, and draws LEP's picture.

``python tests/benchmarks/electron_rings.py [part ...]`` runs the named parts, or all. Times are CPU
times. Most parts take some minutes.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import constants

import xspintune as xst

ROOT = Path(__file__).resolve().parents[2]
LATTICES = ROOT.parent / "shared" / "lattices"
sys.path[:0] = [str(ROOT / "tests" / folder) for folder in ("", "studies", "tracking")]


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def completed(path):
    line = xst.load(LATTICES / path)
    xst.complete_spin_transport(line)
    return line


def one_energy(title, line, linear=np.nan):
    result, seconds = timed(xst.derbenev_kondratenko, line)
    print(f"{title}: {seconds:.1f} s, {seconds / linear:.1f} times xtrack's {linear:.1f} s")
    print(f"  {result}", flush=True)


def scanned(line, g_gamma, linear=np.nan):
    table, seconds = timed(xst.radiative_scan, line, g_gamma=g_gamma, with_progress=False)
    each, errors = seconds / len(table), table.buildup_time_error / table.buildup_time
    print(f"  {len(table)} energies: {each:.2f} s each, {each / linear:.2f} times xtrack's")
    near = np.char.find(table.reason.astype(str), "damping width") >= 0
    print(
        f"  {table.converged.sum()} converged, {near.sum()} lie within a damping width of a "
        f"resonance, and {np.isnan(errors).sum()} have no result. The relative error is "
        f"{np.nanmedian(errors):.4f} in the median and {np.nanmax(errors):.3f} at most, and that "
        f"of P is {np.nanmax(table.polarization_error):.4f} at most.",
        flush=True,
    )
    return table


def lep():
    """xtrack's time is that on the line as it comes, after a twiss has paid for the tracker."""
    bare = xst.load(LATTICES / "lep_solenoids.json")
    bare.twiss()
    linear = timed(bare.twiss, polarization_analysis=True)[1]
    line = completed("lep_solenoids.json")
    line.twiss()
    one_energy("LEP", line, linear)
    table = scanned(line, 103 + (np.arange(200) + 0.5) / 200, linear)
    figure = xst.plot.polarization(table).figure
    figure.set_size_inches(9, 4.2)
    figure.savefig(ROOT / "docs" / "images" / "lep_polarization.png", dpi=110)
    return table


def eic():
    """xtrack's linear analysis finds no n0 in this ring, so there is no time to compare with."""
    line = completed("bmad/esr_18gev/esr-main-18GeV-1IP.bmad")
    one_energy("The EIC's electron ring", line)
    return scanned(line, np.linspace(40.3, 40.7, 41))


def natural_beam():
    from test_natural_beam import VARIANTS, both_beams

    for name in VARIANTS:
        ours, theirs = both_beams(name)
        ratios = np.divide(ours, theirs, out=np.full(3, np.nan), where=theirs > 1e-20)
        print(f"{name}: gemitt_x, gemitt_y, sigma_delta over MAD-X's: {np.round(ratios, 4)}")


def monte_carlo():
    from monte_carlo import tracked_depolarization
    from test_energy_loss import GAMMA, LOSS, fast_damping_ring

    settings = [(8.107, ()), (8.16, ()), (8.21, ()), (8.26, ()), (8.13, [1.2 * LOSS]), (32.31, ())]
    for g_gamma, voltage in settings:
        line = fast_damping_ring(*voltage)
        line.particle_ref.anomalous_magnetic_moment = g_gamma / GAMMA
        result, period = xst.derbenev_kondratenko(line), line.get_length() / constants.c
        ours = period / result.depolarization_time
        error = period * result.buildup_time_error / result.buildup_time**2
        linear = period / xst.derbenev_kondratenko(line, 0, 0, 0).depolarization_time
        tracked, scatter = tracked_depolarization(line, 1000)
        print(
            f"G·γ = {g_gamma}, Qs = {result.synchrotron_tune:.4f}, overvoltage "
            f"{line['voltage'] / result.energy_loss:.2f}: {ours:.3e} ± {error:.1e}, tracked "
            f"{tracked:.3e} ± {scatter:.1e}, linear {linear:.2e} a turn. {result.resonance}",
            flush=True,
        )


def precise_monte_carlo():
    """The tracked ring has the energy sawtooth, which ours has only with its radiation on."""
    from monte_carlo import along_fitted_field
    from test_energy_loss import fast_damping_ring

    line = fast_damping_ring()
    period = line.get_length() / constants.c
    for model in None, "mean":
        line.configure_radiation(model)
        result = xst.derbenev_kondratenko(line)
        error = period * result.buildup_time_error / result.buildup_time**2
        print(f"Radiation {model}: {period / result.depolarization_time:.3e} ± {error:.1e} a turn")
    print("Tracked: {:.3e} ± {:.1e}".format(*along_fitted_field(line, 1500, 140, 200)))


def lep_sawtooth():
    """The linear theory with the radiation off, on, and on with tapered magnets."""
    line = completed("lep_solenoids.json")
    line.particle_ref.gamma0 = 103.3 / line.particle_ref.anomalous_magnetic_moment[0]
    for state in "off", "on", "tapered":
        line.configure_radiation(None if state == "off" else "mean")
        if state == "tapered":
            line.compensate_radiation_energy_loss(verbose=False)
        ours, twiss = (
            xst.derbenev_kondratenko(line, 0, 0, 0),
            line.twiss(polarization_analysis=True),
        )
        tune = xst.closed_orbit_spin(line).spin_tune
        print(
            f"{state}: P = {ours.polarization:.4f} and the spin tune {tune:.7f}; xtrack has "
            f"{twiss.spin_polarization_eq:.4f} and {twiss.spin_tune_fractional:.7f}"
        )


def fcc():
    """From its interaction point and from a cavity, and then with radiation and taper."""
    from rings import load_fcc

    line = load_fcc(LATTICES.parent)

    def show(title, *sizes):
        result, seconds = timed(xst.derbenev_kondratenko, line, *sizes, with_progress=False)
        print(
            f"{title}: P = {result.polarization:.4f} ± {result.polarization_error:.4f}, linear "
            f"{result.polarization_linear:.4f}, in {seconds:.0f} s. {result.reason}",
            flush=True,
        )

    for start in "ip.1", "ca1.1":
        line.cycle(start)
        show(f"From {start}, without betatron emittances", 0, 0)
        show(f"From {start}, with the natural beam")
    line.replace_all_repeated_elements()
    line.build_tracker()
    line.configure_radiation("mean")
    line.compensate_radiation_energy_loss(verbose=False)
    show("Tapered, with the natural beam")
    twiss = line.twiss(polarization_analysis=True)
    print(f"xtrack's linear analysis of it: {twiss.spin_polarization_eq:.4f}")


def lep_monte_carlo():
    """Tracking LEP itself would take days, so particles with noise go through its polynomials."""
    from monte_carlo import on_model

    from xspintune.lines.settings import line_set_to
    from xspintune.studies.electrons import polarization
    from xspintune.studies.electrons.turn_model import linear_theory, tracked_model

    line = completed("lep_solenoids.json")
    accuracy = polarization.checked_accuracy(line, 0.01, 20, {"energy_loss": True})
    for g_gamma in (103.1225, 103.3, 103.44, 103.7, 103.7625):
        with line_set_to(line, {"g_gamma": g_gamma}):
            ring = tracked_model.RadiatingRing(
                line, accuracy.options, dict.fromkeys(tracked_model.SIZES)
            )
            result, (tracked, scatter) = on_model(
                *ring.models(linear_theory.constants_of(ring), 1), accuracy
            )
        error = result.buildup_time_error / result.buildup_time**2
        print(
            f"G·γ = {g_gamma}: {1 / result.depolarization_time:.4e} ± {error:.1e}, tracked "
            f"{tracked:.4e} ± {scatter:.1e} a second. {result.resonance}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    every = (
        natural_beam,
        monte_carlo,
        precise_monte_carlo,
        lep_monte_carlo,
        lep_sawtooth,
        lep,
        eic,
        fcc,
    )
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
