"""A disk cache of compiled extension modules, safe between processes."""

import hashlib
import os
import pickle
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Callable, Iterable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import platformdirs
import xobjects as xo
from filelock import FileLock
from xobjects.context_cpu import cdef_from_kernel

from ..errors import SpinError

_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_PLATFORM = _SUFFIX, platform.machine(), platform.libc_ver(), version("xobjects")
# xobjects changes the descriptions of kernels while it writes their source.
_ONE_BUILD_AT_A_TIME = threading.Lock()
_COMPILING = """
import os, pickle, sys
sys.path[:], folder, n_threads, installed, args, kwargs = pickle.load(sys.stdin.buffer)
import xobjects
os.chdir(folder)
context = xobjects.ContextCpu(omp_num_threads=n_threads)
context.get_installed_c_source_and_library_paths = lambda: installed
context.compile_kernel(*args, **kwargs)
"""


class BuildContext(xo.ContextCpu):
    """A CPU context that builds in `folder`, and whose compiler flags have the last word.

    cffi builds in the working directory, and to change that would misdirect the relative paths of
    all other threads. So it runs in a process of its own.
    """

    def __init__(self, folder: Path, flags: tuple[str, ...], omp_num_threads: int = 0) -> None:
        super().__init__(omp_num_threads=omp_num_threads)
        self.folder, self.flags = folder, flags

    def build_kernels(self, *args: Any, **kwargs: Any) -> Any:
        return super().build_kernels(*args, **kwargs | {"containing_dir": self.folder})

    def compile_kernel(self, *args: Any, **kwargs: Any) -> Path:
        name, kernels, declarations, source, flags, *others = args
        # Python calls only the kernels. Wrapping thousands of accessors is most of the build time.
        wrapped = [line for line in declarations.splitlines() if line.startswith("typedef")]
        wrapped += [cdef_from_kernel(kernel, function) for function, kernel in kernels.items()]
        args = (name, {}, "\n".join(wrapped), source, (*flags, *self.flags), *others)
        installed = self.get_installed_c_source_and_library_paths()
        job = [*map(os.path.abspath, sys.path)], self.folder, self.omp_num_threads, installed
        process = subprocess.run(
            [sys.executable, "-P", "-c", _COMPILING],
            input=pickle.dumps((*job, args, kwargs)),
            capture_output=True,
        )
        if process.returncode:
            rows = process.stderr.decode(errors="replace").splitlines()
            causes = [row for row in rows if "error:" in row][:3] or rows[-1:]
            raise RuntimeError(" ".join(causes))
        return self.folder / f"{name}{_SUFFIX}"

    def get_installed_c_source_and_library_paths(self) -> tuple[set[Path], set[str], set[Path]]:
        # xobjects imports every package that has headers, and one of them may not fit this xtrack.
        try:
            return super().get_installed_c_source_and_library_paths()
        except (AttributeError, ImportError):
            found = (find_spec(name) for name in ("xobjects", "xtrack"))
            return {Path(s.origin).parents[1] for s in found if s and s.origin}, set(), set()


def cache_folder() -> Path:
    """Where the modules live: ``XSPINTUNE_CACHE``, or the user's cache folder."""
    chosen = os.environ.get("XSPINTUNE_CACHE")
    return Path(chosen or platformdirs.user_cache_dir("xspintune")).expanduser().resolve()


def cached_module(
    stem: str, key: Iterable[object], build: Callable[[str, Path], object], notice: str
) -> tuple[Path, str]:
    """The folder and name of the module for `key`, built first if it is missing or damaged.

    ``build(name, folder)`` compiles the module `name` into that folder. The file is named
    ``xspintune.<name><suffix>``, and the name returned has that prefix too.
    """
    name = f"{stem}_{hashlib.sha256(repr((*_PLATFORM, *key)).encode()).hexdigest()[:20]}"
    folder = cache_folder()
    module = folder / f"xspintune.{name}{_SUFFIX}"
    if not _is_intact(module):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with _ONE_BUILD_AT_A_TIME, FileLock(folder / f"{name}.lock"):
                if not _is_intact(module):  # another process may have built it while we waited
                    _build(module, name, build, notice)
        except OSError as error:
            raise SpinError(
                f"Cannot write the kernel cache in {folder}: {error}. "
                "Set XSPINTUNE_CACHE to a writable folder."
            ) from error
    return folder, f"xspintune.{name}"


def cached_kernels(
    job: str, headers: list[Path], signatures: dict[str, str], flags: tuple[str, ...]
) -> Any:
    """The C functions of the first of the `headers`, by name. It includes the others.

    A signature has the arguments in their order, as in ``"double* x y; int64_t count"``.
    """
    types = {"double": xo.Float64, "float": xo.Float32, "int64_t": xo.Int64}
    description = {}
    for function, signature in signatures.items():
        arguments = [
            xo.Arg(types[kind.rstrip("*")], pointer=kind.endswith("*"), name=name)
            for kind, *names in map(str.split, signature.split(";"))
            for name in names
        ]
        description[function] = xo.Kernel(c_name=function, args=arguments)
    texts, folders = [path.read_text("utf-8") for path in headers], [h.parent for h in headers]

    def build(name: str, folder: Path) -> None:
        BuildContext(folder, flags).build_kernels(
            description, module_name=name, sources=texts[:1], extra_include_dirs=folders
        )

    notice = f"compiling the kernel for {job}. This takes seconds, once on each machine."
    folder, name = cached_module(job, (flags, texts), build, notice)
    return xo.ContextCpu().kernels_from_file(name, description, folder)


def _checksum_file(module: Path) -> Path:
    return module.with_suffix(".sha256")


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _is_intact(module: Path) -> bool:
    # Loading a truncated library kills the process, so it cannot simply be tried.
    try:
        return _checksum_file(module).read_bytes() == _checksum(module)
    except OSError:
        return False


def _build(module: Path, name: str, build: Callable[[str, Path], object], notice: str) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        raise SpinError(
            f"xspintune must compile a kernel, and the C compiler {compiler!r} was not found. "
            "Install one (for example `apt install gcc`), or name it in the variable CC."
        )
    print(f"xspintune: {notice} It is kept in {module.parent}.", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory(dir=module.parent) as scratch:
        try:
            build(name, Path(scratch))
        except Exception as error:
            raise SpinError(
                f"The C compiler {compiler!r} failed on xspintune's kernel: {error}. Check that "
                "it works and that Python's headers are installed (`apt install python3-dev`)."
            ) from error
        built = Path(scratch, name + _SUFFIX)
        _checksum_file(built).write_bytes(_checksum(built))
        os.replace(built, module)
        os.replace(_checksum_file(built), _checksum_file(module))
