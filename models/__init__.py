"""The built-in models. Each file is written just as a user would write it."""

from sparsegrid.models.irbc import IRBC
from sparsegrid.models.olg import OLG
from sparsegrid.models.ramsey import Ramsey

__all__ = ["IRBC", "OLG", "Ramsey"]

# The names that the command knows.
BUILT_IN = {
    "irbc": IRBC,
    "ramsey": Ramsey,
    "olg": OLG,
}
