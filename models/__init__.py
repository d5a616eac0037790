"""The built-in models. Each file is written just as a user would write it."""

from sparsegrid.models.irbc import IRBC

__all__ = ["IRBC"]

# The names that the command knows.
BUILT_IN = {
    "irbc": IRBC,
}
