"""Sparse polynomials on Leja points, with any downward-closed set of degrees."""
