"""Entries of the confusion matrix P that linear constraints force to 0, though none says so.

A problem with such entries has no interior, and its dual no optimum. Treated as forbidden, they
leave the *face* on which the problem lives, where it is an ordinary one.

Take multipliers λ, a number c_i for each state, and a table D with ⟨D, P⟩ = 0 for all operators,
as equal states give. If Z = λ·weights + c + D has no negative entry and λ·bounds + Σ c ≤ 0, then
⟨Z, P⟩ ≤ 0, so P is 0 wherever Z is not. A linear program finds such a Z with the most entries. See
"Problems without an interior" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, kernel_rows
from qiskit_optdetect.strategies.objective import Constraint

_MAX_ENTRIES = 1200  # Of P. The linear program is dense.
_MAX_MULTIPLIER = 1e3  # A larger one would magnify rounding until it looks like a proof.


def implied_zeros(
    blocks: Sequence[tuple[Factors, list[Array]]], constraints: Sequence[Constraint]
) -> Array:
    """A mask of the entries of P that are proved to be 0, from each block's states and supports."""
    zeros = np.zeros((len(blocks[0][0]), len(blocks[0][1])), bool)
    while constraints and zeros.size <= _MAX_ENTRIES:
        # Smaller supports make more states alike, which may prove further zeros.
        narrowed = [(states, within_kernels(states, each, zeros)) for states, each in blocks]
        relations = [_relations(narrowed, outcome) for outcome in range(zeros.shape[1])]
        proved = _proved_zeros(relations, constraints)
        if not (proved & ~zeros).any():
            break
        zeros |= proved
    return zeros


def within_kernels(states: Factors, supports: list[Array], zeros: Array) -> list[Array]:
    """The part of each outcome's support that is orthogonal to the states which never give it."""
    parts = []
    for support, never in zip(supports, zeros.T):
        rows = states.rows[never[states.owners]] @ dagger(support)
        parts.append(kernel_rows(rows, tolerances.KERNEL) @ support if rows.size else support)
    return parts


def _relations(blocks: Sequence[tuple[Factors, list[Array]]], outcome: int) -> Array:
    """Columns D with Σ_i D_i ρ_i = 0 on the support of that outcome."""
    count = len(blocks[0][0])
    triangle = np.zeros((count, count))
    for states, supports in blocks:
        densities = states.on_basis(supports[outcome]).dense()
        entries = (densities.real + densities.imag).reshape(count, densities[0].size)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, entries.T]), mode="r"))
    _, values, right = np.linalg.svd(triangle)
    return right[values <= tolerances.SPECTRUM].T


def _proved_zeros(relations: list[Array], constraints: Sequence[Constraint]) -> Array:
    """Where the best Z is positive. The linear program's answer counts only if it is exact."""
    count, outcomes = constraints[0].weights.shape
    size = count * outcomes
    # The unknowns λ, c and D, by their effect on Z (outcome after outcome) and on the bound.
    by_multiplier = np.column_stack([each.weights.T.ravel() for each in constraints])
    table = np.hstack(
        [by_multiplier, np.tile(np.eye(count), (outcomes, 1)), scipy.linalg.block_diag(*relations)]
    )
    bound = np.zeros(table.shape[1])
    bound[: len(constraints) + count] = [each.bound for each in constraints] + [1] * count
    lowest = np.full(len(bound), -_MAX_MULTIPLIER)
    lowest[: len(constraints)] *= [each.exact for each in constraints]

    # Maximise Σ t over 0 ≤ t ≤ 1 with t ≤ Z. The slight cost of λ keeps the unknowns small.
    costs = np.append(tolerances.DEPENDENT * (lowest == 0), -np.ones(size))
    found = scipy.optimize.linprog(
        costs,
        A_ub=np.block([[-table, np.eye(size)], [bound, np.zeros(size)]]),
        b_ub=np.zeros(size + 1),
        bounds=[(low, _MAX_MULTIPLIER) for low in lowest] + [(0, 1)] * size,
        method="highs-ds",
    )
    if found.x is None:
        return np.zeros((count, outcomes), bool)
    unknowns = np.maximum(found.x[: len(bound)], lowest)
    entries = table @ unknowns
    is_positive = entries.min() >= -tolerances.SPECTRUM * (np.abs(table) @ np.abs(unknowns)).max()
    is_tight = bound @ unknowns <= tolerances.SPECTRUM * np.abs(bound) @ np.abs(unknowns)
    proved: Array = (entries > 0.5) & is_positive & is_tight
    return proved.reshape(outcomes, count).T
