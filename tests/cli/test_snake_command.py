"""``xspintune snakes``, and its plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from rings import DATA

import xspintune as xst
from xspintune.cli import main, snake_arguments
from xspintune.studies.snake_schemes.objectives import OBJECTIVES

RING = ["snakes", str(DATA / "fodo.madx"), "--jy", "1e-5"]


def test_the_best_scheme_is_printed_saved_and_drawn(tmp_path, capsys):
    options = "--snake 0,x --snake 160,s --g-gamma 45:50:9 --angle-step 22.5 --objective min_p_lim"
    files = [f"--output={tmp_path / 'schemes.csv'}", f"--plot={tmp_path / 'schemes.png'}"]
    assert main([*RING, *options.split(), *files]) == 0
    table, (_, best, *_, present, _) = xt.load(files[0][9:]), capsys.readouterr().out.splitlines()
    assert float(best.split()[1]) == pytest.approx(np.degrees(table.snake1[0]))
    assert present.split()[:3] == ["present", "0", "90"]
    assert (tmp_path / "schemes.png").read_bytes().startswith(b"\x89PNG")

    own, second = xst.plot.snake_schemes(table, rows=[1]).get_lines()
    plt.close("all")
    assert own.get_ydata().min() == pytest.approx(table.present["min_p_lim"])
    assert second.get_ydata().min() == pytest.approx(table.min_p_lim[1])
    assert second.get_xdata().tolist() == np.linspace(45, 50, 9).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "has no full snakes"),
        ("--snake 0 --angle-step 25", "does not divide 180"),
        ("--snake 0 --optimize snake1,snake2", "no element 'snake2'"),
    ],
)
def test_bad_input_gives_one_line(options, message, capsys):
    assert main([*RING, *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_parser_has_the_librarys_objectives():
    assert tuple(OBJECTIVES) == snake_arguments.OBJECTIVES
