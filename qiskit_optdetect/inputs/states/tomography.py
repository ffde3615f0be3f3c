"""States from measured numbers: Pauli expectations, counts behind polarisers, or Qiskit's counts.

H is |0⟩, D is |+⟩, and R is (|0⟩ + i|1⟩)/√2. In the name of a Pauli operator, of a basis or of a
setting, the last letter is qubit 0.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral, Real

import numpy as np
from qiskit.primitives import BitArray
from qiskit.quantum_info import Pauli

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.state_counts import MAX_QUBITS, StateCounts, born_rule, number_of

_BASIS = re.compile("[XYZ]+")
_BITS = re.compile("[01 ]+|0x[0-9a-f]+")
_MAX_SHOTS = 2**53  # Whole numbers up to here are exact as floats.


def from_paulis(names: Sequence[str], means: Array) -> Array:
    """ρ = (1 + Σ ⟨P⟩ P)/d for each row of `means`, whose columns are the Paulis in `names`."""
    paulis = np.array([Pauli(name).to_matrix() for name in names])
    dim = paulis.shape[1]
    matrices: Array = (np.eye(dim) + np.tensordot(means, paulis, 1)) / dim
    return matrices


def determines_a_state(settings: Sequence[str]) -> bool:
    """Whether counts for those settings, such as "HD", are enough to find any density matrix."""
    rule = born_rule(len(settings[0]))[[*map(number_of, settings)]]
    return bool(np.linalg.matrix_rank(rule) == rule.shape[1])


def of_polarisers(
    settings: Sequence[str], counts: Array, place: str, has_unit: bool
) -> StateCounts:
    """The counts of one state behind those polarisers. With a unit they are rates or powers."""
    numbers = np.array([*map(number_of, settings)])
    found = StateCounts(len(settings[0]), numbers, counts, not has_unit and _are_shots(counts))
    for column in np.flatnonzero((counts < 0) | (found.totals <= 0))[:1]:
        is_empty = found.totals[column] <= 0
        group = np.flatnonzero(found.groups == found.groups[column])[:4] if is_empty else [column]
        raise InvalidInputError(
            f"{place} has the counts {' and '.join(f'{count:g}' for count in counts[group])} for "
            f"{' and '.join(settings[index] for index in group)}. Give counts of at least 0, and "
            "measure every basis."
        )
    return found


def looks_like_bases(value: object) -> bool:
    """Whether it is meant as a dict from a basis to Qiskit's counts, even if a faulty one."""
    if not isinstance(value, Mapping) or not any(_BASIS.fullmatch(str(k).upper()) for k in value):
        return False
    return any(map(looks_like_counts, value.values()))


def looks_like_counts(value: object) -> bool:
    """Whether it is what Qiskit returns for one circuit."""
    if not isinstance(value, Mapping):
        return isinstance(value, BitArray)
    are_numbers = all(isinstance(count, Real) for count in value.values())
    return bool(value) and are_numbers and all(_BITS.fullmatch(str(key)) for key in value)


def of_bases(bases: object, name: str) -> StateCounts:
    """The counts of one state, from a dict that has Qiskit's counts under each basis."""
    if not isinstance(bases, Mapping) or not bases or looks_like_counts(bases):
        raise InvalidInputError(
            f"{name} is not a dict from each basis to its counts. Pass a list or a dict of states, "
            "each like {'Z': {'0': 85, '1': 15}, 'X': {...}, 'Y': {...}}."
        )
    num_qubits = len(str(next(iter(bases))))
    for key in bases:
        if not _BASIS.fullmatch(str(key)) or len(str(key)) != num_qubits:
            raise InvalidInputError(
                f"{name} has the basis {key!r}. Name each basis by one capital X, Y or Z for each "
                "qubit, with qubit 0 last."
            )
    if num_qubits > MAX_QUBITS:
        raise InvalidInputError(
            f"{name} has bases of {num_qubits} qubits, and the limit is {MAX_QUBITS}. Estimate the "
            "density matrix yourself, and pass that to Ensemble."
        )
    by_name = {str(key): counts for key, counts in bases.items()}
    wanted = list(map("".join, product("ZXY", repeat=num_qubits)))
    missing = [basis for basis in wanted if basis not in by_name]
    if missing:
        raise InvalidInputError(
            f"{name} lacks {len(missing)} of the {len(wanted)} bases, such as {missing[0]!r}. "
            "Measure every basis, or the counts do not determine the state."
        )
    rows = [_row(by_name[basis], num_qubits, f"{name}[{basis!r}]") for basis in wanted]
    # A setting's digit for each qubit is twice that of its basis, plus the bit.
    axes = np.arange(2 * num_qubits).reshape(2, -1).T.ravel()
    counts = np.reshape(rows, (3,) * num_qubits + (2,) * num_qubits).transpose(axes).ravel()
    return StateCounts(num_qubits, np.arange(len(counts)), counts, _are_shots(counts))


def _row(counts: object, num_qubits: int, name: str) -> Array:
    """How often each value of the bits occurred in one basis."""
    if isinstance(counts, BitArray):
        if counts.size > 1:
            raise InvalidInputError(f"{name} has the shape {counts.shape}. Pass one entry of it.")
        counts = counts.get_counts()
    if not isinstance(counts, Mapping):
        raise InvalidInputError(
            f"{name} is a {type(counts).__name__}. Pass a BitArray, or counts like {{'0': 85}}."
        )
    row = np.zeros(2**num_qubits)
    for key, count in counts.items():
        bits = str(key).replace(" ", "")
        if isinstance(key, Integral) or re.fullmatch("0x[0-9a-f]+", bits):
            bits = f"{int(bits, 0):0{num_qubits}b}"
        if not re.fullmatch(f"[01]{{{num_qubits}}}", bits):
            raise InvalidInputError(
                f"{name} has the outcome {key!r}, but the basis has {num_qubits} letters. Give "
                "one bit for each, and leave out any other registers."
            )
        if not isinstance(count, Real) or not 0 <= float(count) < _MAX_SHOTS:
            raise InvalidInputError(
                f"{name} has the count {count!r} for {key!r}. Give raw counts of at least 0."
            )
        row[int(bits, 2)] += float(count)
    if not row.any():
        raise InvalidInputError(f"{name} has no shots. Measure every basis.")
    return row


def _are_shots(counts: Array) -> bool:
    """Whether they are whole numbers, and not only the shares 0 and 1."""
    return bool(not (counts % 1).any() and counts.max() > 1 and counts.sum() < _MAX_SHOTS)
