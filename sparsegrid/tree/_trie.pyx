"""A growing tree of subspaces, and the loops over points that need it.

A point is a subspace and a key. The key's bits are the point's cells, side by side, the first dimension's highest.
Subspace 0 is the centre. A subspace's tree parent is one level lower in its last dimension, and always present.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, realloc


cdef extern from "position_set.h" nogil:
    ctypedef struct PositionSet:
        void *buckets
    int add_position(PositionSet *positions, int64_t position)


cdef class Trie:
    def __cinit__(self, int basis, const int32_t[:, ::1] entries):
        cdef size_t capacity = 64
        cdef Py_ssize_t s
        while capacity < <size_t>entries.shape[0]:
            capacity *= 2
        self.basis = basis
        self.reserve(capacity)
        for s in range(entries.shape[0]):
            self.entries[s] = Entry(entries[s, 0], entries[s, 1], entries[s, 2])
            if s:
                self.bucket(entries[s, 0], entries[s, 1], entries[s, 2])[0] = s
        self.size = entries.shape[0]

    def __dealloc__(self):
        free(self.entries)
        free(self.buckets)

    cdef int reserve(self, size_t capacity) except -1:
        cdef Entry *entries = <Entry *>realloc(self.entries, capacity * sizeof(Entry))
        if entries == NULL:
            raise MemoryError
        self.entries = entries
        cdef int32_t *buckets = <int32_t *>calloc(2 * capacity, sizeof(int32_t))
        if buckets == NULL:
            raise MemoryError
        free(self.buckets)
        self.buckets, self.capacity = buckets, capacity
        cdef int s
        for s in range(1, self.size):
            self.bucket(entries[s].prefix, entries[s].dim, entries[s].level)[0] = s
        return 0

    cdef int32_t *bucket(self, int prefix, int dim, int level) noexcept:
        """The bucket that holds this subspace, or the empty one where it belongs."""
        cdef uint64_t mixed = ((<uint64_t>prefix << 32) + (<uint64_t>dim << 5) + level) * 0x9E3779B97F4A7C15ULL
        cdef size_t i = (mixed ^ (mixed >> 29)) * 0xBF58476D1CE4E5B9ULL >> 32
        cdef Entry *entry
        while True:
            i &= 2 * self.capacity - 1
            entry = &self.entries[self.buckets[i]]
            if self.buckets[i] == 0 or (entry.prefix == prefix and entry.dim == dim and entry.level == level):
                return &self.buckets[i]
            i += 1

    cdef int child(self, int prefix, int dim, int level, bint create) except -2:
        """The subspace that raises `prefix` to `level` in `dim`, or -1."""
        if level == 1 or prefix < 0:
            return prefix
        cdef int found = self.bucket(prefix, dim, level)[0]
        if found or not create:
            return found if found else -1
        self.child(prefix, dim, level - 1, True)
        if <size_t>self.size == self.capacity:
            self.reserve(2 * self.capacity)
        self.entries[self.size] = Entry(prefix, dim, level)
        self.bucket(prefix, dim, level)[0] = self.size
        self.size += 1
        return self.size - 1

    cdef void spell(self, int subspace, Path *path) noexcept:
        cdef int j = 0, s = subspace
        while s:
            s, j = self.entries[s].prefix, j + 1
        path.subspace, path.count, path.total_level = subspace, j, 1
        path.prefix[j], path.shift[j] = subspace, 0
        s = subspace
        while j:
            j -= 1
            path.prefix[j], path.dim[j] = self.entries[s].prefix, self.entries[s].dim
            path.level[j] = self.entries[s].level
            path.shift[j] = path.shift[j + 1] + sg_cell_bits(self.basis, path.level[j])
            path.total_level += path.level[j] - 1
            s = path.prefix[j]

    cdef int moved(self, const Path *path, int j, int dim, int level, bint create) except -2:
        """The subspace of `path` with `dim` at `level`, or -1. `j` counts the path's dimensions before `dim`."""
        cdef int s = self.child(path.prefix[j], dim, level, create)
        for j in range(j + (j < path.count and path.dim[j] == dim), path.count):
            s = self.child(s, path.dim[j], path.level[j], create)
        return s

    def adopt(self, const int32_t[:, ::1] entries, bint create):
        """Our number for each subspace of another tree, or -1."""
        cdef int32_t[::1] ours = np.zeros(entries.shape[0], np.int32)
        cdef Py_ssize_t s
        for s in range(1, entries.shape[0]):
            ours[s] = self.child(ours[entries[s, 0]], entries[s, 1], entries[s, 2], create)
        return ours.base

    def add_ancestors(self, int limit):
        """Add every subspace below one that is there. False if that takes more than `limit`."""
        cdef Path path
        cdef int j, s = 0
        while s < self.size <= limit:
            self.spell(s, &path)
            for j in range(path.count - 1):
                self.moved(&path, j, path.dim[j], path.level[j] - 1, True)
            s += 1
        return self.size <= limit

    def ordered(self, const int32_t[::1] wanted):
        """The wanted subspaces and their tree parents in preorder, and the new number of each old subspace."""
        cdef int32_t[::1] number = np.zeros(self.size, np.int32)  # first a mark, then a subtree's size
        cdef int64_t[::1] rank = np.zeros(self.size, np.int64)
        cdef int32_t[::1] end = np.empty(self.size, np.int32)
        cdef Py_ssize_t i
        cdef int s, size
        cdef Entry e
        for i in range(wanted.shape[0]):
            number[wanted[i]] = 1
        for s in range(self.size - 1, 0, -1):
            e = self.entries[s]
            if number[s]:
                number[self.child(e.prefix, e.dim, e.level - 1, False)] = 1
                rank[s] = (<int64_t>e.prefix << 32) + (<int64_t>e.dim << 5) + 31 - e.level
        number[0] = 1
        for s in range(self.size - 1, 0, -1):
            number[self.entries[s].prefix] += number[s]
        cdef int32_t[:, ::1] entries = np.empty((number[0], 3), np.int32)
        entries[0, 0], entries[0, 1], entries[0, 2] = 0, -1, 1
        end[0], number[0] = number[0], 0
        cdef const int64_t[::1] order = np.argsort(rank.base)
        for i in range(self.size):  # each prefix's children, last first, after that prefix itself
            s = order[i]
            if rank[s]:
                e, size = self.entries[s], number[s]
                end[s] = end[e.prefix]
                end[e.prefix] -= size
                size = number[s] = end[e.prefix]
                entries[size, 0], entries[size, 1], entries[size, 2] = number[e.prefix], e.dim, e.level
        return entries.base, number.base

    def encode(self, const int64_t[::1] offsets, const int32_t[::1] dims, const uint8_t[::1] levels,
               const int32_t[::1] cells):
        """The subspaces and keys of points given by valid sparse coordinates."""
        cdef int32_t[::1] subspaces = np.zeros(offsets.shape[0] - 1, np.int32)
        cdef int64_t[::1] keys = np.zeros(offsets.shape[0] - 1, np.int64)
        cdef Py_ssize_t i, e
        for i in range(keys.shape[0]):
            for e in range(offsets[i], offsets[i + 1]):
                subspaces[i] = self.child(subspaces[i], dims[e], levels[e], True)
                keys[i] = (keys[i] << sg_cell_bits(self.basis, levels[e])) | cells[e]
        return subspaces.base, keys.base

    def decode(self, const int32_t[::1] subspaces, const int64_t[::1] keys, const int64_t[::1] offsets):
        """The dims, levels and cells of the points' sparse coordinates."""
        cdef Py_ssize_t i, total = offsets[keys.shape[0]]
        cdef int32_t[::1] dims = np.empty(total, np.int32), cells = np.empty(total, np.int32)
        cdef uint8_t[::1] levels = np.empty(total, np.uint8)
        cdef Path path
        cdef int j
        path.subspace = -1
        for i in range(keys.shape[0]):
            if subspaces[i] != path.subspace:
                self.spell(subspaces[i], &path)
            for j in range(path.count):
                dims[offsets[i] + j], levels[offsets[i] + j] = path.dim[j], path.level[j]
                cells[offsets[i] + j] = cell_of(&path, j, keys[i])
        return dims.base, levels.base, cells.base

    def locate(self, const int32_t[::1] subspaces, const int64_t[::1] keys, const double[::1] lower,
               const double[::1] upper):
        """The points as rows, in the box's units."""
        cdef double[:, ::1] points = np.empty((keys.shape[0], lower.shape[0]))
        cdef Py_ssize_t i, k
        cdef Path path
        cdef int j
        path.subspace = -1
        for i in range(keys.shape[0]):
            if subspaces[i] != path.subspace:
                self.spell(subspaces[i], &path)
            for k in range(lower.shape[0]):
                points[i, k] = lower[k] + 0.5 * (upper[k] - lower[k])
            for j in range(path.count):
                k = path.dim[j]
                points[i, k] = between(lower[k], upper[k],
                                       sg_point(self.basis, path.level[j], cell_of(&path, j, keys[i])))
        return points.base

    def volumes(self, const int32_t[::1] subspaces, const int64_t[::1] keys, int degree, int dimensions):
        """The integral of each point's basis function over the unit box."""
        cdef double[::1] volumes = np.empty(keys.shape[0])
        cdef double root = sg_integral(self.basis, degree, 1, 0), others = 1
        cdef Py_ssize_t i
        cdef Path path
        cdef int j
        path.subspace = -1
        for i in range(keys.shape[0]):
            if subspaces[i] != path.subspace:
                self.spell(subspaces[i], &path)
                others = root ** <double>(dimensions - path.count)
            volumes[i] = others
            for j in range(path.count):
                volumes[i] *= sg_integral(self.basis, degree, path.level[j], cell_of(&path, j, keys[i]))
        return volumes.base

    def children(self, const int32_t[::1] subspaces, const int64_t[::1] keys, const uint8_t[:, ::1] directions,
                 const int32_t[::1] max_levels):
        """The points' children, with repeats: in the given directions (None for all), up to each one's level."""
        cdef Py_ssize_t i, count = 0, room = 2 * keys.shape[0] * max_levels.shape[0]
        if directions is not None:
            room = 2 * np.count_nonzero(directions)
        cdef int32_t[::1] new_subspaces = np.empty(room, np.int32), raised = np.empty(max_levels.shape[0], np.int32)
        cdef int64_t[::1] new_keys = np.empty(room, np.int64)
        cdef int j, dim, level, shift, bit, bits
        cdef Path path
        path.subspace = -1
        for i in range(keys.shape[0]):
            if subspaces[i] != path.subspace:
                self.spell(subspaces[i], &path)
                raised[:] = 0
            j = 0
            for dim in range(max_levels.shape[0]):
                level = path.level[j] if j < path.count and path.dim[j] == dim else 1
                if level < max_levels[dim] and (directions is None or directions[i, dim]):
                    if not raised[dim]:
                        raised[dim] = self.moved(&path, j, dim, level + 1, True)
                    shift = path.shift[j + (level > 1)]
                    bits = sg_cell_bits(self.basis, level + 1) - sg_cell_bits(self.basis, level)
                    for bit in range(bits + 1):
                        new_subspaces[count] = raised[dim]
                        new_keys[count] = (((keys[i] >> shift << bits) | bit) << shift) | (
                            keys[i] & ((<int64_t>1 << shift) - 1))
                        count += 1
                j += level > 1
        return new_subspaces.base[:count], new_keys.base[:count]

    def parents(self, const int32_t[::1] subspaces, const int64_t[::1] keys, const int64_t[::1] offsets,
                Py_ssize_t room):
        """The positions of the points' parents, or -1 where the tree lacks their subspaces."""
        cdef int64_t[::1] positions = np.full(room, -1, np.int64)
        cdef int lowered[MAX_PATH]
        cdef Py_ssize_t i, count = 0
        cdef int j, bits
        cdef Path path
        path.subspace = -1
        for i in range(keys.shape[0]):
            if subspaces[i] != path.subspace:
                self.spell(subspaces[i], &path)
                for j in range(path.count):
                    lowered[j] = self.moved(&path, j, path.dim[j], path.level[j] - 1, False)
            for j in range(path.count):
                if lowered[j] >= 0:
                    bits = sg_cell_bits(self.basis, path.level[j]) - sg_cell_bits(self.basis, path.level[j] - 1)
                    positions[count] = offsets[lowered[j]] + without_bits(keys[i], path.shift[j + 1], bits)
                count += 1
        return positions.base


