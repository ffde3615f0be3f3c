"""A bound on every one-way protocol whose first party is a qubit.

Let f(r) be the second party's best gain after the first has found the direction r. Any
Y_r ≥ ⟨r|p_j ρ_j|r⟩ for all j proves f(r) ≤ Tr Y_r. Let ⟨r|X|r⟩ ≥ Tr Y_r on a net of directions,
whose hull holds a ball of radius 1/s. Then 2s/(1 + s) · Tr X bounds every protocol. See "Local
measurements" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import (
    PAULIS,
    Array,
    dagger,
    hermitian_part,
    hidden_by_rounding,
    polar,
    positive_part,
)
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.two_parties.protocols import conditional_rows
from qiskit_optdetect.strategies.parties import Parties

_DIRECTIONS = 4000  # Their spacing adds 4.7e-4 of the value to the bound.
_FEWEST_DIRECTIONS = 20
_MAX_DIM = 16  # Of each Y_r: 8 MB for all.
_ROUNDS, _STEPS = 25, 8


@dataclass(frozen=True, eq=False)
class DirectionProof:
    """The Y_r, one for each direction of the net of that size."""

    duals: Array

    def bound(self, operator: Array, weighted: Factors, parties: Parties) -> float:
        """What X = `operator` proves. Whatever it or the Y_r fall short by is added."""
        bras, growth = _net(len(self.duals))
        duals = hermitian_part(self.duals.astype(complex))
        worst = np.zeros(len(bras))
        for block in _held(weighted, bras, parties.sizes):
            worst = np.maximum(worst, np.linalg.eigvalsh(dagger(block) @ block - duals)[:, -1])
        gains = np.trace(duals, axis1=1, axis2=2).real + duals.shape[1] * worst
        covered = np.vecdot(bras, bras @ operator).real
        bound = growth * float(operator.trace().real + 2 * np.maximum(0, gains - covered).max())
        return bound + hidden_by_rounding(2 * duals.shape[1], (operator, duals))


def is_suitable(weighted: Factors, parties: Parties) -> bool:
    """Whether the first party is a qubit, and what the second holds is small enough."""
    first, second = parties.sizes
    return first == 2 and min(second, len(weighted.rows)) <= _MAX_DIM


def solve(weighted: Factors, parties: Parties, report: Report) -> tuple[Array, DirectionProof]:
    """X and the Y_r. Further steps are spent only on the directions that limit the bound."""
    bras, _ = _net(_DIRECTIONS)
    states = np.stack([dagger(each) @ each for each in _held(weighted, bras, parties.sizes)], 1)
    _, count, dim, _ = states.shape
    factors = np.tile(np.eye(dim, dtype=complex), (len(bras), count, 1, 1))
    duals, reached = states.sum(axis=1), np.zeros(len(bras))
    is_open = np.ones(len(bras), bool)
    for _ in range(_ROUNDS):
        factors[is_open], reached[is_open], duals[is_open] = _improved(
            states[is_open], factors[is_open]
        )
        gains = np.trace(duals, axis1=1, axis2=2).real
        excess = gains - np.vecdot(bras, bras @ _least_cover(bras, reached)).real
        report(_STEPS, max(excess.max(), tolerances.DIRECTION))
        is_open = excess > tolerances.DIRECTION
        if not is_open.any():
            break
    return _least_cover(bras, gains), DirectionProof(duals.astype(np.complex64))


def _improved(states: Array, factors: Array) -> tuple[Array, Array, Array]:
    """For each direction: better factors of the second party's POVM, their gain, and a Y_r."""
    size, count, dim, _ = states.shape
    for _ in range(_STEPS):
        factors = polar((factors @ states).reshape(size, count * dim, dim)).reshape(states.shape)
    dual = hermitian_part((dagger(factors) @ factors @ states).sum(axis=1))
    reached = np.trace(dual, axis1=1, axis2=2).real
    for index in range(count):
        dual = dual + positive_part(states[:, index] - dual)
    return factors, reached, dual


def _least_cover(bras: Array, gains: Array) -> Array:
    """The X of least trace with ⟨r|X|r⟩ ≥ `gains`."""
    basis = np.array([np.eye(2), *PAULIS])
    coordinates = np.einsum("ra,xab,rb->rx", bras, basis, bras.conj()).real
    found = scipy.optimize.linprog(
        [1, 0, 0, 0], A_ub=-coordinates, b_ub=-gains, bounds=(None, None)
    )
    return np.tensordot(found.x, basis, 1)


def _held(weighted: Factors, bras: Array, sizes: tuple[int, int]) -> list[Array]:
    """For each state, the factor of what the second party holds after each of the `bras`.

    It is written in a basis of as few dimensions as the states' ranks allow.
    """
    rows = conditional_rows(weighted, bras, sizes)
    if len(weighted.rows) < sizes[1]:
        # The root of the rows' overlaps has the same overlaps, and involves no choice of basis.
        left, values, _ = np.linalg.svd(rows, full_matrices=False)
        rows = (left * values[:, None, :]) @ dagger(left)
    return np.split(rows, np.cumsum(weighted.ranks)[:-1], axis=1)


@cache
def _net(count: int) -> tuple[Array, float]:
    """The bras of `count` directions on a Fibonacci spiral, and that net's factor 2s/(1 + s)."""
    from scipy.spatial import ConvexHull  # Slow to import.

    if count < _FEWEST_DIRECTIONS:
        raise ValueError("there are too few directions to surround the centre")
    heights = 1 - (2 * np.arange(count) + 1) / count
    turns = np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    across = np.sqrt(1 - heights**2) * turns
    hull = ConvexHull(np.column_stack([across.real, across.imag, heights]))
    radius = -hull.equations[:, -1].max()
    bras = np.column_stack([np.sqrt((1 + heights) / 2), np.sqrt((1 - heights) / 2) * turns.conj()])
    return bras, float(2 / (1 + radius))
