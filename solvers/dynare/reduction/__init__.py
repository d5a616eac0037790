"""Pose the equations with few states and few unknowns, since the cost of a grid grows with both."""