@cython.final
cdef class Completion:
    """Finds the ancestors that a set of points lacks. The trie must hold their subspaces, at `offsets`."""

    cdef PositionSet seen
    cdef const int64_t[::1] offsets
    cdef int64_t[::1] first_parent, missing
    cdef int32_t[:, ::1] parents  # for each way down from each subspace: where to, and which bits the key loses
    cdef Py_ssize_t count, limit

    def __cinit__(self, Trie trie, offsets, Py_ssize_t ways, bint tree_parents_only):
        self.offsets, self.first_parent = offsets, np.zeros(trie.size + 1, np.int64)
        self.parents, self.missing = np.empty((ways, 3), np.int32), np.empty(1024, np.int64)
        cdef Py_ssize_t i = 0
        cdef int s, j
        cdef Path path
        for s in range(1, trie.size):
            trie.spell(s, &path)
            for j in range(path.count - 1 if tree_parents_only else 0, path.count):
                self.parents[i, 0] = trie.moved(&path, j, path.dim[j], path.level[j] - 1, False)
                self.parents[i, 1] = path.shift[j + 1]
                self.parents[i, 2] = path.shift[j] - path.shift[j + 1] - sg_cell_bits(trie.basis, path.level[j] - 1)
                i += 1
            self.first_parent[s + 1] = i

    def __dealloc__(self):
        free(self.seen.buckets)

    def find_missing(self, const int64_t[::1] starts, const int64_t[::1] positions, Py_ssize_t limit):
        """Their positions, in no order."""
        cdef Py_ssize_t s, rank
        self.limit = limit
        for s in range(starts.shape[0] - 1):  # ancestors come first, so those that are present have been seen
            for rank in range(starts[s], starts[s + 1]):
                if add_position(&self.seen, positions[rank]) < 0:
                    raise MemoryError
                self.add_parents(s, positions[rank] - self.offsets[s])
        return self.missing.base[:self.count]

    cdef int add_parents(self, int subspace, int64_t key) except -1:
        cdef int64_t i, parent_key, position
        cdef int new
        for i in range(self.first_parent[subspace], self.first_parent[subspace + 1]):
            parent_key = without_bits(key, self.parents[i, 1], self.parents[i, 2])
            position = self.offsets[self.parents[i, 0]] + parent_key
            new = add_position(&self.seen, position)
            if new < 0:
                raise MemoryError
            if new:
                if self.count == self.missing.shape[0]:
                    self.grow()
                self.missing[self.count] = position
                self.count += 1
                self.add_parents(self.parents[i, 0], parent_key)
        return 0

    cdef int grow(self) except -1:
        if self.count > self.limit:
            raise ValueError(f"the grid's points have over {self.limit:,} missing ancestors; refine it less")
        self.missing = np.tile(self.missing.base, 2)
        return 0


