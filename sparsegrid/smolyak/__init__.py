"""Global Chebyshev polynomials on Smolyak grids."""
