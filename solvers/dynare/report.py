"""What `check` says of a file, to be compared with Dynare's own output."""

import math
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.reader import Reading
from sparsegrid.solvers.dynare.refusals import unposed
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.moments import RESPONSE_PERIODS, filtered_std


def summary(reading: Reading) -> dict[str, Any]:
    """A standard deviation is NaN under a unit root."""
    linear, posed, own = reading.linear, None if unposed(reading) else reading.solvable.posed, reading.variables
    return {
        "steady_state": {name: reading.system.steady[name] for name in own},
        "std": {name: linear.std[name] for name in own},
        "applied": reading.calibration.applied,
        "reported_std": _reported_std(reading),
        "shock_std": reading.shock_std,
        "eigenvalues": [modulus for modulus in linear.eigenvalues.tolist() if 1e-9 < modulus < 1e9],
        "explosive_eigenvalues": linear.explosive,
        "forward_looking": linear.forward,
        "states": list(posed.states) if posed else [],
        "unknowns": list(posed.conditions) if posed else [],
        "derived": [name for name in own if posed and name in posed.derived],
        "tracked": [name for name in own if posed and name in posed.tracked],
        "not_applied": reading.calibration.not_applied,
        "notes": reading.notes,
        "warnings": reading.calibration.warnings,
    }


def _reported_std(reading: Reading) -> dict[str, float]:
    """As `stoch_simul` gives it, under `loglinear` and `hp_filter`."""
    linear, applied, steady = reading.linear, reading.calibration.applied, reading.system.steady
    std = linear.std
    if "hp_filter" in applied and not linear.flaw:
        responses = [linear.response(unit, RESPONSE_PERIODS) for unit in np.eye(linear.by_shock.shape[1])]
        std = dict(zip(linear.names, filtered_std(np.array(responses), applied["hp_filter"]).tolist(), strict=True))
    return {
        name: std[name] / (steady[name] if "loglinear" in applied and steady[name] > 0 else 1)
        for name in reading.variables
    }


def describe(reading: Reading) -> str:
    found = summary(reading)
    width = max(map(len, ["variable", *found["std"]]))
    rows = [
        f"{name:<{width}}  {steady:>12.6g}  {'unit root' if math.isnan(std) else f'{std:.6g}':>15}"
        for (name, steady), std in zip(found["steady_state"].items(), found["reported_std"].values(), strict=True)
    ]
    unlike = f" ({', '.join(found['applied'])})" if found["applied"] else ""
    unlike += f" (not applied: {', '.join(found['not_applied'])})" if found["not_applied"] else ""
    lists = {
        "eigenvalues in modulus": [f"{modulus:.4g}" for modulus in found["eigenvalues"]],
        "shocks": [f"{name} (std {std:.6g})" for name, std in found["shock_std"].items()],
        **{title: found[title] for title in ("states", "unknowns", "derived")},
        "along paths only": found["tracked"],
    }
    return "\n".join(
        [
            f"{'variable':<{width}}  steady state  first-order std{unlike}",
            *rows,
            f"\n{found['explosive_eigenvalues']} eigenvalue(s) are larger than 1 in modulus, for "
            f"{found['forward_looking']} forward-looking variable(s): the Blanchard-Kahn conditions hold",
            *(f"{title}: {abridged(items, 30)}" for title, items in lists.items() if items),
            *(f"note: {note}" for note in found["notes"]),
        ]
    )
