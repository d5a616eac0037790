"""A statement means what it means to Dynare, or the file is refused. The numbers are those of Dynare 5.3 on Octave."""

import pytest
from mod_files import checked, edited
from pytest import approx

from sparsegrid.solvers import ModelError

# The steady state of y is b exp(2u). Each case goes on line 6.
MODEL = """var y x; varexo e u; parameters a b;
a = 0.5; b = 2;
model; x = a*x(-1) + e + u; y = b*exp(x); end;
initval; y = 1; end;
shocks; var e; stderr 0.01; end;
{}
stoch_simul(order=1);
"""
FILES = {
    "sub/calib.m": "function r = calib()\nr = 3;",
    "gamma.m": "function r = gamma(x)\nr = x + 1;",
    "apply.m": "function r = apply(f, x, varargin)\nr = feval(f, x, varargin{:});",
    "addup.m": "function r = addup(x, z, w)\nr = x + z + w;",
    "own_copy.m": "function r = own_copy(M_)\nM_.params(2) = 9; r = 1;",
    "sets_global.m": "function r = sets_global(z)\nglobal M_\nM_.params(2) = z; r = 1;",
    "sets.m": "function r = sets(z)\nset_param_value('b', z); r = z;",
    "one.m": "function r = one()\nr = helper();\nfunction r = helper()\nr = 1;",
    "five.m": "function r = five()\nr = helper();\nfunction r = helper()\nr = 5;",
    "nests.m": "function r = nests()\nr = 1; inner();\nfunction inner()\nr = 5;\nend\nend",
    "leaves.m": "function r = leaves()\nr = 1;\nif det(1) > 0, return; end\nr = 5;",
    "vals.txt": "1.5\n3.5\n",
    "table.csv": "1,2\r\n3,4\r\n",
    "saved.txt": "a 0.5\nb 3\ny 3\nx 0\n",
}
ESTIMATION = "varobs x; estimation(datafile=dat, mode_compute={}, mh_replic=0);"


def found(folder, text, **options):
    for name, content in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content)
    return checked(folder, text, **options)


LEVELS = {
    "addpath('sub');\nt = calib();\nb = t;": 3,
    "cd sub\nt = calib();\ncd ..\nb = t;": 3,
    "t = 3;\ntry\nq = undefined_thing;\ncatch\nt = 4;\nend\nb = t;": 4,
    "t = 3;\ntry\nerror('x'); t = 5;\ncatch err\nt = t + 1;\nend\nb = t;": 4,
    "try\nload absent\ncatch t = 4;\nend\nb = t;": 4,
    "try\ndisp('a'); t = 5;\ncatch\nt = 4;\nend\nb = t;": 5,
    "assert(a < 1, 'x');": 2,
    "q = 3;\nt = eval('q');\nb = t;": 3,
    "t = fzero(@(z) z^3 - 2*z - 0.1, 0.8);\nb = 3 + t;": 4.4385802,
    "load vals.txt;\nb = vals(2);": 3.5,
    "v = load('table.csv');\nb = v(2, 1);": 3,
    "[q, t] = max([1 5 2]);\nb = t + 1;": 3,
    "v = 1./[2 4];\nb = v(2);": 0.25,
    "t = gamma(3);\nb = t;": 4,
    "t = max(roots([1 -4 3]));\nb = t;": 3,
    "t = apply(@addup, 1, 2, 3);\nb = t;": 6,
    "t = own_copy(M_);\nb = b + t;": 3,
    "t = sets_global(9);": 9,
    "sets(3);\nt = b;\nb = t + 1;": 4,
    "t = one() + five();\nb = t;": 6,
    "v = [5 6];\nclear v\nv(2) = 1;\nb = sum(v);": 1,
    "c = {1, 2, 3};\nt = size(c, 2);\nb = t;": 3,
    "t = 0;\nfor n = {'ab', 'c'}\nt = t + length(n{1});\nend\nb = t;": 3,
    "t = 1;\nverbatim;\n%{\nt = 4;\n%}\nend;\nb = t;": 1,
    "t = 2 + isnan(2*NaN);\nb = t;": 3,
    "@#define i = 7\n@#define v = [i for i in 1:3]\nb = @{i};": 3,
    "@#define f = true\n@#if f == 1\nb = 3;\n@#endif": 2,
    "@#define f\n@#if f == 1\nb = 3;\n@#endif": 3,
    "b = @{length(0:0.1:0.3)};": 3,
    "steady; endval; u = 0.1; end; steady;": 2.44280552,
    "homotopy_setup; b, 2, 3; end; steady(homotopy_mode=1, homotopy_steps=3);": 3,
    "homotopy_setup; b, 3; u, 0.1; end; steady(homotopy_mode=2, homotopy_steps=3);": 3.66420827,
    "estimated_params; b, uniform_pdf, , , 1, 5; end;" + ESTIMATION.format(0): 3,
    "estimated_params; b, normal_pdf, 3, 1; end; estimated_params_init; b, 4; end;" + ESTIMATION.format(0): 4,
    "estimated_params; b, normal_pdf, 3, 1; end; estimated_params_init(use_calibration); end;"
    + ESTIMATION.format(0): 2,
    "estimated_params; b, 3, 0, 9; end; histval; x(0) = 1; end; periods 100; model_diagnostics;": 2,
}


