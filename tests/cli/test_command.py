import io
import json
import os
import re
import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import command, refusal, succeeds
from numpy.testing import assert_allclose, assert_array_equal
from processes import COMMAND, output_of, run, run_script

import sparsegrid as sg
from sparsegrid.cli.arguments import make_parser
from sparsegrid.compiled import MODULES
from sparsegrid.models import BUILT_IN
from sparsegrid.solvers.iteration.options import SolveOptions


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def test_from_solve_to_every_report():
    result = json.loads(succeeds("solve olg --set ages=3 --level 4 --out s.npz --json"))
    assert {"converged", "iterations", "points", "seconds", "ranks", "threads", "failed_points"} <= set(result)
    assert result["errors"]["mean"] < result["errors"]["q999"] <= result["errors"]["max"] < -2
    assert json.loads(succeeds("errors s.npz --json")) == result.pop("errors")
    assert json.loads(succeeds("info s.npz --json")) == result and "ages=3" in succeeds("info s.npz")
    succeeds("simulate s.npz --periods 20 --out path.csv")
    path, evaluated = pd.read_csv("path.csv"), pd.read_csv(io.StringIO(succeeds("evaluate s.npz path.csv")))
    assert list(evaluated) == ["a1", "a2"] and path["markov_state"].nunique() > 1
    assert_allclose(evaluated, path[["a1", "a2"]], rtol=1e-12)
    resolved = pd.read_csv(io.StringIO(succeeds("evaluate s.npz path.csv --resolve --markov-state 2 --derived")))
    assert_allclose(resolved[["a1", "a2"]], sg.load("s.npz").resolve(path, 2), rtol=1e-9)
    assert succeeds("simulate s.npz --moments").startswith("variable,mean,std")
    assert len(succeeds("simulate s.npz --impulse markov_state --size 3 --periods 5").splitlines()) == 6
    succeeds("plot s.npz --kind grid")
    assert Path("s-grid.png").read_bytes().startswith(b"\x89PNG")


def test_a_solve_that_stops_early_exits_1_and_is_saved_and_marked():
    status, out, err = command("solve irbc --max-iterations 2 --out s.npz --json")
    assert status == 1 and json.loads(out)["converged"] is False and "did not converge" in err
    assert not sg.load("s.npz").converged and command("errors s.npz")[0] == 1


def test_the_verdict_is_shown_and_sets_the_status():
    result = json.loads(succeeds("solve ramsey --accuracy 1e-4 --json"))
    assert result["accurate"] is True and 0 < result["verdict"]["error"] <= result["verdict"]["target"] == 1e-4
    status, out, err = command("solve ramsey --accuracy 1e-12 --max-points 30 --out s.npz --quiet")
    assert status == 1 and "NOT accurate: the accuracy of 1e-12 was not reached" in out and err.count("warning") == 1
    assert json.loads(succeeds("info s.npz --json"))["accurate"] is False
    for text in ("errors s.npz", "simulate s.npz", "simulate s.npz --impulse e --burn-in 5 --start k=4"):
        status, _, err = command(text)
        assert status == 1 and err.count("was not reached") == 1
    assert json.loads(succeeds("solve ramsey --level 3 --json"))["accurate"] is None


def test_flags_pose_the_problem():
    flags = "--level 3 --bounds k=2:6,5 --log-scale k --quadrature GaussHermite(3) --interpolate expectation"
    result = json.loads(succeeds(f"solve ramsey {flags} --json"))
    assert result["bounds"]["k"] == [2, 6.5] and result["options"]["log_scale"] == ["k"]
    assert result["grid"] == "linear pieces for the expectations on the box, with k in logs"
    assert "3" in result["options"]["quadrature"] and result["options"]["interpolate"] == "expectation"


def test_markov_variables_in_a_table_give_the_markov_state():
    succeeds("solve olg --set ages=3 --level 3 --out s.npz")
    path = sg.load("s.npz").simulate(20).to_pandas()
    path.drop(columns="markov_state").to_csv("path.csv")
    assert_allclose(pd.read_csv(io.StringIO(succeeds("evaluate s.npz path.csv"))), path[["a1", "a2"]], rtol=1e-9)


def test_a_fixed_point_whose_errors_are_nan_exits_1():
    Path("runaway.py").write_text(
        "import numpy as np\n"
        "from sparsegrid.solvers import EquilibriumModel, Unknown\n"
        "class Runaway(EquilibriumModel):\n"
        "    def states(self): return {'k': (1, 2)}\n"
        "    def unknowns(self, s): return {'c': Unknown(1)}\n"
        "    def transition(self, s, x, e): return {'k': s.k - 0.5}\n"
        "    def expected(self, s, x): return {'c': x.c}\n"
        "    def equations(self, s, x, E): return {'c': x.c - np.log(s.k)}\n"
    )
    status, _, err = command("solve runaway.py")
    assert status == 1 and "explosive: k runs away" in err and "mostly NaN" in err


