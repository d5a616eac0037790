"""Approximate a Python function adaptively."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from sparsegrid.adaptive.ranks import failing_together, sample_together
from sparsegrid.adaptive.refinement import Refinement
from sparsegrid.adaptive.rule import Criterion
from sparsegrid.base import Function
from sparsegrid.interpolant import Interpolant


def approximate(
    func: Function,
    lower: ArrayLike,
    upper: ArrayLike,
    level: ArrayLike = 3,
    refine: ArrayLike = 1e-2,
    max_level: ArrayLike = 16,
    basis: str = "boundary",
    degree: int = 1,
    *,
    relative: bool = False,
    criterion: Criterion | None = None,
    directional: bool = False,
    max_points: int | None = None,
    weight: str | None = None,
    comm: Any = None,
) -> Interpolant:
    """Fit `func`, which maps (q, d) to (q,) or (q, m), on an adaptive grid. It sees each point once.

    Start from `Grid(lower, upper, level, basis, degree)`. A point gets its children when an absolute surplus of its
    own is at least `refine`, which is one number or one for each output. If a limit ends that first, there is a
    RuntimeWarning, and the result's `stopped_at` names the limit.

    With `basis="leja"`, start from `LejaGrid(lower, upper, level, weight)`, and raise the degrees of the terms whose
    root mean square is at least `refine`. On a smooth function that takes far fewer points.

    max_level: the highest total level. Given one for each dimension, each also bounds its own.
    relative: divide each output's surpluses by its largest absolute value.
    criterion: maps the interpolant so far to a size for each point, to compare with `refine`, or to booleans.
    directional: add children only in the dimensions that need them.
    max_points: a budget, spent on the largest surpluses first.
    weight: for `basis="leja"`, where the fit should be good: "uniform", the default, or "normal".
    comm: an mpi4py communicator. All its ranks make this call, share the calls of `func`, and get the result.

    >>> f = approximate(lambda x: abs(x[:, 0] - 0.25), [0], [1])  # the kink is at a point, so its children end it
    >>> len(f.grid), f.stopped_at, float(f([0.75]))
    (7, 'tolerance', 0.5)
    """
    with failing_together(comm):
        if not callable(func):
            raise ValueError(f"func is a {type(func).__name__}; give a function, or fit values with Grid.fit")
        refinement = Refinement(
            lower,
            upper,
            level,
            refine,
            max_level,
            basis,
            degree,
            relative=relative,
            criterion=criterion,
            directional=directional,
            max_points=max_points,
            weight=weight,
        )
    warning = None
    while (values := sample_together(func, refinement._grid, refinement._pending, comm)) is not None:
        with failing_together(comm):
            warning = refinement._advance(values)
    if warning is not None:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return refinement.interpolant
