"""What a solver returns: the solution, its errors and simulations, and its file."""
