"""The quantum Chernoff exponent: how fast the least error falls with the number of copies.

For two states it is ξ = −ln min Q(s) over 0 ≤ s ≤ 1, with Q(s) = Tr ρ^s σ^(1−s). In their
eigenbases, Q(s) = Σ λ_a^s μ_b^(1−s) |⟨a|b⟩|², which is convex. Among several states, the closest
pair decides. See "Copies of mixed qubits" in docs/explanation/mathematics.md.
"""

import math
from itertools import combinations

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights, thin_rows, unit_rows

_BATCH_ENTRIES = 2**22


def least_exponent(states: Factors) -> float:
    """The least ξ over all pairs. It is infinite if all are orthogonal, or there is no pair."""
    if states.is_pure:
        largest = _largest_overlap(unit_rows(states.rows))
    else:
        spectral = [thin_rows(block, tolerances.SPAN) for block in states.blocks()]
        largest = max((_least_trace(*pair) for pair in combinations(spectral, 2)), default=0.0)
    return max(0.0, -math.log(largest)) if largest > tolerances.ERROR_FLOOR else math.inf


def _largest_overlap(rows: Array) -> float:
    """The largest |⟨ψ|φ⟩|² of any pair, which for pure states is Q(s) at every s."""
    step = max(1, _BATCH_ENTRIES // len(rows))
    batches = (
        rows[start : start + step] @ dagger(rows[start:]) for start in range(0, len(rows), step)
    )
    return max(float(np.abs(np.triu(batch, 1)).max()) for batch in batches) ** 2


def _least_trace(first: Array, second: Array) -> float:
    """The least Q(s), for two states whose rows are along their eigenvectors."""
    overlaps = np.abs(unit_rows(first) @ dagger(unit_rows(second))) ** 2
    first_values, second_values = row_weights(first), row_weights(second)

    def trace(share: float) -> float:
        return float(first_values**share @ overlaps @ second_values ** (1 - share))

    options = {"xatol": tolerances.GAP}
    inside = scipy.optimize.minimize_scalar(trace, bounds=(0, 1), method="bounded", options=options)
    return min(float(inside.fun), trace(0), trace(1))
