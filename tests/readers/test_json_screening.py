"""A saved line never runs code, and all that xtrack itself saves still loads."""

import copy
import json

import numpy as np
import pytest
import xdeps as xd
import xtrack as xt

import xspintune as xst


@pytest.fixture(scope="module")
def environment():
    env = xt.Environment()
    env.new_particle("beam", mass0=xt.PROTON_MASS_EV, q0=1, p0c=2e9)
    env.vars.update({"k": 0.1, "place": 2.0, "a b": 1.0})
    env.new("q", xt.Quadrupole, length=1, k1="k * sqrt(place)^2")
    env.new("m", xt.Multipole, knl=[0, "-k / 2"])
    inner = env.new_line(components=[env.place("m", at="q->length / 2")], compose=True)
    places = [env.place("q", at="abs(place)"), env.place(inner, at=5, anchor="start")]
    env.new_line(name="ring", components=places, length="5 * place", compose=True)
    env.particle_ref = "beam"
    return env


@pytest.fixture(scope="module")
def saved(environment, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "env.json"
    environment.to_json(path)
    return json.loads(path.read_text())


def refused(content, folder):
    code = f"(lambda: open('{folder}/marker', 'w').write('x'))()"
    text = json.dumps(content).replace("CODE", code)
    (folder / "ring.json").write_text(text)
    with pytest.raises(xst.SpinError, match="would run as code"):
        xst.load(folder / "ring.json")
    return not (folder / "marker").exists()


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    "text",
    [
        *("vars['k'] + CODE", "vars[CODE]", "f.sin(CODE)", "f.sin(x=CODE)", "vars['k'][CODE]"),
        *(
            'f._eval("CODE")',
            "vars['k'] + \"CODE\"",
            "[CODE for _ in (1,)]",
        ),
        "element_refs['q'].extra_sources[0]",
        *("vars['k'].__class__", "vars['k'].xdeps", "element_refs['q']._manager", "f['sin']"),
        *("element_refs['q'].to_dict('marker')", "element_refs['q'].to_dict", "element_refs['q']"),
        *("element_refs['q'].context.nplike_lib", "f.unknown(1)", "vars['k'] + 9**9**9**9", "k ="),
    ],
)
def test_an_expression_that_is_more_than_arithmetic_is_refused(saved, tmp_path, text, side):
    task = ["vars['z']", "vars['k']"]
    task[side] = text
    assert refused({**saved, "_var_manager": [task]}, tmp_path)


CALL = "_exec(m->prototype)"  # xtrack's parser finds this function, and runs that element's text


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ("lines ring composer length", CALL),
        ("lines ring composer components 0 at", f"1 + {CALL}"),
        ("lines ring composer components 0 at", "k = 2"),
        ("lines ring composer components 0 at", "q->__class__"),
        ("lines ring composer components 1 name composer components 0 at", CALL),
        ("lines ring composer __dict__", {}),
        ("lines ring config XTRACK_GLOBAL_XY_LIMIT", '(system("true"), 1)'),
        ("lines ring config", [["A\n#include <x>\n#define B", True]]),
        ("_var_management_data var_values k", CALL),
        ("elements inner", {"__class__": "Line", "elements": {}, "_var_manager": [2 * ["CODE"]]}),
    ],
)
def test_so_is_code_in_any_other_part_of_the_file(saved, tmp_path, keys, value):
    part = content = copy.deepcopy(saved)
    content["elements"]["m"]["prototype"] = "CODE"
    *way, last = (int(key) if key.isdigit() else key for key in keys.split())
    for key in way:
        part = part[key]
    part[last] = value
    assert refused(content, tmp_path)


def test_a_line_is_screened_in_each_of_its_layouts(saved, tmp_path):
    line = {key: saved[key] for key in ("elements", "_var_management_data")}
    line |= {"element_names": list(saved["elements"]), "_var_manager": [["vars['z']", "CODE"]]}
    for content in (line, {"line": line}, {**line, "elements": list(line["elements"].values())}):
        assert refused(content, tmp_path)


def test_a_composed_line_loads(saved, tmp_path):
    (tmp_path / "env.json").write_text(json.dumps(saved))
    table = xst.load(tmp_path / "env.json").get_table()
    assert [table["s", name] for name in ("q", "m", "_end_point")] == pytest.approx([1.5, 5.5, 10])


def test_knobs_functions_and_energy_programs_load(environment, tmp_path):
    line = environment.new_line(components=["q", "m"]).copy()
    line.particle_ref = environment["beam"].copy()
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 1.0]), p0c=np.array([2e9, 3e9]))
    line.functions["my table"] = xd.FunctionPieceWiseLinear(x=[0, 1], y=[1, 3])
    ref, f, time = line.element_refs, line.functions, line.vars["t_turn_s"]
    expressions = [
        f["my table"](time) * line.vars["a b"],
        ref["energy_program"].get_p0c_at_t_s(time) / 1e9,
        abs(-ref["m"].knl[1]) ** -2 + round(time) + 2**time % 3 // 1,
        f.atan2(time, -1e-3) * ((time > 0.1) & (time <= 1)) + ref["q"].length,
    ]
    for number, expression in enumerate(expressions):
        line.vars[f"v{number}"] = expression
    line.to_json(tmp_path / "ring.json")
    again = xst.load(tmp_path / "ring.json")
    for each in (line, again):
        each.vars.update({"t_turn_s": 0.25, "k": 0.3})
    assert [again[f"v{n}"] for n in range(4)] == [line[f"v{n}"] for n in range(4)]
    assert again["v0"] == 1.5
    assert again.particle_ref.p0c[0] == pytest.approx(2.25e9)