@pytest.mark.parametrize("code", LEVELS)
def test_statements_that_are_understood(tmp_path, code):
    assert found(tmp_path, MODEL.format(code))["steady_state"]["y"] == approx(LEVELS[code])


REFUSED = [
    "absent_script;",
    "load absent",
    "dlmwrite('vals.txt', [1 2]); load vals.txt",
    "run('absent.m')",
    "!make",
    "t = fminsearch(@sets, 1);",
    "f = @(z) sets(z); t = fminsearch(f, 1);",
    "t = sets_global(det(1));",
    "t = evalc('x');",
    "t = 1; eval('q = nope;', 't = 4;');",
    "if det(1), set_param_value('b', 3); end",
    "t = 2; t++\nb = t;",
    "t = 1; for i = 1:3, if det(i) > 1, break; end, t = t + 1; end\nb = t;",
    "i = 1; for i = 1:det(3), end\nb = i;",
    "t = 3; try, q = det(2); t = 5; catch, t = 4; end\nb = t;",
    "try, q = realmax; t = 5; catch, t = 4; end\nb = t;",
    "t = nests();\nb = t;",
    "c = {1, 2; 3, 4}; t = c{2, 1};\nb = t;",
    "v = [2 3]; t = sum(v([a > 0, b > 0]));\nb = t;",
    "eval(sprintf('t = %d;', 2.5));\nb = t;",
    "t = 1 + isnan(sqrt(-1));\nb = t;",
    "t = 1 + isfield(options_, 'order');\nb = t;",
    "t = fzero(@(z) cos(z), 0.1);\nb = t;",
    "M_ = set_all_parameters(1, 2, M_);",
    "estimated_params; b, 3, 0, 9; end;" + ESTIMATION.format(4),
    "estimated_params; stderr e, 0.1, 0, 9; end;" + ESTIMATION.format(4),
    "osr_params b; optim_weights; x 1; end; osr;",
    "initval; y = det(1); end;",
    "initval_file(filename=values);",
]


@pytest.mark.parametrize("code", REFUSED)
def test_what_could_touch_the_model_is_refused_with_its_line_and_the_way_out(tmp_path, code):
    with pytest.raises(ModelError, match=r"model\.mod:6.*--set.*save_params_and_steady_state"):
        found(tmp_path, MODEL.format(code))


STOPPED = {
    "assert(a > 1);": "6:1: the file stops here",
    "steady\nb = 3;": "7:1: .*`;` missing",
    "check(qz_zero_threshold=1e-9)\nb = 3;": "7:1: .*`;` missing",
    "varobs y\nabsent_script;": "7:1: .*`;` missing",
    "external_function(name=f)\nb = 3;": "7:3: .*`;` missing",
    "initval\nu = 1; end;": "7:1: .*`;` missing",
    "histval; x(0) = 1; end\nb = 3; end;": "6:20: .*`;` is missing after `end`",
    "varexo w\npredetermined_variables x;": "7:1: .*`;` is missing",
    "/* b = 3;": r"6:1: this comment has no `\*/`",
    "save_params_and_steady_state('saved.txt'); load_params_and_steady_state('saved.txt');": "6:44: .*may write",
    "if 0": "6:4: this `if` has no `end`",
    "@#if 0\n@#else if 0\n@#endif": "7:8: .*@#elseif",
    "b = @{7 % 2};": "6:9: syntax error",
    "b = 1 + (0 == 1 < 2);": "6:1: .*needs brackets",
    "initval; b = 3; end;": "6:10: b is a parameter",
    "Sigma_e = eye(2);": "6:1: `Sigma_e` takes a triangle",
    "homotopy_setup; b, 3; end; steady;": "6:28: .*homotopy_mode=1",
    "t = leaves();\nb = t;": r"leaves\.m:3",
    "stoch_simul(partial_information);": "`partial_information`",
}


