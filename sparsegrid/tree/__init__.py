"""Which points a grid has: the tree of subspaces, and the sets of points stored in it."""

from sparsegrid.compiled import require

require("sparsegrid.tree._trie")
