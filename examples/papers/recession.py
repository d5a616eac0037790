"""A recession at the zero lower bound, from a Dynare file."""

from pathlib import Path

import numpy as np

from sparsegrid.solvers import read_dynare

solution = read_dynare(Path(__file__).parents[1] / "zero_lower_bound.mod").solve(verbose=False)
shown = ["output_gap", "inflation", "interest_rate"]
words = {"output_gap": "output gap, %", "inflation": "inflation, % a year", "interest_rate": "interest rate, % a year"}


def at_bound(v):
    return v["R_rule"] <= 1


# The wish to save rises by two standard deviations in each of three quarters, and then no more shocks come.
saving = np.zeros(20)
saving[:3] = 2 * 0.0022
slump = solution.simulate(20, shocks={"e_d": saving})
print(f"the rate is zero for {at_bound(slump).sum()} quarters; output falls by {-slump['output_gap'].min():.2f}%")

# Better technology lowers prices. That helps in normal times, but not while the interest rate cannot follow.
trough = slump.states[slump["output_gap"].argmin()]
normal = solution.impulse_response("e_a", periods=12, percent=["y"])
trapped = solution.impulse_response("e_a", periods=12, percent=["y"], start=trough, bands=0.8)
print(f"a technology shock moves output by {normal['y'][0]:+.3f}%, and in the slump by {trapped['y'][0]:+.3f}%")

# The file's stoch_simul names the variables of these tables.
history = solution.simulate(1000, paths=200, burn_in=100)
print(history.moments(hp=1600, standard_errors=True), history.cross_correlations("output_gap", 2, hp=1600), sep="\n\n")
spells = history.events(at_bound, before=4, after=8, onset=True)
print(f"the bound binds in {at_bound(history).mean():.1%} of quarters; a spell begins in {spells.frequency:.1%}")

around = {"condition": at_bound, "onset": True, "before": 4, "after": 8}
solution.plot("events", **around, variables=shown, names=words, title="").savefig("spells.png")
solution.plot("impulse", shock="e_d", size=3, periods=16, bands=0.8, variables=shown).savefig("response.png")
