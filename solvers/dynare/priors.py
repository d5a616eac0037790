"""Dynare's priors, which are given by their mean and standard deviation, as distributions of SciPy's."""

import math
from typing import Any

from scipy import optimize, special, stats

from sparsegrid.solvers.messages import unknown_name

SHAPES = ("beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma1", "inv_gamma2", "weibull")


def prior_of(shape: str, mean: float, std: float, third: float, fourth: float) -> Any:
    """The last two are the ends of its support. What the file leaves out is NaN."""
    if (kind := shape.lower().removesuffix("_pdf")) not in SHAPES:
        raise ValueError(unknown_name("prior", shape, [f"{each}_pdf" for each in SHAPES]))
    if kind == "uniform" and not math.isnan(third + fourth):
        if not (math.isnan(mean) and math.isnan(std) and third < fourth):
            raise ValueError(
                "a uniform prior takes its two ends in order, or its mean and standard deviation; not both"
            )
        return stats.uniform(third, fourth - third)
    if not (math.isfinite(mean) and std > 0 and (math.isfinite(std) or kind.startswith("inv_gamma"))):
        raise ValueError(f"{shape} needs a mean, and a finite standard deviation above 0")
    if kind == "normal":
        return stats.norm(mean, std)
    if kind == "uniform":
        return stats.uniform(mean - math.sqrt(3) * std, math.sqrt(12) * std)
    origin = 0.0 if math.isnan(third) else third
    if not (above := mean - origin) > 0:
        raise ValueError(f"the mean of {shape} must be above {origin:g}")
    noise = (std / above) ** 2
    if kind == "beta":
        width = (1.0 if math.isnan(fourth) else fourth) - origin
        if not (total := (width / above - 1) / noise - 1) > 0:
            raise ValueError(
                f"no beta prior from {origin:g} to {origin + width:g} has this mean and standard deviation"
            )
        return stats.beta(total * above / width, total * (1 - above / width), origin, width)
    if kind == "gamma":
        return stats.gamma(1 / noise, origin, above * noise)
    if kind == "inv_gamma2":
        return stats.invgamma(2 + 1 / noise, origin, above * (1 + 1 / noise))
    if kind == "weibull":  # the mean square over the squared mean fixes the shape, here and below
        k = _root(lambda k: special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - math.log1p(noise))
        return stats.weibull_min(k, origin, above / special.gamma(1 + 1 / k))
    # The square has an inverse gamma distribution, whose shape is 1 + a.
    a = _root(lambda a: math.log(special.poch(a + 0.5, 0.5) ** 2 / a / (1 + noise))) if math.isfinite(std) else 0.0
    return stats.gengamma(1 + a, -2, origin, above * special.poch(a + 0.5, 0.5))


def _root(function: Any) -> float:
    """Of a falling function of a positive number."""
    return math.exp(optimize.brentq(lambda x: function(math.exp(x)), -60, 25, xtol=1e-14))
