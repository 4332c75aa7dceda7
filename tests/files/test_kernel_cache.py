"""Kernels are compiled once for each machine."""

import os
import subprocess
import sys

import numpy as np
import pytest

from xspintune import SpinError
from xspintune.files.kernel_cache import cached_kernels, cached_module

MAIN_JOB = """
import xspintune as xst
line = xst.yokoya_ring()
xst.insert_snake(line, "snake", at="phase")
line.twiss()
line.track(line.build_particles(x=0))
print(xst.spin_field(line, jy=1e-9).spin_tune)
"""
SMALL_KERNEL = "from xspintune.maps.kernel import load_kernel; load_kernel()"


def start(script, cache, **variables):
    environment = {**os.environ, "XSPINTUNE_CACHE": str(cache), **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, text=True, **pipes)


def output_of(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def test_two_processes_compile_once_and_a_later_one_compiles_nothing(tmp_path):
    first, second = start(MAIN_JOB, tmp_path), start(MAIN_JOB, tmp_path)
    assert (output_of(first) + output_of(second)).count("compiling a tracker") == 1
    output = output_of(start(MAIN_JOB, tmp_path, CC="false", XSUITE_CFFI_FORBID_COMPILE="1"))
    assert float(output) == pytest.approx(0.5, abs=1e-9)


def test_a_damaged_kernel_is_rebuilt(tmp_path):
    assert "compiling" in output_of(start(SMALL_KERNEL, tmp_path))
    (module,) = tmp_path.glob("*.so")
    module.write_bytes(module.read_bytes()[:3000])
    assert "compiling" in output_of(start(SMALL_KERNEL, tmp_path))
    assert output_of(start(SMALL_KERNEL, tmp_path)) == ""


@pytest.mark.parametrize(("compiler", "message"), [("no-cc", "not found"), ("false", "failed")])
def test_a_missing_or_broken_compiler_is_a_clear_error(tmp_path, compiler, message):
    process = start(MAIN_JOB, tmp_path, CC=compiler)
    last_line = process.communicate()[0].strip().splitlines()[-1]
    assert "SpinError" in last_line
    assert message in last_line
    assert not list(tmp_path.glob("*.so"))


def test_a_cache_that_cannot_be_written_is_a_clear_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XSPINTUNE_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.raises(SpinError, match="XSPINTUNE_CACHE"):
        cached_module("test", (), print, "")


def test_a_build_leaves_the_working_directory_to_the_other_threads(tmp_path, monkeypatch):
    header, work = tmp_path / "one.h", tmp_path / "work"
    header.write_text("void set_to_one(double* x) { x[0] = 1; }")
    work.mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setenv("XSPINTUNE_CACHE", "../cache")
    before, x = work.stat().st_mtime_ns, np.zeros(1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "chdir", lambda path: pytest.fail(f"changed to {path}"))
        cached_kernels("one", [header], {"set_to_one": "double* x"}, ())["set_to_one"](x=x)
    assert x[0] == 1
    assert work.stat().st_mtime_ns == before
