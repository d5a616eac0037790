"""Solve by endogenous grid points where the model allows: choose a mesh, judge it, and keep it at other parameters."""
