"""A spin field in sodom2's conventions and files."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...field.spin_field import SpinField, confirmed_turn, data_of
from ...lines.species import recognise
from ...numerics import rotations
from .namelist import Settings

_RULE = f"# {59 * '-'}"
_BMAD_SPECIES = {"muon-": "muon", "muon+": "antimuon"}
# Below this difference of the spinor's components, rounding would choose between n and −n.
_UNDECIDED = 1e-6
# The check only confirms the residual, which is the largest error and not a mean. More points
# than this would take longer than the solve.
MOST_CHECKED = 500


class Result:
    """sodom2 takes the n that leans towards +s, and its spins turn by +2π·ADST about that."""

    def __init__(self, field: SpinField, settings: Settings) -> None:
        self._field, self._settings, self._data = field, settings, data_of(field)
        table = field.harmonics()
        numbers = np.array([table.mx, table.my, table.mzeta])
        spinor = np.array([table.psi_1, table.psi_2])
        up, down = np.abs(spinor[:, ~numbers.any(axis=0)])[:, 0]
        self._sense = -1 if down > up + _UNDECIDED else 1
        if self._sense < 0:
            numbers, spinor = -numbers, rotations.partner(spinor)
        order = np.lexsort(numbers[::-1])
        self._numbers, self._spinor = numbers[:, order], spinor[:, order]
        self.adst = _centred(-self._sense * field.spin_tune)

    def n_matrix(self) -> Iterator[str]:
        size = 2 * self._data.optics.n_modes
        return (_reals(row) for row in self._data.optics.w_matrix[:size, :size])

    def mean_spin_action(self, counts: list[int]) -> float:
        """Of spins that start along n, a turn later, at up to `MOST_CHECKED` of the angles."""
        total, optics = int(np.prod(counts, dtype=object)), self._data.optics
        if total <= MOST_CHECKED:
            steps = np.indices(counts).reshape(3, -1)
        else:
            steps = np.random.default_rng(0).integers(counts, size=(MOST_CHECKED, 3)).T
        angles = 2 * np.pi * (steps + 0.5) / np.array(counts)[:, None]
        starts = optics.coordinates(self._data.torus.at(angles))
        ends, turns = confirmed_turn(self._field).orbit_and_spin(starts)
        later = angles + 2 * np.pi * self._field.orbit_tunes[:, None]
        if self._field.torus == "linear":  # the motion leaves the ellipse, as sodom2 sees it too
            later = np.angle(optics.modes(ends))
        turned = rotations.apply(rotations.to_matrix(turns), self._data.solution.spinor(angles))
        return float(np.mean((rotations.direction(turned) * self._field.n(*later).T).sum(axis=0)))

    def n_axis_file(self) -> Iterator[str]:
        yield from self._header({"Orbital Tunes": _reals(_centred(self._field.orbit_tunes))})
        yield "##    j1      j2      j3  |      Psi_n1                          Psi_n2"
        yield f"##{24 * ' '}|         Re             Im               Re             Im"
        for numbers, (up, down) in zip(self._numbers.T, self._spinor.T, strict=True):
            yield f"{_integers(numbers)}   {_reals([up.real, up.imag, down.real, down.imag])}"

    def particle_file(self) -> Iterator[str]:
        shape = self._field.n_samples
        angles = 2 * np.pi * np.indices(shape).reshape(3, -1) / np.array(shape)[:, None]
        points = self._in_bmads_coordinates(self._data.torus.at(angles))
        if not self._settings.add_closed_orbit_to_particle_output:
            points -= self._in_bmads_coordinates(np.zeros((3, 1), dtype=complex))
        spins = self._sense * self._field.n(*angles)
        rows = zip(*(map(_reals, each) for each in (angles.T, points.T, spins)), strict=True)
        if not self._settings.write_as_beam_init:
            yield from self._header({})
            yield "## phi_1  phi_2  phi_3  |  x  px  y  py  z  pz  |  nx  ny  nz"
            yield from ("   ".join(row) for row in rows)
            return
        line = confirmed_turn(self._field).line
        species = recognise(line.particle_ref.mass0, line.particle_ref.q0)
        name = _BMAD_SPECIES.get(species.name, species.name) if species else ""
        yield from map(str, (line.metadata["bmad_index"], 1, len(spins), "BEGIN_BUNCH"))
        yield from (f"  {name.capitalize()}", *3 * ["  0.0"])
        yield from (f"{point}   0   1   {spin}" for _, point, spin in rows)
        yield "END_BUNCH"

    def _in_bmads_coordinates(self, modes: np.ndarray) -> np.ndarray:
        """Bmad's z counts at the particle's own speed, and its pz is delta."""
        each = confirmed_turn(self._field).particles(self._data.optics.coordinates(modes))
        return np.array([each.x, each.px, each.y, each.py, each.zeta * each.rvv, each.delta])

    def _header(self, more: dict[str, str]) -> Iterator[str]:
        settings, field = self._settings, self._field
        inputs = {"lat_file": settings.lat_file, "ele_eval": settings.ele_eval}
        inputs |= {"n_samples": _integers(field.n_samples), "J": _reals(field.actions)}
        # The warning shares a row, since scripts that read these files may count the rows.
        warning = "" if field.converged else "   NOT CONVERGED"
        for block in filter(None, (inputs, more, {"ADST": _reals([self.adst])})):
            yield from (f"# {name:<36}= {text}" for name, text in block.items())
            yield _RULE + warning * ("ADST" in block)


def _centred(tune: float | np.ndarray) -> np.ndarray:
    return tune - np.round(tune) + 0.0


def _reals(numbers: Iterable[float | np.ndarray]) -> str:
    return "".join(f" {number:15.8E}" for number in numbers)


def _integers(numbers: Iterable[int]) -> str:
    return "".join(f"{number:8d}" for number in numbers)
