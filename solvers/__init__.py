"""Declare a dynamic economic model in Python, and solve it globally."""

from sparsegrid.solvers.equilibrium.method import time_iteration
from sparsegrid.solvers.equilibrium.model import EquilibriumModel
from sparsegrid.solvers.messages import ModelError, SolveWarning
from sparsegrid.solvers.modelling.declarations import Discrete, Normal, State, Unknown
from sparsegrid.solvers.modelling.markov import MarkovChain
from sparsegrid.solvers.modelling.parameters import parameter
from sparsegrid.solvers.modelling.quadrature import GaussHermite, Monomial, QuasiMonteCarlo, SparseGaussHermite
from sparsegrid.solvers.parallel import launch as _launch
from sparsegrid.solvers.results.solution import Solution

__all__ = [
    "Discrete",
    "EquilibriumModel",
    "GaussHermite",
    "MarkovChain",
    "ModelError",
    "Monomial",
    "Normal",
    "QuasiMonteCarlo",
    "Solution",
    "SolveWarning",
    "SparseGaussHermite",
    "State",
    "Unknown",
    "parameter",
    "time_iteration",
]

_launch.end_job_on_uncaught_errors()
