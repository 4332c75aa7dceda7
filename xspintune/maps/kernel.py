"""The compiled kernel that evaluates fitted maps, vectorised and on several threads."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..files.kernel_cache import cached_kernels
from .basis import Basis

_HERE = Path(__file__).parent
INSTRUCTION_SETS = _HERE / "instruction_sets.h"
_FLAGS = ("-O2", "-g0", "-ffp-contract=fast")
_BLOCK = 32  # the most samples that the kernel takes at once
_WORK_FOR_A_THREAD = 5_000_000  # multiplications; less is over before a thread has started
_SIGNATURES = {
    "xst_polynomials": "double* variables; int64_t n_samples first last; int64_t* parents factors;"
    "int64_t n_terms; double* coefficients; int64_t n_triples compose; double* scratch result;"
    "int64_t most_lanes",
    "xst_sections": "int64_t n_points n_sections n_samples n_terms variables_stride;"
    "int64_t* parents factors; double* closed_orbit coefficients variables scratch totals result",
}


@functools.cache
def load_kernel() -> Any:
    headers = [_HERE / name for name in ("sections.h", "dispatch.h", "kernel.h")]
    return cached_kernels("maps", [*headers, INSTRUCTION_SETS], _SIGNATURES, _FLAGS)


def thread_count() -> int:
    """``OMP_NUM_THREADS``, which batch systems and Dask set, or else all our processors."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting):
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def polynomials(
    basis: Basis, coefficients: np.ndarray, modes: np.ndarray, compose: bool, most_lanes: int = 8
) -> np.ndarray:
    """The triples (n_triples, n_terms, 3) at `modes`, or with `compose` their product."""
    kernel = load_kernel()["xst_polynomials"]
    variables = np.ascontiguousarray(basis.variables(modes))
    coefficients = np.ascontiguousarray(coefficients)
    n_samples = variables.shape[1]
    result = np.empty((4 if compose else 3 * len(coefficients), n_samples))

    def run(span: tuple[int, int]) -> None:
        kernel(
            variables=variables,
            n_samples=n_samples,
            first=span[0],
            last=span[1],
            parents=basis.parents,
            factors=basis.factors,
            n_terms=basis.size,
            coefficients=coefficients,
            n_triples=len(coefficients),
            compose=int(compose),
            scratch=np.empty(basis.size * _BLOCK + 8),
            result=result,
            most_lanes=most_lanes,
        )

    n_threads = int(np.clip(coefficients.size * n_samples // _WORK_FOR_A_THREAD, 1, thread_count()))
    edges = np.linspace(0, n_samples, n_threads + 1).astype(int) // _BLOCK * _BLOCK
    own, *others = pairwise([*edges[:-1], n_samples])
    # Python's threads and not OpenMP's, which hang in a forked worker. The call releases the GIL.
    with ThreadPoolExecutor(n_threads) as pool:
        running = pool.map(run, others)
        run(own)
        list(running)
    return result
