"""Declare a dynamic economic model in Python, and solve it globally."""

from sparsegrid.solvers.messages import ModelError, SolveWarning
from sparsegrid.solvers.modelling.declarations import Discrete, Normal, State, Unknown
from sparsegrid.solvers.modelling.markov import MarkovChain
from sparsegrid.solvers.modelling.parameters import parameter
from sparsegrid.solvers.modelling.quadrature import GaussHermite, Monomial, QuasiMonteCarlo, SparseGaussHermite

__all__ = [
    "Discrete",
    "GaussHermite",
    "MarkovChain",
    "ModelError",
    "Monomial",
    "Normal",
    "QuasiMonteCarlo",
    "SolveWarning",
    "SparseGaussHermite",
    "State",
    "Unknown",
    "parameter",
]
