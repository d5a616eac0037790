"""For a call that gives `accuracy` and also names its grid: start there, and improve what was left open."""

from typing import Any

import numpy as np

from sparsegrid.solvers.automatic.strategy import Brief, Proposals

_STEP = 4.0  # `refine` falls by this factor from one try to the next


def from_named_grid(brief: Brief) -> Proposals:
    pinned, last = brief.pinned, None
    adaptive = brief.max_points is not None or bool({"refine", "criterion"} & set(pinned))
    options: dict[str, Any] = {} if "level" in pinned or "grids" in pinned else {"level": 3}
    while True:
        limit = {"max_points": brief.max_points} if adaptive and brief.max_points else {}
        solution, verdict = yield options | limit | {"start_from": last, "about": "the grid that you named"}
        if solution is None or verdict.accurate or "refine" in pinned or "grids" in pinned:
            return None
        if last is not None and solution.points == last.points and (limit or not solution.converged):
            return None
        last = solution if solution.converged else last
        if "level" not in pinned and not adaptive:
            options = {"level": options["level"] + 1}
        elif pinned.get("basis") in ("smolyak", "leja") or not solution.converged:
            return None
        else:  # from the largest surplus of a point without children
            leaves = [np.abs(piece.surpluses[~piece.grid.has_children()]).max() for piece in solution.pieces]
            threshold = min(max(leaves), options.get("refine", np.inf)) / _STEP
            if not threshold > 0 or solution.record.message:
                return None
            options = options | {"refine": float(threshold)}
