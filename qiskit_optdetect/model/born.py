"""The Born rule Tr(ρ Π) for operators and states that may have different coordinates.

Usually the states are moved into the coordinates of the operators; see `change_of_basis`. That is
impossible for copies of mixed qubits, because one block of total spin stands for many subspaces.
They have two rules of their own:

- If the states are such copies, Tr(ρ^⊗k v†v) is the squared norm of the piece v after √ρ has acted
  on each qubit.
- If the operators have a block for each total spin, they see only the part of a state in each of
  those blocks.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, padded, row_weights
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model import spins, tensor_powers
from qiskit_optdetect.model.change_of_basis import (
    moved,
    on_each_factor,
    share_coordinates,
    written_out,
)
from qiskit_optdetect.model.copies import CopiesSpace, SpinSpace
from qiskit_optdetect.model.spaces import MPSSpace, Space
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.states import SharedMPS


def table(states: Factors, space: Space, operators: Factors, operator_space: Space) -> Array:
    """Tr(ρ_i Π_j), as states by operators."""
    if share_coordinates(operator_space, space):
        return states.overlaps(operators)
    copies = space.qubit_copies()
    if copies is not None and isinstance(operator_space, SpinSpace):
        return copies.stand_ins[0].overlaps(operators)
    if copies is not None:
        pieces = operators.rows.conj()
        roots = [padded(factor, 2) for factor in copies.single.blocks()]
        filtered = (_filtered(pieces, operator_space, root) for root in roots)
        return np.array([operators.totals(row_weights(rows)) for rows in filtered])
    are_copies_of_a_qubit = isinstance(space, CopiesSpace) and space.single.num_qubits == 1
    if isinstance(operator_space, SpinSpace) and not are_copies_of_a_qubit:
        return spins.overlaps_with_blocks(states, _as_mps(states.rows.conj(), space), operators)
    return states.with_rows(moved(states.rows.conj(), space, operator_space).conj()).overlaps(
        operators
    )


def _filtered(kets: Array, space: Space, matrix: Array) -> Array:
    """Rows with the same overlaps as the `kets` have after `matrix` has acted on every qubit."""
    if isinstance(space, MPSSpace):
        carried = np.ones((1, 1))
        for tensor in space.mps:
            carried = np.linalg.qr(mps_states.absorbed(carried, matrix @ tensor))[1]
        return np.asarray(kets @ carried.T)
    if isinstance(space, CopiesSpace):
        singles = _filtered(space.kets, space.single, matrix)
        lengths = np.sqrt(row_weights(singles))[:, None]
        # If `matrix` maps a state to zero, the state has no direction, and any direction will do.
        units = np.where(lengths > 0, singles / lengths.clip(tolerances.ERROR_FLOOR**2), 0)
        units[lengths[:, 0] == 0, 0] = 1
        powers, _ = tensor_powers.stand_ins(units, space.count)
        return np.asarray(kets @ space.inverse @ (powers * lengths ** float(space.count)))
    whole = written_out(space)
    return on_each_factor(moved(kets, space, whole), matrix.T, whole.num_qubits)


def _as_mps(kets: Array, space: Space) -> SharedMPS:
    if isinstance(space, MPSSpace):
        return SharedMPS(space.mps, kets)
    if isinstance(space, CopiesSpace):
        chains = [space.single.as_one_mps(ket) * space.count for ket in space.kets]
        found = mps_states.shared(chains) if all(chains) else None
        if found is not None:
            return SharedMPS(found[0].mps, kets @ space.inverse @ found[0].kets)
    amplitudes = moved(kets, space, written_out(space))
    shared = mps_states.from_amplitudes(amplitudes, mps_states.MAX_SHARED_BOND)
    if shared is None:
        raise InvalidInputError(
            "These states are too entangled or too mixed for a POVM on so many copies: their bond "
            f"dimension is above {mps_states.MAX_SHARED_BOND}. Pass their pure parts one by one."
        )
    return shared
