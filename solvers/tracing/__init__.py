"""From a user's NumPy-like method to a tape of arithmetic, and from tapes to compiled routines."""
