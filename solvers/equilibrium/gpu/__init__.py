"""Solve points on a GPU."""
