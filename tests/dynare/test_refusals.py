"""Files that cannot be solved say why, in one line."""

import random
import re
from pathlib import Path

import pytest
from mod_files import GROWTH, checked, edited, read

from sparsegrid.solvers import ModelError

REFUSED = {
    r"model\.mod:7:16: syntax error: unexpected '\*'": ("exp(z)*k(-1)", "exp(z)**k(-1)"),
    r"model\.mod:8:1: .*`;` missing on the line before": ("^alpha;", "^alpha"),
    r"model\.mod:8:5: unknown name 'rh'; did you mean 'rho'": ("rho*z", "rh*z"),
    r"model\.mod:8:17: unknown variable or function 'mine'": ("+ e;", "+ mine(e);"),
    "2 equations for 3 variables": ("z = rho*z(-1) + e;", ""),
    "declared twice": ("varexo e", "varexo e k"),
    "this model is linear": ("model;", "model(linear);"),
    "optimal policy": ("stoch_simul(order=1)", "planner_objective log(c); ramsey_model"),
    "perfect foresight": ("stderr 0.02", "periods 1; values 0.1", "stoch_simul(order=1)", "simul(periods=9)"),
    "no shock has a variance": ("0.02", "0"),
    r"too large.*--shock-scale 0\.01": ("0.02", "1"),
    "unit root in .*z": ("rho = 0.8", "rho = 1"),
    "Blanchard-Kahn.*no stable solution": ("rho = 0.8", "rho = 1.1"),
    "no steady state was found": ("rho*z(-1)", "z(-1) + 0.1"),
    "no shocks can have": ("varexo e", "varexo e u", "0.02;", "0.02; var u = 1; corr e, u = 2;"),
    "limit of 1,000,000 steps": ("var c", "@#for i in 1:1e9\n@#endfor\nvar c"),
    "MATLAB code takes more than the limit": ("alpha = 0.3;", "while 1\n x = zeros(400);\nend\n"),
    "limit of 20": ("var c", '@#include "model.mod"\nvar c'),
    "limit of 50": ("var c", "@#if 1\n" * 60 + "var c"),
    "limit of 100 levels": ("+ e;", "+ " + "exp(" * 150 + "e" + ")" * 150 + ";"),
    "limit of 200 periods": ("z(-1)", "z(-900)"),
    "limit of 4,000,000 characters": ("var c", "@#for i in 1:9000\n//" + "x" * 900 + "\n@#endfor\nvar c"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    with pytest.raises(ModelError, match=message) as refusal:
        read(tmp_path, edited(GROWTH, *REFUSED[message])).solve(verbose=False)
    assert "\n" not in str(refusal.value)


def test_check_still_reports_on_large_shocks_and_unit_roots(tmp_path):
    assert checked(tmp_path, edited(GROWTH, "0.02", "3"))["std"]["z"] == pytest.approx(5)
    assert re.search(r"k +0\.1664\d+ +unit root", read(tmp_path, GROWTH, rho=1).check())
    assert not read(tmp_path, edited(GROWTH, "0.02", "3"), shock_scale=1).obstacle


RICH = """@#define names = ["a", "b"]
@#define f(x) = x/10
var y $y$ (long_name='y') r mu
@#for n in names when n != "c"
  @{n}
@#endfor
;
varexo e u; parameters p q; predetermined_variables b;
v = [1 2; 3 4]; s.x = v(1, end)';
if s.x > 1, w = 0.5; else w = fzero(@(t) t - 1, 0); end
p = w; q = @{f(2)};
model;
# m = p*y(+2) - STEADY_STATE(y);
[name='y'] y = m - q*r + a + mu;
[name='r', relax='low'] r = y;
[name='r', bind='low'] r = -1;
[mcp='mu > 0'] y + 3;
a = p*a(-2) + e(-1);
b(+1) = max(q*b, -1) + EXPECTATION(-1)(y) + u;
end;
occbin_constraints; name 'low'; bind r < -1; relax y > -1; end;
steady_state_model; y = 0; q = 0.2; end;
initval; a = 0; end;
shocks; var e; stderr q; var u = 0.01; corr e, u = 0.1; end;
estimated_params; p, 0.5, beta_pdf, 0.5, 0.1; end;
steady; set_param_value('p', 0.4);
stoch_simul(order=1) y;
"""
TOKEN = re.compile(r"@#\w+|\w+(?:\.\d+)?|\s+|.")
ODD = ["1e999", "0", "-1", "nan", "end", "end;", "'", '"', "$", "/*", "\0", "⟂", "é", "@{", "M_", "[]", "...", "\n"]


def damaged(seed):
    chance = random.Random(seed)
    example = (Path(__file__).parents[2] / "examples" / "zero_lower_bound.mod").read_text()
    tokens = TOKEN.findall(chance.choice([GROWTH, RICH, RICH, example]))
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, length = chance.randrange(len(tokens)), chance.choice([0, 1, 1, 1, 3, 12])
        tokens[at : at + length] = chance.choice(
            [[], [chance.choice(ODD)], chance.sample(tokens, 1), tokens[at:][:4] * 2]
        )
    return "".join(tokens)


def outcome(folder, text):
    try:
        model = read(folder, text)
        model.check()
        model.linearize()
    except ModelError as error:
        assert "\n" not in str(error) and "model.mod" in str(error), str(error)
        return "refused"
    return "read"


@pytest.mark.filterwarnings("ignore::sparsegrid.solvers.SolveWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damaged_files_give_only_our_own_errors(tmp_path):
    assert outcome(tmp_path, RICH) == "read"
    outcomes = [outcome(tmp_path, damaged(seed)) for seed in range(250)]
    assert 15 < outcomes.count("read") < 100
