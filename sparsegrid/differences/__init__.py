"""Finite differences that converge on sparse grids (Schaab and Zhang). docs/continuous-time.md has the formulas."""

from sparsegrid.differences.conditions import AssetPricing, Dirichlet, Neumann, Reflecting
from sparsegrid.differences.operators import Difference, Differences

__all__ = ["AssetPricing", "Difference", "Differences", "Dirichlet", "Neumann", "Reflecting"]
