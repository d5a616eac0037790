"""Linear models with rational expectations, by Klein's (2000) method. Equilibrium models and Dynare files share it.

With w the predetermined variables and then the others, such a model is

    tomorrow @ E w' = today @ w.

It has exactly one stable solution if the pencil has as many stable eigenvalues as there are predetermined variables
(Blanchard and Kahn 1980), and those variables span the eigenvalues' subspace: the rank condition.
"""

from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

UNIT_ROOT = 1e-6  # an eigenvalue this near 1 in modulus is a unit root. As in Dynare, it counts as stable
_SINGULAR = 1e-11
_DEFICIENT = 1e-9  # the least singular value of a block of an orthogonal matrix


class Saddle(NamedTuple):
    moduli: FloatArray | None  # of the eigenvalues, in order; None if the equations do not determine the variables
    slopes: FloatArray | None  # of the others by the predetermined; None unless there is exactly one stable solution


def saddle_path(today: FloatArray, tomorrow: FloatArray, predetermined: int) -> Saddle:
    """The matrices must be balanced: in units of the variables' and the equations' sizes."""
    from scipy.linalg import ordqz

    try:
        _, _, alpha, beta, _, basis = ordqz(today, tomorrow, sort=lambda a, b: np.abs(a) < (1 + UNIT_ROOT) * np.abs(b))
    except (ValueError, np.linalg.LinAlgError):  # not finite, or so near to singular that no order can be found
        return Saddle(None, None)
    if (np.maximum(np.abs(alpha), np.abs(beta)) < _SINGULAR).any():
        return Saddle(None, None)
    with np.errstate(divide="ignore", over="ignore"):
        moduli = np.sort(np.abs(alpha) / np.abs(beta))
    own, others = np.split(basis[:, :predetermined], [predetermined])
    if count_stable(moduli) != predetermined or (np.linalg.svd(own, compute_uv=False) < _DEFICIENT).any():
        return Saddle(moduli, None)
    return Saddle(moduli, np.linalg.solve(own.T, others.T).T)


def count_stable(moduli: FloatArray) -> int:
    return int(np.count_nonzero(moduli < 1 + UNIT_ROOT))


def count_unit_roots(moduli: FloatArray) -> int:
    return int(np.count_nonzero(np.abs(moduli - 1) <= UNIT_ROOT))


def accumulated(motion: FloatArray, impact: FloatArray, doublings: int) -> FloatArray:
    """A root R of the covariance R R' of y after 2**doublings periods of y' = motion y + impact e, from y = 0.

    As a root, it keeps a standard deviation of 0 to rounding, where a covariance would keep it to the root of that.
    """
    root = impact
    for _ in range(doublings):
        later = motion @ root
        if (np.abs(later).sum(axis=1) <= 1e-9 * np.abs(root).sum(axis=1)).all():  # its square is lost in rounding
            break
        root, motion = np.transpose(np.linalg.qr(np.hstack([root, later]).T, mode="r")), motion @ motion
    return root
