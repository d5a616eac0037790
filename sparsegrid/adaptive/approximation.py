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
    """Fit a function on a grid that adds points where they are needed.

    A point's surplus is what it changed in the fit. Where that is large, the point gets children: its neighbours one
    level finer. With `basis="leja"`, the degrees of the large terms are raised instead, which takes far fewer points on
    a smooth function.

    Parameters
    ----------
    func : function
        From points (q, d) to values (q,) or (q, m). It sees each point once.
    lower, upper : array_like, (d,)
        The corners of the box.
    level : int or array_like
        Of the first grid, as for `Grid`.
    refine : float or array_like
        Refine where an absolute surplus, or a Leja term's root mean square, is at least this. One number, or one for
        each output.
    max_level : int or array_like
        The highest total level. Given one for each dimension, each also bounds its own.
    basis : str
        "boundary", "modified" or "interior", as for `Grid`; or "leja", for a `LejaGrid`.
    degree : {1, 2, 3}
        Of the polynomial pieces. 1 is piecewise linear.
    relative : bool
        Divide each output's surpluses by its largest absolute value.
    criterion : function, optional
        From the interpolant so far to a size for each point, to compare with `refine`, or to booleans.
    directional : bool
        Add children only in the dimensions that need them.
    max_points : int, optional
        A budget, spent on the largest surpluses first.
    weight : {"uniform", "extended", "normal"}, optional
        For `basis="leja"`: where the fit should be good. By default, "uniform".
    comm : mpi4py communicator, optional
        All its ranks make this call, share the calls of `func`, and get the result.

    Returns
    -------
    Interpolant
        If a limit ended the refinement, there is a RuntimeWarning, and its `stopped_at` names the limit.

    Examples
    --------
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
