"""Solve a model again at other parameters, on the mesh that a solution has."""
