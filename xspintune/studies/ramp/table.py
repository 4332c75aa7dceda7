"""The result of a ramp."""

import numpy as np
import xtrack as xt

from ...field.closed_orbit import spins_of_rotations
from ...files import tables
from .losses import ResonanceFinder, largest_losses
from .passage import Passage
from .schedule import Schedule
from .tally import Means

FORMAT_VERSION = 1
RESULT_COLUMNS = (
    *("s_dot_n", "polarization", "p_lim", "error", "spin_x", "spin_y", "spin_z", "lost"),
    *("closed_orbit_spin_tune", "loss", "resonance", "resonance_g_gamma"),
)
SUMMARY = ("transmission", "transmission_error", "converged", "reason", "n_particles", "map_error")
_TURNS_OF_ERROR = 100  # even between close resonances, errors of the maps add up for so long
RESERVED_NAMES = ("turn", "time", "losses", *RESULT_COLUMNS, *SUMMARY)


class Table(tables.Table):
    """An ``xt.Table`` of a ramp. It keeps that name, by which ``xt.load`` knows it."""

    @property
    def losses(self) -> xt.Table:
        """The largest losses, with the largest first."""
        return losses_of(self)


def is_ramp(table: object) -> bool:
    return isinstance(table, xt.Table) and set(RESULT_COLUMNS) <= set(table.cols.names)


def losses_of(table: xt.Table) -> xt.Table:
    rows = np.argsort(-table["loss"], kind="stable")[: np.count_nonzero(table["loss"])]
    g_gamma, first = table["resonance_g_gamma"][rows], table.rows[0]
    energy0 = g_gamma * first["energy0"][0] / first["g_gamma"][0]
    mass_squared = (first["energy0"][0] - first["p0c"][0]) * (first["energy0"][0] + first["p0c"][0])
    columns = {"name": table["name"][rows], "loss": table["loss"][rows], "g_gamma": g_gamma}
    columns |= {"energy0": energy0, "p0c": np.sqrt(energy0**2 - mass_squared)}
    return tables.Table({**columns, "resonance": table["resonance"][rows]})


def table_of(passage: Passage, means: Means) -> Table:
    schedule, turns, maps = passage.survey.schedule, passage.goal.rows, passage.maps
    orientation = passage.survey.options.orientation
    on_orbit = np.array([maps.piece_at(turn).closed_orbit_rotation(turn) for turn in turns]).T
    has_n0, _, spin_tunes = spins_of_rotations(on_orbit, orientation)

    sizes, energies, names = np.zeros(len(turns)), np.full(len(turns), np.nan), len(turns) * [""]
    witnesses = passage.progress.tally.witnesses
    finder = ResonanceFinder(maps, schedule, turns, witnesses, passage.beam.excited, orientation)
    # If further particles were measured only at the end, the step to their mean is no loss.
    alike = means.s_dot_n[: None if means.counts[-1] == means.counts[-2] else -1]
    for size, row, turn, name in finder.blamed(largest_losses(alike)):
        sizes[row], names[row] = size, name
        energies[row] = schedule.g_gamma(schedule.places_at(turn))

    results = (
        *(means.s_dot_n, means.polarization, means.p_lim, means.error, *means.spin, means.lost),
        *(spin_tunes * has_n0, sizes, np.array(names), energies),
    )
    columns = _settings(schedule, turns) | dict(zip(RESULT_COLUMNS, results, strict=True))
    reason = f"{_reason(passage, means)} {passage.flaw}".strip()
    transmission = float(means.s_dot_n[-1]), float(means.error[-1])
    summary = (*transmission, not reason, reason, passage.progress.n_done, maps.error)
    attributes = dict(zip(SUMMARY, summary, strict=True)) | {"xspintune_format": FORMAT_VERSION}
    return Table(columns | attributes, col_names=list(columns))


def _settings(schedule: Schedule, turns: np.ndarray) -> dict[str, np.ndarray]:
    places = schedule.places_at(turns)
    return {
        "name": np.array([f"turn_{turn}" for turn in turns]),
        "turn": turns,
        "time": schedule.seconds_at(places),
        "g_gamma": schedule.g_gamma(places),
        "energy0": np.hypot(schedule.p0c(places), schedule.mass0),
        "p0c": schedule.p0c(places),
        **dict(zip(schedule.plan.names, schedule.settings(places), strict=True)),
    }


def _reason(passage: Passage, means: Means) -> str:
    error, tol, beam = means.error[-1], passage.goal.tol, passage.beam
    if error <= tol:
        return ""
    schedule, first_lost = passage.survey.schedule, np.argmax(means.lost > means.lost[-1] / 2)
    where = schedule.where(float(schedule.places_at(passage.goal.rows[first_lost])))
    sampling = f"{passage.progress.n_done} particles are too few. Raise max_particles or tol."
    if not beam.gaussian.any() and passage.maps.error * passage.n_turns > tol / 10:
        sampling += (
            " If more do not help, resonances interfere with phases that the maps cannot fix over "
            "so many turns. A Gaussian beam averages those."
        )
    causes = {
        sampling: means.sampling_error[-1],
        f"The maps could be fitted only within {passage.maps.error:.0e}. Lower the actions.": max(
            means.map_error[-1], passage.maps.error * _TURNS_OF_ERROR
        ),
        "The ramp starts or ends on a spin resonance, where n is not resolved. Move its ends a "
        "little.": means.n_error[-1],
        f"{means.lost[-1]:.2%} of the particles leave the RF bucket or the stable region, half of "
        f"them by {where}, and are left out. Make the beam smaller.": 2 * means.lost[-1],
        f"The outermost {beam.tail:.2%} of the beam do not get round the ring, and were moved "
        "inwards. Make the beam smaller.": 2 * beam.tail,
    }
    return f"The error is {error:.1e}, above tol = {tol:g}. {max(causes, key=causes.__getitem__)}"
