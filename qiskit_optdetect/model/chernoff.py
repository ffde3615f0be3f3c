"""The quantum Chernoff exponent: how fast the least error falls with the number of copies.

For two states it is ξ = −ln min Q(s) over 0 ≤ s ≤ 1, with Q(s) = Tr ρ^s σ^(1−s). In their
eigenbases, Q(s) = Σ λ_a^s μ_b^(1−s) |⟨a|b⟩|², which is convex. Among several states, the closest
pair decides. See "Copies of mixed qubits" in docs/explanation/mathematics.md.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, row_weights, thin_rows, unit_rows
from qiskit_optdetect.core.packing import packed
from qiskit_optdetect.exceptions import InvalidInputError

_BATCH_ENTRIES = 2**20
_MAX_WORK = 10**11  # Multiplications: some ten seconds.


def least_exponent(states: Factors) -> float:
    """The least ξ over all pairs. It is infinite if all are orthogonal, or there is no pair."""
    if states.is_pure:
        largest = max(float(each.max()) for _, each in _overlaps(unit_rows(states.rows))) ** 2
    else:
        largest = _largest_trace(states.on_span()[1])
    return max(0.0, -math.log(largest)) if largest > tolerances.ERROR_FLOOR else math.inf


def _largest_trace(states: Factors) -> float:
    """The largest `_least_trace` of any pair. Q(1/2) bounds it, so only a few pairs are tried."""
    size = 2 * COMPLEX_BYTES * len(states) * states.dim**2
    require_memory(size, f"The roots of {len(states):,} states", "Use fewer states.")
    spectral = [thin_rows(block, tolerances.SPAN) for block in states.blocks()]
    roots = np.array([packed(dagger(unit_rows(rows)) @ rows) for rows in spectral])
    largest = 0.0
    for start, bounds in _overlaps(roots):
        # Rounding may hide a tiny trace, so the bounds are generous.
        places = np.argwhere(
            np.triu(bounds + tolerances.SPECTRUM > max(largest, bounds.max() ** 2), 1)
        )
        for first, second in places[np.argsort(-bounds[*places.T])].tolist():
            rounding = tolerances.SPECTRUM if largest < tolerances.ROUNDING else 0
            if bounds[first, second] + rounding <= largest:
                break
            largest = max(largest, _least_trace(spectral[start + first], spectral[start + second]))
    return largest


def _overlaps(rows: Array) -> Iterator[tuple[int, Array]]:
    """The size of each row's overlap with each later one, in batches that start at some row."""
    if len(rows) * rows.size > _MAX_WORK:
        raise InvalidInputError(
            f"Comparing all pairs of these {len(rows):,} states would take too long. Use fewer, or "
            "call merged() first if they are samples of a few classes."
        )
    step = max(1, _BATCH_ENTRIES // len(rows))
    for start in range(0, len(rows), step):
        sizes = np.abs(rows[start : start + step] @ dagger(rows[start:]))
        sizes[np.tril_indices(len(sizes))] = 0
        yield start, sizes


def _least_trace(first: Array, second: Array) -> float:
    """The least Q(s), for two states whose rows are along their eigenvectors."""
    overlaps = np.abs(unit_rows(first) @ dagger(unit_rows(second))) ** 2
    first_values, second_values = row_weights(first), row_weights(second)

    def trace(share: float) -> float:
        return float(first_values**share @ overlaps @ second_values ** (1 - share))

    options = {"xatol": tolerances.GAP}
    inside = scipy.optimize.minimize_scalar(trace, bounds=(0, 1), method="bounded", options=options)
    return min(float(inside.fun), trace(0), trace(1))
