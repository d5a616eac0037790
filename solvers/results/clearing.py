"""Find the price at which a market clears."""

from collections.abc import Callable

from sparsegrid.solvers.messages import NotSettled


def clear_market(
    excess: Callable[[float], float], guess: float, lower: float, upper: float, tol: float = 1e-6
) -> float:
    """Find the price at which a market clears.

    Parameters
    ----------
    excess : function
        From a price to the excess supply, which must rise with it.
    guess : float
        The first price to try.
    lower, upper : float
        The price lies strictly between these.
    tol : float
        How closely to find the price.

    Returns
    -------
    float
        The price. The last call of `excess` is at it, so in an outer loop the last solution belongs to it.
    """
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def remembered(price: float) -> float:
        return known[price] if price in known else known.setdefault(price, excess(price))

    price = guess if lower < guess < upper else (lower + upper) / 2
    end = lower if remembered(price) > 0 else upper
    while abs(end - price) > tol:
        further = (price + 2 * end) / 3
        if (remembered(further) > 0) != (remembered(price) > 0):
            root = float(brentq(remembered, price, further, xtol=tol))
            if root != list(known)[-1]:
                excess(root)
            return root
        price = further
    raise NotSettled(
        f"no price between {lower:g} and {upper:g} clears the market: the excess is still {known[price]:.3g}"
    )
