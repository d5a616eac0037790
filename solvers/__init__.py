"""Declare a dynamic economic model in Python, and solve it globally."""

from sparsegrid.differences import AssetPricing, Dirichlet, Neumann, Reflecting
from sparsegrid.solvers.bellman.model import BellmanModel, value_iteration
from sparsegrid.solvers.dynare.entry import read_dynare
from sparsegrid.solvers.equilibrium.linearization import Linearization
from sparsegrid.solvers.equilibrium.model import EquilibriumModel, time_iteration
from sparsegrid.solvers.hjb.declarations import PoissonChain, StateConstraint
from sparsegrid.solvers.hjb.model import HJBModel, hjb_iteration
from sparsegrid.solvers.messages import ModelError, NotSettled, SolveWarning
from sparsegrid.solvers.modelling.parameters import parameter
from sparsegrid.solvers.parallel import launch as _launch
from sparsegrid.solvers.results.clearing import clear_market
from sparsegrid.solvers.results.errors import Errors
from sparsegrid.solvers.results.events import Events
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.stationary import stationary_distribution
from sparsegrid.solvers.results.simulation import Simulation
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.transitions.clearing import clear_path
from sparsegrid.solvers.results.transitions.path import Transition
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.results.welfare.values import StateFunction, consumption_equivalent
from sparsegrid.solvers.specification.declarations import Discrete, Normal, State, Unknown
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.quadrature import (
    EvenlySpaced,
    GaussHermite,
    Monomial,
    Product,
    QuasiMonteCarlo,
    SparseGaussHermite,
)

__all__ = [
    "AssetPricing",
    "BellmanModel",
    "Dirichlet",
    "Discrete",
    "Distribution",
    "EquilibriumModel",
    "Errors",
    "EvenlySpaced",
    "Events",
    "GaussHermite",
    "HJBModel",
    "Linearization",
    "MarkovChain",
    "ModelError",
    "Monomial",
    "Neumann",
    "Normal",
    "NotSettled",
    "PoissonChain",
    "Product",
    "QuasiMonteCarlo",
    "Reflecting",
    "Simulation",
    "Solution",
    "SolveWarning",
    "SparseGaussHermite",
    "State",
    "StateConstraint",
    "StateFunction",
    "Table",
    "Transition",
    "Unknown",
    "Verdict",
    "clear_market",
    "clear_path",
    "consumption_equivalent",
    "hjb_iteration",
    "parameter",
    "read_dynare",
    "stationary_distribution",
    "time_iteration",
    "value_iteration",
]

_launch.end_job_on_uncaught_errors()
