"""The parser works without xtrack, and still knows the library's options."""

import subprocess
import sys

import pytest

from xspintune.cli import arguments
from xspintune.field import options


@pytest.mark.parametrize(
    ("words", "answer"),
    [("--help", "scan"), ("--version", "."), ("scan --help", "--jy"), ("solve", "required")],
)
def test_help_and_usage_errors_import_nothing_slow(words, answer):
    command = [sys.executable, "-X", "importtime", "-m", "xspintune", *words.split()]
    run = subprocess.run(command, capture_output=True, text=True)
    imported = {row.rpartition("|")[2].strip() for row in run.stderr.splitlines()}
    assert answer in (run.stdout or run.stderr.splitlines()[-1])
    assert "xspintune.cli.arguments" in imported
    assert not imported & {"xtrack", "xobjects", "scipy", "numpy", "matplotlib"}


def test_the_parser_has_the_librarys_choices():
    assert arguments.ACTIONS == options.ACTIONS
    for name, choices in arguments.CHOICES.items():
        assert choices == tuple(filter(None, options.CHOICES[name]))
