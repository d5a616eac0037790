"""What `check` says of a file, to be compared with Dynare's own output."""

import math
from typing import Any

from sparsegrid.solvers.dynare.reader import Reading
from sparsegrid.solvers.dynare.refusals import unposed
from sparsegrid.solvers.messages import abridged


def summary(reading: Reading) -> dict[str, Any]:
    """A standard deviation is NaN under a unit root."""
    linear, posed, own = reading.linear, None if unposed(reading) else reading.solvable.posed, reading.variables
    return {
        "steady_state": {name: reading.system.steady[name] for name in own},
        "std": {name: linear.std[name] for name in own},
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


def describe(reading: Reading) -> str:
    found = summary(reading)
    width = max(map(len, ["variable", *found["std"]]))
    rows = [
        f"{name:<{width}}  {steady:>12.6g}  {'unit root' if math.isnan(std) else f'{std:.6g}':>15}"
        for (name, steady), std in zip(found["steady_state"].items(), found["std"].values(), strict=True)
    ]
    unlike = f" (not applied: {', '.join(found['not_applied'])})" if found["not_applied"] else ""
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
