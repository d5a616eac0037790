"""Calculations on the equations of a file: slopes, roots, timing, constraints and the first-order solution."""
