"""The compiled loops over a grid's values: hierarchization and evaluation."""

from sparsegrid.compiled import require

require("sparsegrid.kernels._evaluate")
require("sparsegrid.kernels._hierarchize")
