"""Imports point only backwards along the flow of data, and xtrack's classes are left alone."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import xspintune

ROOT = Path(xspintune.__file__).parent
LAYERS = [
    *("numerics", "files", "lines", "elements", "transport", "snakes", "readers", "built_in_rings"),
    *("tracking", "torus", "maps", "solver", "field", "studies", "plot", "cli"),
]


def imports_of(layer):
    paths = [*(ROOT / layer).rglob("*.py"), *ROOT.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_backwards():
    for position, layer in enumerate(LAYERS):
        later = tuple(f"xspintune.{name}" for name in LAYERS[position + 1 :])
        assert not [name for name in imports_of(layer) if name.startswith(later)], layer


def test_the_solver_does_not_know_xtrack():
    forbidden = ("xtrack", *(f"xspintune.{name}" for name in LAYERS[1 : LAYERS.index("solver")]))
    assert not [name for name in imports_of("solver") if name.startswith(forbidden)]


def test_importing_attaches_nothing_to_xtracks_classes_and_needs_no_extra():
    script = """
import sys, xtrack as xt
classes = (xt.Line, xt.Tracker, xt.Environment, xt.Particles, xt.BeamElement, xt.TwissTable)
before = [dict(vars(cls)) for cls in classes]
sys.modules.update(dict.fromkeys(["matplotlib", "cpymad", "dask", "distributed"]))
from xspintune import *
import xspintune.cli.commands
assert before == [dict(vars(cls)) for cls in classes]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_package_imports_xtrack_only_when_a_name_is_used():
    script = """
import sys, xspintune as xst
assert xst.__version__ and not hasattr(xst, "__wrapped__") and "xtrack" not in sys.modules
from xspintune.readers import load  # an inner module may come first
assert xst.load is load and callable(xst.scan) and callable(xst.plot.p_lim)
assert {"spin_field", "plot"} <= set(xst.__all__) <= set(dir(xst)) and not hasattr(xst, "missing")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
