"""Solving with no options: try cheap choices in order, judge each by the same errors, and keep the best."""
