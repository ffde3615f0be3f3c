"""Density matrices from measured numbers: Pauli expectations, or counts behind polarisers.

Both are linear estimates, which are then checked like any other matrix. H is |0⟩, D is |+⟩, and R
is (|0⟩ + i|1⟩)/√2. In the name of a Pauli operator or of a setting, the last letter is qubit 0.
"""

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

from qiskit_optdetect.core.linalg import Array, outer_products
from qiskit_optdetect.core.packing import unpacked
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.notation import POLARISATIONS

_BASIS_OF = str.maketrans("HVDARL", "ZZXXYY")


def from_paulis(names: Sequence[str], means: Array) -> Array:
    """ρ = (1 + Σ ⟨P⟩ P)/d for each row of `means`, whose columns are the Paulis in `names`."""
    paulis = np.array([Pauli(name).to_matrix() for name in names])
    dim = paulis.shape[1]
    matrices: Array = (np.eye(dim) + np.tensordot(means, paulis, 1)) / dim
    return matrices


def determines_a_state(settings: Sequence[str]) -> bool:
    """Whether counts for those settings, such as "HD", are enough to find any density matrix."""
    return bool(np.linalg.matrix_rank(_projectors(settings)) == 4 ** len(settings[0]))


def from_counts(settings: Sequence[str], counts: Array, places: Sequence[str]) -> Array:
    """The ρ whose probabilities fit each row of `counts` best, by least squares.

    If every basis was measured with all its outcomes, each may have its own total. Otherwise all
    settings must have had the same exposure.

    Args:
        settings: The polarisers for each column, such as "H" or "HD".
        counts: A row for each state.
    """
    dim = 2 ** len(settings[0])
    bases = np.array([setting.translate(_BASIS_OF) for setting in settings])
    in_one_group = bases[:, None] == bases
    if (in_one_group.sum(axis=0) < dim).any():
        in_one_group[:] = True
    totals = counts @ in_one_group
    for state, column in np.argwhere((counts < 0) | (totals <= 0))[:1]:
        group = np.flatnonzero(in_one_group[column])[:dim]
        group = group if totals[state, column] <= 0 else np.array([column])
        numbers = " and ".join(f"{count:g}" for count in counts[state, group])
        names = " and ".join(settings[index] for index in group)
        raise InvalidInputError(
            f"{places[state]} has the counts {numbers} for {names}. Give counts of at least 0, "
            "and measure every basis."
        )
    fitted = np.linalg.lstsq(_projectors(settings), (counts / totals).T)[0]
    matrices = unpacked(fitted.T.reshape(-1, dim, dim))
    traces = matrices.trace(axis1=1, axis2=2).real
    normalised: Array = matrices / np.where(traces > 0, traces, 1)[:, None, None]
    return normalised


def _projectors(settings: Sequence[str]) -> Array:
    """The projector of each setting, as a packed row."""
    kets = [Statevector.from_label(setting.translate(POLARISATIONS)).data for setting in settings]
    return outer_products(np.conj(kets)).T
