"""Continuous time: Hamilton-Jacobi-Bellman equations, by implicit upwind differences on sparse grids."""
