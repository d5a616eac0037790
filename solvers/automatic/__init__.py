"""Solving with no options: solve, estimate the true error, and enlarge the part of the mesh that causes most of it."""