@pytest.mark.parametrize("code", STOPPED)
def test_other_refusals(tmp_path, code):
    with pytest.raises(ModelError, match=STOPPED[code]):
        found(tmp_path, MODEL.format(code))


def test_the_ways_out_work(tmp_path):
    text = edited(MODEL.format(""), "b = 2;", "\nabsent_script\n")
    assert found(tmp_path, text, a=0.5, b=3)["steady_state"]["y"] == approx(3)
    estimated = "estimated_params; b, 1, 0, 9; end;" + ESTIMATION.format(4)
    assert found(tmp_path, MODEL.format(estimated), b=3)["steady_state"]["y"] == approx(3)
    loaded = "absent_script\nload_params_and_steady_state('saved.txt'); shocks; var e = 1; end;"
    assert found(tmp_path, MODEL.format(loaded))["steady_state"]["y"] == approx(3)


def test_options_on_the_first_line(tmp_path):
    text = "// --+ options: nostrict, -DHIGH=3 -Isub +--\n" + MODEL.format('@#include "b.inc"')
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "b.inc").write_text("b = @{HIGH};")
    levels = [found(tmp_path, text, define=define)["steady_state"]["y"] for define in ({}, {"HIGH": 4})]
    assert levels == approx([3, 4])


@pytest.mark.parametrize("triangle", ["[0.0004 0.0001; 0.0009]", "[0.0004;\n 0.0001, (0.03^2)]"])
def test_the_triangle_of_covariances(tmp_path, triangle):
    both = found(tmp_path, MODEL.format(f"Sigma_e = {triangle};"))
    assert both["shock_std"] == approx({"e": 0.02, "u": 0.03}) and both["std"]["x"] == approx(0.002**0.5)


def small(equations, more="", names="y x"):
    return f"var {names}; varexo e; model; x = 0.5*x(-1) + e; {equations} end; {more} shocks; var e = 1e-4; end;"


STD = 0.01 / 0.75**0.5
EQUATIONS = {
    "y = adl(x, 'c', [1 2]);": 0.00503322296,
    "y = adl(x, 'c', 2);": 0.00503322296,
    "y = max(0, x);": STD,
    "y = max(x, 0);": 0,
    "y = min(x, 2*x);": 2 * STD,
    "y = log(-c_lag_1*exp(x)) - log(-c_lag_1);": STD,
    "y = 1./(2 + x);": STD / 4,
}


@pytest.mark.parametrize("equation", EQUATIONS)
def test_operators_of_the_model(tmp_path, equation):
    text = "parameters c_lag_1 c_lag_2; c_lag_1 = 0.3; c_lag_2 = 0.2;" + small(equation)
    assert checked(tmp_path, text)["std"]["y"] == approx(EQUATIONS[equation])


def test_the_lognormal_distribution(tmp_path):
    text = "external_function(name=logncdf, nargs=3);" + small("y = logncdf(2 + x, 0.5, 0.5);")
    assert checked(tmp_path, text)["steady_state"]["y"] == approx(0.650360662)


def test_the_search_finds_the_root_that_dynare_finds(tmp_path):
    text = small("y^3 - 2*y - 0.1 = x;", "initval; y = 0.8; end; steady;")
    assert checked(tmp_path, text)["steady_state"]["y"] == approx(-0.0500627354)
    with pytest.raises(ModelError, match="several steady states"):
        checked(tmp_path, edited(text, "steady;", "steady(solve_algo=2);"))


def test_a_unit_root_leaves_the_first_variable_at_its_start(tmp_path):
    equations, start = "1/c = 1/c(+1); d = 1.04*d(-1) + c - exp(x);", "initval; c = 0.9; d = 1; end;"
    for names, expected in (("c d x", (0.9, 2.5)), ("d c x", (0.96, 1))):
        steady = checked(tmp_path, small(equations, start, names))["steady_state"]
        assert (steady["c"], steady["d"]) == approx(expected)
    with pytest.raises(ModelError, match="c, d, y have many steady states"):
        checked(tmp_path, small(equations + "y = exp(x) - c;", start, "c d x y"))


@pytest.mark.parametrize(
    ("body", "message"),
    [("ys = [2; 0]; check = 1;", "reports a failure"), ("ys = [det(2); 0]; check = 0;", r"steadystate\.m:2 `ys")],
)
def test_a_steady_state_file_that_fails_is_not_replaced_by_a_search(tmp_path, body, message):
    head = "function [ys, params, check] = model_steadystate(ys, exo, M_, options_)"
    (tmp_path / "model_steadystate.m").write_text(f"{head}\nparams = M_.params; {body}")
    with pytest.raises(ModelError, match=message):
        checked(tmp_path, MODEL.format(""))