cdef inline double between(double lower, double upper, double u) noexcept nogil:
    return upper if u == 1 else lower + u * (upper - lower)


def merge(const int64_t[::1] first, const int64_t[::1] second):
    """Two sorted lists with nothing in common as one, and the places there of the first."""
    cdef int64_t[::1] merged = np.empty(first.shape[0] + second.shape[0], np.int64)
    cdef int32_t[::1] places = np.empty(first.shape[0], np.int32)
    cdef Py_ssize_t i, j = 0
    for i in range(first.shape[0]):
        while j < second.shape[0] and second[j] < first[i]:
            merged[i + j] = second[j]
            j += 1
        merged[i + j], places[i] = first[i], i + j
    for j in range(j, second.shape[0]):
        merged[first.shape[0] + j] = second[j]
    return merged.base, places.base


def describe(const int32_t[:, ::1] entries, int basis):
    """For each subspace: its dimensions above level 1, its total level and the bits of its keys."""
    cdef uint8_t[:, ::1] sums = np.zeros((3, entries.shape[0]), np.uint8)
    cdef Py_ssize_t s
    sums[1, 0] = 1
    for s in range(1, entries.shape[0]):
        sums[0, s] = sums[0, entries[s, 0]] + 1
        sums[1, s] = sums[1, entries[s, 0]] + entries[s, 2] - 1
        sums[2, s] = sums[2, entries[s, 0]] + sg_cell_bits(basis, entries[s, 2])
    return sums.base


def regular(const int32_t[::1] levels, int total_level, Py_ssize_t count):
    """The `count` subspaces within `levels` and `total_level`, in preorder."""
    cdef int32_t[:, ::1] entries = np.empty((count, 3), np.int32)
    entries[0, 0], entries[0, 1], entries[0, 2] = 0, -1, 1
    add_regular(<Entry *>&entries[0, 0], 0, &levels[0], levels.shape[0], total_level - 1)
    return entries.base


cdef int add_regular(Entry *entries, int prefix, const int32_t *levels, int dimensions, int spare) noexcept nogil:
    cdef int dim, level, count = prefix + 1
    for dim in range(dimensions - 1, entries[prefix].dim if spare else dimensions, -1):
        for level in range(2, min(levels[dim], spare + 1) + 1):
            entries[count] = Entry(prefix, dim, level)
            count = add_regular(entries, count, levels, dimensions, spare - level + 1)
    return count
