"""The compiled kernel that evaluates fitted maps, vectorised and on several threads."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo

from ..files.kernel_cache import BuildContext, cached_module
from .basis import Basis

_HERE = Path(__file__).parent
_FLAGS = ("-O2", "-g0", "-ffp-contract=fast")
_BLOCK = 32  # the most samples that the kernel takes at once
_WORK_FOR_A_THREAD = 5_000_000  # multiplications; less is over before a thread has started


def _description() -> dict[str, xo.Kernel]:
    def numbers(*names: str) -> list[xo.Arg]:
        return [xo.Arg(xo.Int64, name=name) for name in names]

    def arrays(kind: Any, *names: str) -> list[xo.Arg]:
        return [xo.Arg(kind, pointer=True, name=name) for name in names]

    arguments = [
        *arrays(xo.Float64, "variables"),
        *numbers("n_samples", "first", "last"),
        *arrays(xo.Int64, "parents", "factors"),
        *numbers("n_terms"),
        *arrays(xo.Float64, "coefficients"),
        *numbers("n_triples", "compose"),
        *arrays(xo.Float64, "scratch", "result"),
        *numbers("most_lanes"),
    ]
    return {"xst_polynomials": xo.Kernel(c_name="xst_polynomials", args=arguments)}


@functools.cache
def load_kernel() -> Any:
    headers = [(_HERE / name).read_text("utf-8") for name in ("dispatch.h", "kernel.h")]

    def build(name: str) -> None:
        BuildContext(_FLAGS).build_kernels(
            _description(), module_name=name, sources=headers[:1], extra_include_dirs=[_HERE]
        )

    notice = "compiling the kernel for fitted maps. This takes seconds, once on each machine."
    folder, name = cached_module("maps", (_FLAGS, headers), build, notice)
    return xo.ContextCpu().kernels_from_file(name, _description(), folder)["xst_polynomials"]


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
    kernel = load_kernel()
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