@pytest.mark.parametrize("kind", ["equilibrium", "bellman", "hjb"])
def test_each_new_model_checks_and_solves(kind):
    succeeds(f"new mine.py --kind {kind}")
    assert "is ready" in succeeds("check mine.py") and "already exists" in refusal("new mine.py")
    result = json.loads(succeeds("solve mine.py --json --out s.npz"))
    assert result["converged"] and result["kind"] == kind and result["errors"]["mean"] < -3
    Path("mine.py").unlink()  # a solution does not need its model's file
    succeeds("plot s.npz --kind paths")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("self.rho * s.z", "self.rho * s.zz", r"mine.py:\d+ `.*s.zz.*unknown state 'zz'; did you mean 'z'"),
        ('"i": gap, ', "", r"equations\(\), mine.py:\d+: there is no entry for the unknown 'i'"),
        ("np.exp(s.z) *", "(1 if s.z > 0 else 2) *", r"mine.py:\d+ .*write np.where"),
        ("np.exp(s.z)", "__import__('math').exp(s.z)", r"mine.py:\d+ .*write np.exp"),
        ("output - x.i", "np.sqrt(-output - x.i)", r"mine.py:\d+ `.*sqrt.*is nan with the guess"),
        ("(3.5, 14.0)", "(9, 14)", r"the steady state has k=7.1\d+, outside its bounds \(9, 14\)"),
        ("(3.5, 14.0)", "(14, 3.5)", "put the smaller first"),
        ("def transition", "def transtion", r"is transtion\(\) a misspelling"),
        ("def default_options", "def default_option", r"never called by the solver; did you mean default_options"),
        ("def shocks(self):", "def shocks(self)", r"mine.py:\d+ `def shocks\(self\)`: expected ':'"),
        ("import numpy as np", "import nunpy as np", r"mine.py:5 .*No module named 'nunpy'"),
    ],
)
def test_check_names_a_mistake_at_its_line(old, new, message):
    succeeds("new mine.py")
    Path("mine.py").write_text(Path("mine.py").read_text().replace(old, new))
    assert re.search(message, refusal("check mine.py"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("solve irbcc", "did you mean 'irbc'"),
        ("slove irbc", "did you mean 'solve'"),
        ("solve nothing.py", "no such file"),
        ("solve irbc --set countrys=2", "did you mean 'countries'"),
        ("solve growth --set beta=1", "'beta' is 1.0; it must be above 0 and below 1"),
        ("solve irbc --set beta=nan", "'beta': 'nan' is not a finite number"),
        ("solve irbc --set countries=2.5", "whole number"),
        ("solve irbc --set irreversible=maybe", "true or false"),
        ("solve irbc --set beta", "NAME=VALUE"),
        ("solve irbc --set countries=50 --level 6", "the limit is 100,000,000"),
        ("solve irbc --set countries=50 --level 5", "GB"),
        ("solve irbc --out no/folder.npz", "does not exist"),
        ("solve irbc --level 3 --checkpoint no/folder.npz", "does not exist"),
        ("solve irbc --set beta=0.9 --set beta=0.8", "given twice"),
        ("solve irbc --accuracy 2", "between 0 and 1"),
        ("solve irbc --level 3 --effort 2", "effort has no use"),
        ("solve irbc --bounds k1=1", "STATE=LOWER:UPPER"),
        ("solve irbc --out=", "--out is empty"),
        ("simulate s.npz --size 2", "add --impulse"),
        ("simulate s.npz --impulse e --moments", "give one of them"),
        ("info nothing.npz", "cannot read nothing.npz"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(text, message):
    assert message in refusal(text)


def test_every_file_of_parameters_is_used():
    Path("a.toml").write_text("beta = 0.9\ngamma = 3")
    Path("b.json").write_text('{"gamma": 4}')
    found = json.loads(succeeds("solve ramsey --level 2 --params a.toml --params b.json --json"))["parameters"]
    assert (found["beta"], found["gamma"]) == (0.9, 4)


@pytest.mark.parametrize("text", ["simulate s.npz --out old.csv", "plot s.npz --out old.png"])
def test_a_full_disk_leaves_the_old_file_whole(text):
    succeeds("solve ramsey --level 2 --out s.npz")
    succeeds(text)
    before, limits = {path: path.read_bytes() for path in Path().iterdir()}, resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        status, _, err = command(text)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and text.split()[-1] in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_fit_bounds_and_start_from():
    result = json.loads(succeeds("solve ramsey --level 4 --fit-bounds --out a.npz --json"))
    assert 2.5 < result["bounds"]["k"][0] < 3.2
    assert json.loads(succeeds("solve ramsey --basis smolyak --level 4 --start-from a.npz --json"))["points"] == 29


def test_models_lists_each_with_its_parameters_states_and_outputs():
    out = succeeds("models")
    assert re.findall(r"(?m)^(\w+) \(", out) == list(BUILT_IN)
    assert "k1 in [0.8, 1.2]" in out and "k1_next, k2_next, lambda" in out and "countries = 2" in out


def test_help_imports_nothing_heavy(tmp_path):
    done = run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], tmp_path)
    assert "solve" in output_of(done) and "numpy" not in done.stderr


def test_a_model_without_a_file_solves_as_in_a_notebook():
    succeeds("new mine.py")
    cell = {"__name__": __name__}
    exec(compile(Path("mine.py").read_text(), "<cell 1>", "exec"), cell)
    solution = cell["Growth"]().solve(level=4, verbose=False)
    solution.save("s.npz")
    assert_array_equal(sg.load("s.npz").resolve([7, 0]), solution.resolve([7, 0]))
    assert np.isclose(solution([7.1055, 0])[0], 0.355, atol=0.02)


@pytest.mark.parametrize(
    ("module", "options", "advice"),
    [
        ("sparsegrid.solvers.equilibrium._newton", [], "pip install --editable"),
        ("cyipopt", ["--point-solver", "ipopt"], "pip install cyipopt"),
        ("pycuda", ["--device", "gpu"], "pip install pycuda"),
    ],
)
def test_a_missing_part_is_named_by_solve_and_by_doctor(module, options, advice, tmp_path):
    script = f"""
        import sys
        sys.modules[{module!r}] = None
        from sparsegrid.cli import main
        print("status", main(["solve", "irbc", *{options!r}]))
        main(["doctor"])
    """
    done = run_script(script, tmp_path)
    assert "status 2" in output_of(done) and advice in done.stderr and advice in done.stdout
    assert "iteration" not in done.stderr


def test_doctor_knows_every_compiled_module():
    root = Path(__file__).parents[2]
    assert len([*(root / "sparsegrid").rglob("*.pyx"), *(root / "solvers").rglob("*.pyx")]) == len(MODULES)
    before = dict(os.environ)
    assert f"all {len(MODULES)} load" in succeeds("doctor")
    assert {name for name in os.environ if "MPI" in name} == {name for name in before if "MPI" in name}


def test_every_option_that_can_be_typed_is_a_flag():
    assert set(SolveOptions.__annotations__) - set(vars(make_parser().parse_args(["solve", "m"]))) == {"grids", "comm"}
    for text, options in (
        ("ct_growth --criterion product --refine 1e-2", {"criterion": "product"}),
        ("ct_growth --criterion relative --refine 1e-2", {"criterion": "relative"}),
        ("ramsey --level z=2,k=3 --keep-bounds", {"level": [3, 2], "keep_bounds": True}),
        ("ramsey --level 3 --log-scale k z=-1", {"log_scale": {"k": 0, "z": -1}}),
    ):
        assert options.items() <= json.loads(succeeds(f"solve {text} --json"))["options"].items()
    assert "choose from surplus, error" in refusal("solve ramsey --criterion product --refine 0.1")


@pytest.mark.parametrize(
    ("model", "column"), [("olg --set ages=3", "markov_state"), ("american_option --set assets=1", "period")]
)
def test_a_states_file_must_give_the_markov_state_and_the_period(model, column):
    succeeds(f"solve {model} --level 3 --out s.npz")
    solution, flag = sg.load("s.npz"), f"--{column.replace('_', '-')}"
    states = pd.DataFrame([solution.problem.space.centre], columns=solution.state_names)
    states.to_csv("bare.csv")
    states.assign(**{column: 1}).to_csv("full.csv")
    assert re.search(f"column {column}, or give {flag}", refusal("evaluate s.npz bare.csv"))
    assert succeeds(f"evaluate s.npz bare.csv {flag} 1") == succeeds("evaluate s.npz full.csv")


def test_a_state_outside_the_box_is_pointed_out_once_with_its_line():
    succeeds("solve ramsey --level 3 --out s.npz")
    Path("states.csv").write_text("k,z\n4,0\n\n40,0\n")
    status, _, err = command("evaluate s.npz states.csv --derived")
    assert status == 0 and err.count("\n") == 1 and "outside the box" in err and "line 4" in err


def test_a_model_that_python_cannot_decode_is_refused_with_the_way_out():
    for encoding in ("utf-16", "cp1252"):
        Path("mine.py").write_text("name = 'café'", encoding)
        assert "save it as UTF-8" in refusal("check mine.py")
