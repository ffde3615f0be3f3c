"""Find the blocks that states share in some basis, when their own basis hides them.

A subspace that every state leaves invariant is also invariant under any real combination A of the
states. So each eigenvector of a random A lies within one such subspace, and in A's eigenbasis a
second random combination shows the blocks as its pattern of zeros.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, thin_rows
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import Space

_LARGEST_SHARE = 2 / 3  # If one block has more of the dimensions than this, splitting does not pay.


def in_blocks(source: Source, states: Factors) -> tuple[Source, Array, Array] | None:
    """The states in a basis that shows their blocks; None if they have none worth using.

    Whatever joins two blocks is rounding, and is left out. So a solution for the new states is
    only a guess for the real ones.

    Args:
        source: Gives the priors and the labels.
        states: Its states, on their span.

    Returns:
        The new states, the block of each of their coordinates, and their basis as columns.
    """
    weights = np.random.default_rng(0).uniform(-1, 1, (2, len(states)))[:, states.owners]
    _, basis = np.linalg.eigh(dagger(states.rows) * weights[0] @ states.rows)
    rows = states.rows @ basis
    second = np.abs(dagger(rows) * weights[1] @ rows)
    is_joined = second > tolerances.HIDDEN_BLOCK * second.max()
    groups = sparsity.column_groups(is_joined | np.eye(states.dim, dtype=bool))
    if groups is None:
        return None
    # A direction in which the states have almost no weight, such as a high photon number of a
    # thermal state, looks like a block of its own. Splitting off only those would save nothing.
    sizes = np.bincount(groups[is_joined.any(axis=1)])
    if sizes.max() > _LARGEST_SHARE * sizes.sum():
        return None
    masks = groups == np.arange(groups.max() + 1)[:, None]
    factors = []
    for factor in states.with_rows(rows).blocks():
        parts = []
        for mask in masks:
            part = thin_rows(factor[:, mask], tolerances.SPAN)
            part = part[np.linalg.norm(part, axis=1) > tolerances.HIDDEN_BLOCK]
            parts.append(part @ np.eye(states.dim)[mask])
        factors.append(np.concatenate(parts))
    shown = replace(
        source, states=Factors.from_blocks(factors), space=Space((states.dim,)), circuits=()
    )
    return shown, groups, basis
