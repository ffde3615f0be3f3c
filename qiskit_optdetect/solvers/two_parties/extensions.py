"""Operators with a symmetric extension (Doherty, Parrilo and Spedalieri), and the bound they give.

X_j acts on the symmetric subspace of k copies of the first party, and on the second party. It is
positive, and so is each of its *images*: the transposes of 1 to k of those copies. Its *marginal*
on one copy is Π_j. Every separable POVM has such X_j, and level 1 is PPT.

The dual has an operator Y, and a witness W_jl ≥ 0 for each image. If the slack of j is the lift of
Y − p_j ρ_j less its pulled-back witnesses, then Tr Y + d·(the most negative slack) is a bound.
See "Local measurements" in docs/explanation/mathematics.md.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, hermitian_part, hidden_by_rounding, positive_part
from qiskit_optdetect.strategies.parties import Parties


class Maps(NamedTuple):
    """Real sparse matrices that act on a flattened X_j. Their transposes are their adjoints."""

    marginal: scipy.sparse.csr_array
    images: tuple[scipy.sparse.csr_array, ...]


@dataclass(frozen=True, eq=False)
class ExtensionProof:
    """For each image, a stack with the witness of each outcome. Their number is the level."""

    witnesses: tuple[Array, ...]

    def bound(self, operator: Array, weighted: Factors, parties: Parties) -> float:
        """What Y = `operator` proves. Whatever it or the witnesses fall short by is added."""
        marginal, images = maps(parties.sizes, len(self.witnesses))
        operator = hermitian_part(parties.sorted_matrix(operator))
        slacks = _applied(marginal.T, operator - weighted.dense())
        for image, witnesses in zip(images, self.witnesses):
            slacks = slacks - _applied(image.T, positive_part(hermitian_part(witnesses)))
        shortfall = max(0, -np.linalg.eigvalsh(slacks).min())
        bound = float(operator.trace().real + len(operator) * shortfall)
        return bound + hidden_by_rounding(slacks.shape[1], (operator, *self.witnesses))


class Extensions(NamedTuple):
    """The X_j of a POVM, as one stack."""

    operators: Array

    def marginals(self, parties: Parties) -> Array:
        """The Π_j."""
        return _applied(maps(parties.sizes, parties.extension).marginal, self.operators)

    def least_eigenvalue(self, parties: Parties) -> float:
        """Of all the operators and their images."""
        images = maps(parties.sizes, parties.extension).images
        stacks = [self.operators, *(_applied(image, self.operators) for image in images)]
        return float(min(np.linalg.eigvalsh(stack).min() for stack in stacks))

    def mended(self, parties: Parties) -> Extensions:
        """Nearby operators whose marginals sum to the identity, and whose images are positive."""
        marginal = maps(parties.sizes, parties.extension).marginal
        dim, (count, size, _) = math.prod(parties.sizes), self.operators.shape
        missing = np.eye(dim) - self.marginals(parties).sum(axis=0)
        lifted = marginal.T @ scipy.sparse.linalg.spsolve(
            (marginal @ marginal.T).tocsc().astype(missing.dtype), missing.ravel()
        )
        complete = Extensions(hermitian_part(self.operators + lifted.reshape(size, size) / count))
        # Answering at random is strictly inside every cone, so a little of it mends them.
        guessing = Extensions(np.eye(size)[None] * dim / (size * count))
        deficit = max(0, -complete.least_eigenvalue(parties)) + tolerances.TIE
        share = deficit / (deficit + guessing.least_eigenvalue(parties))
        return Extensions((1 - share) * complete.operators + share * guessing.operators)


@cache
def maps(sizes: tuple[int, int], level: int) -> Maps:
    """The marginal and the images at that level, for parties with those dimensions."""
    first, second = sizes
    images = []
    for copies in range(1, level + 1):
        split = scipy.sparse.kron(
            _splitting(first, copies, level - copies), scipy.sparse.eye_array(second)
        )
        on_matrices = scipy.sparse.kron(split, split, format="csr")
        shape = (*(math.comb(first + n - 1, n) for n in (copies, level - copies)), second)
        entries = np.arange(on_matrices.shape[0]).reshape(shape * 2)
        images.append(on_matrices[entries.swapaxes(0, 3).ravel()])
        if copies == 1:
            traced = (entries[:, rest, :, :, rest].ravel() for rest in range(shape[1]))
            marginal = sum(on_matrices[rows] for rows in traced)
    return Maps(marginal, tuple(images))


def _splitting(dim: int, left: int, right: int) -> scipy.sparse.csr_array:
    """The isometry from the symmetric subspace of all copies into those of two groups of them."""
    groups = [list(combinations_with_replacement(range(dim), n)) for n in (left, right)]
    whole = combinations_with_replacement(range(dim), left + right)
    column_of = {levels: column for column, levels in enumerate(whole)}
    columns, shares = [], []
    for first, second in product(*groups):
        both = first + second
        ways = math.prod(math.comb(n, first.count(level)) for level, n in Counter(both).items())
        columns.append(column_of[tuple(sorted(both))])
        shares.append(ways / math.comb(left + right, left))
    return scipy.sparse.csr_array((np.sqrt(shares), (range(len(columns)), columns)))


def _applied(linear_map: scipy.sparse.csr_array, matrices: Array) -> Array:
    """The map of each matrix in a stack."""
    size = math.isqrt(linear_map.shape[0])
    flat: Array = linear_map @ matrices.reshape(len(matrices), -1).T
    return flat.T.reshape(-1, size, size)
