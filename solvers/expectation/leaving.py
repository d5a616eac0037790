"""How likely tomorrow's state is to be outside the box."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape


def leaves_box(
    space: StateSpace, transition: Tape, states: FloatArray, markov: IntArray, x: FloatArray, table: FloatArray
) -> FloatArray:
    """1 where one random draw of tomorrow is outside the box, else 0. Quadrature nodes would overstate the tails."""
    random = np.random.default_rng(1)
    shocks = space.shocks.draw(random, (len(states),))
    following = space.chain.following(markov, random)
    tomorrow = transition.evaluate(
        state=states, markov=table[markov], unknown=x, shock=shocks, next_markov=table[following]
    )
    return np.array(space.is_outside(tomorrow["value"]).any(axis=1), dtype=np.float64)
