"""The compiled kernel that takes orbits and spins through many turns, on plain arrays.

A turn has these steps. The frame gives a particle's variables: the real and imaginary parts of its
modes, each divided by the radius of the fitted region. The spin turns by the product of the
sections' quaternions, which are polynomials of the variables. The orbit gets the kick of a
generating function and the linear phase advances. Last, the reference momentum changes.

All coefficients are Chebyshev series in the turn.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...files.kernel_cache import cached_kernels
from ...maps.basis import Recipe
from ...maps.kernel import INSTRUCTION_SETS

_HERE = Path(__file__).parent
_FLAGS = ("-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno")
BLOCK = 32  # the most particles that the kernel takes at once

# The rows of a state, whose columns are particles. The rotation is that of the spin so far. The
# extents are the largest squares of the three modes' variables. The dither is the particle's own
# multiple of the maps' errors, in the three tunes and in the spin's rotation.
COORDINATES, ROTATION, EXTENTS, DITHER = np.s_[0:6], np.s_[6:10], np.s_[10:13], np.s_[13:19]
# The columns of the orbit's table. The frame (6, 7) takes (variables, 1) to the coordinates. At the
# end of a turn each coordinate grows by its damping times itself, and pzeta falls by the gain.
FRAME, ADVANCES, DAMPING, GAIN, GRADIENT = np.s_[:42], np.s_[42:45], np.s_[45:51], 51, np.s_[52:]


class Model(NamedTuple):
    """What stays the same from turn to turn. `errors` are those of the three modes and of the spin,
    and a particle is lost once the square of a mode's variables passes its entry in `limits`."""

    recipe: Recipe
    n_modes: int
    n_iterations: int
    errors: np.ndarray
    limits: np.ndarray


class Tables(NamedTuple):
    """Chebyshev coefficients (rows, columns) and (rows, sections, terms, 4)."""

    model: Model
    orbit: np.ndarray
    spin: np.ndarray

    @property
    def work(self) -> float:
        """About how many cycles of a processor one turn of one particle takes."""
        model, (_, n_sections, n_terms, _) = self.model, self.spin.shape
        of_orbit = model.n_iterations * n_terms * (2 + 2 * model.n_modes) / 8
        return 50 + of_orbit + n_sections * (n_terms + 4) / 4


class Outcome(NamedTuple):
    """`sums` (windows, 3, 3, particles) has the weighted sums of the rotation's matrices, and
    `history` (turns, 10) the first particle's variables and rotation before each turn."""

    state: np.ndarray
    sums: np.ndarray
    history: np.ndarray


def new_state(coordinates: np.ndarray, dither: np.ndarray | float = 0.0) -> np.ndarray:
    state = np.zeros((DITHER.stop, coordinates.shape[1]))
    state[COORDINATES], state[ROTATION.start], state[DITHER] = coordinates, 1, dither
    return state


def advanced(
    state: np.ndarray,
    tables: Tables,
    n_turns: int,
    windows: np.ndarray | None = None,
    records: bool = False,
    most_lanes: int = 8,
) -> Outcome:
    """After `n_turns`, over which the series run from -1 to 1. `windows` is (turns, windows)."""
    model, count = tables.model, state.shape[1]
    windows = np.zeros((1, 0)) if windows is None else windows
    width = -(-count // BLOCK) * BLOCK
    spare = np.empty(len(state) * width + 8)
    first = -spare.ctypes.data % 64 // 8  # whole registers are loaded at once
    padded = spare[first : first + len(state) * width].reshape(-1, width)
    padded[:, :count], padded[:, count:] = state, state[:, :1]
    sums = np.zeros((max(windows.shape[1], 1), 3, 3, width))
    history = np.empty((n_turns if records else 1, 10))
    n_rows, n_sections, n_terms, _ = tables.spin.shape
    load_kernels()["xst_turns"](
        n_particles=width,
        n_turns=n_turns,
        n_modes=model.n_modes,
        n_terms=n_terms,
        n_sections=n_sections,
        n_iterations=model.n_iterations,
        n_rows=n_rows,
        n_windows=windows.shape[1],
        records=int(records),
        first_x=-1.0,
        step_x=2 / max(n_turns - 1, 1),
        parents=model.recipe[0],
        factors=model.recipe[1],
        orbit_table=np.ascontiguousarray(tables.orbit),
        spin_table=np.ascontiguousarray(tables.spin, dtype=np.float32),
        errors=model.errors,
        limits=model.limits,
        windows=np.ascontiguousarray(windows) if windows.size else np.zeros(1),
        state=padded,
        sums=sums,
        history=history,
        scratch=np.empty(BLOCK * n_terms + tables.orbit.shape[1] + 2 * n_sections * n_terms + 32),
        most_lanes=most_lanes,
    )
    return Outcome(padded[:, :count], sums[..., :count], history)


def joined_sections(steps: np.ndarray, weights: np.ndarray, n_sections: int) -> np.ndarray:
    """The quaternions `steps` (nodes, fine, 4, probes), interpolated with `weights` (knots, nodes)
    and multiplied into (knots, sections, 4, probes)."""
    n_nodes, n_fine, _, n_probes = steps.shape
    joined = np.zeros((len(weights), n_sections, 4, n_probes))
    joined[:, :, 0] = 1
    load_kernels()["xst_join"](
        n_nodes=n_nodes,
        n_fine=n_fine,
        n_probes=n_probes,
        n_knots=len(weights),
        n_sections=n_sections,
        weights=np.ascontiguousarray(weights),
        steps=np.ascontiguousarray(steps),
        step=np.empty(4 * n_probes),
        joined=joined,
        most_lanes=8,
    )
    return joined


@functools.cache
def load_kernels() -> Any:
    signatures = {
        "xst_turns": "int64_t n_particles n_turns n_modes n_terms n_sections n_iterations n_rows"
        " n_windows records; double first_x step_x; int64_t* parents factors; double* orbit_table;"
        "float* spin_table; double* errors limits windows state sums history scratch;"
        "int64_t most_lanes",
        "xst_join": "int64_t n_nodes n_fine n_probes n_knots n_sections;"
        "double* weights steps step joined; int64_t most_lanes",
    }
    headers = [_HERE / "ramp.h", _HERE / "turns.h", INSTRUCTION_SETS]
    return cached_kernels("ramps", headers, signatures, _FLAGS)
