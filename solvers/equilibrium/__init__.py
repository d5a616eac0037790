"""Models given by their equilibrium conditions, solved by time iteration."""
