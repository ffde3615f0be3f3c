"""Find the blocks of a matrix, in any order of the basis, from its pattern of nonzero entries."""

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array

#: In a smaller dimension, one matrix is quicker than its blocks.
LEAST_SPLIT_DIM = 64


def column_groups(pattern: Array) -> Array | None:
    """Number the columns so that each row of the mask `pattern` stays within one group.

    An empty column gets −1. The result is None if all others have to be in one group.
    """
    is_used = np.asarray(pattern.any(axis=0))
    if pattern[0].sum() == is_used.sum():
        return None
    rows, columns = np.nonzero(pattern)
    # It is enough to join each entry to the first one of its row.
    edges = pattern.argmax(axis=1)[rows], columns
    graph = scipy.sparse.coo_array((np.ones(len(rows), bool), edges), shape=(len(is_used),) * 2)
    _, components = scipy.sparse.csgraph.connected_components(graph, directed=False)
    groups = np.full(len(is_used), -1)
    groups[is_used] = np.unique(components[is_used], return_inverse=True)[1]
    return groups if groups.max() > 0 else None


def members(groups: Array, count: int) -> list[Array]:
    """The positions in each of the groups 0 to `count` − 1."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.searchsorted(groups[order], np.arange(count + 1)))[1:-1]


def matrix_blocks(matrix: Array) -> Array | None:
    """`column_groups` for a large Hermitian matrix. Rounding does not join two blocks."""
    if len(matrix) < LEAST_SPLIT_DIM:
        return None
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix[0]) > tolerances.SPECTRUM * sizes[0] * sizes).all():
        return None
    pattern = np.abs(matrix) > tolerances.SPECTRUM * np.outer(sizes, sizes)
    pattern |= pattern.T
    np.fill_diagonal(pattern, True)
    return column_groups(pattern)


def eigh_in_blocks(matrix: Array, groups: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh`, with each eigenvector exactly 0 outside its block."""
    values, vectors = np.empty(len(matrix)), np.zeros_like(matrix)
    blocks = members(groups, groups.max() + 1)
    for size in {len(block) for block in blocks}:
        places = np.array([block for block in blocks if len(block) == size])
        squares = places[:, :, None], places[:, None, :]
        values[places], vectors[squares] = np.linalg.eigh(matrix[squares])
    order = np.argsort(values, kind="stable")
    return values[order], vectors[:, order]
