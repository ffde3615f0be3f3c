"""The subspaces and the partial transpose that strategies confine operators with."""

from typing import Any

import numpy as np

from qiskit_optdetect import tolerances
from qiskit_optdetect.conversion import as_list
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.factors import Factors
from qiskit_optdetect.limits import COMPLEX_BYTES, require_memory, whole_number
from qiskit_optdetect.linalg import Array, dagger


def kernels(forbidden: Array, states: Factors) -> list[Array]:
    """For each outcome j, the common kernel of the states i with `forbidden[i, j]`."""
    supports = []
    for column in forbidden.T:
        rows = states.rows[column[states.owners]]
        _, values, right = np.linalg.svd(rows, full_matrices=len(rows) < states.dim)
        supports.append(right[(values > tolerances.KERNEL).sum() :])
    return supports


def most_confident(priors: Array, states: Factors) -> list[Array]:
    """For each state, the vectors that maximise ⟨p_i ρ_i⟩ / ⟨ρ⟩; last, the whole span."""
    left, values, right = np.linalg.svd(states.scaled(priors).rows, full_matrices=False)
    keep = values > tolerances.KERNEL * values[0]
    # The blocks of `left` are factors of ρ^-½ p_i ρ_i ρ^-½.
    unwhiten = right[keep] / values[keep, None]
    supports = []
    for prior, block in zip(priors, states.with_rows(left[:, keep]).blocks()):
        _, roots, directions = np.linalg.svd(block, full_matrices=False)
        best = (roots >= roots[0] * (1 - tolerances.CONFIDENCE_TIE)) & (prior > 0)
        supports.append(dagger(np.linalg.qr(dagger(directions[best] @ unwhiten))[0]))
    return [*supports, np.eye(states.dim)]


def checked_subsystems(ppt: Any) -> tuple[int, ...] | None:
    """The `ppt` argument as a tuple of distinct indices."""
    if ppt is None:
        return None
    subsystems = tuple(whole_number(item, "An entry of ppt", 0) for item in as_list(ppt, "ppt"))
    if not subsystems or len(set(subsystems)) < len(subsystems):
        raise InvalidInputError(
            f"ppt is {list(subsystems)}. List each subsystem of one party once, or pass None."
        )
    return subsystems


def transposition(subsystems: Any, ensemble: Ensemble) -> Array | None:
    """The partial transpose on `subsystems`, as a permutation of a flattened matrix."""
    if subsystems is None:
        return None
    ensemble._require_qubits("split into parties")
    dims, count = ensemble._dims, len(ensemble._dims)
    if max(subsystems) >= count or len(subsystems) == count:
        raise InvalidInputError(
            f"ppt is {list(subsystems)}, but the states have subsystems of dimensions {dims}. "
            "List some of them, not all; Statevector(data, dims=...) sets the subsystems."
        )
    require_memory(
        8 * COMPLEX_BYTES * len(ensemble) * ensemble.dim**2,
        f"PPT operators of dimension {ensemble.dim}",
        "Use fewer qubits: PPT constraints cannot be restricted to the span of the states.",
    )
    # Qiskit's subsystem 0 is the least significant, so it is the last axis.
    indices = np.arange(ensemble.dim**2).reshape(dims[::-1] * 2)
    for subsystem in subsystems:
        indices = indices.swapaxes(count - 1 - subsystem, 2 * count - 1 - subsystem)
    return indices.ravel()
