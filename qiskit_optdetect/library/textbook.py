"""Ensembles from the textbooks, and random ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_optdetect.core.limits import COMPLEX_BYTES, generator, require_memory, whole_number
from qiskit_optdetect.core.linalg import dagger
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.conversion import StateLike, as_numbers
from qiskit_optdetect.mps.states import MAX_SHARED_BOND


def paper_example() -> Ensemble:
    """|0⟩, |+⟩ and |1⟩ with priors 0.1, 0.6 and 0.3, from Eldar, Megretski and Verghese.

    The optimum is (0.9 + √0.45)/2, and never guesses the first state.

    Example:
        >>> paper_example().priors
        array([0.1, 0.6, 0.3])
    """
    return Ensemble(["0", "+", "1"], [0.1, 0.6, 0.3])


def trine() -> Ensemble:
    """Three real qubit states, 120° apart on the Bloch sphere. The optimum is 2/3.

    Example:
        >>> round(OptimalDiscrimination(trine()).solve().success_probability, 6)
        0.666667
    """
    angles = 2 * np.pi * np.arange(3) / 3
    return Ensemble(np.column_stack([np.cos(angles), np.sin(angles)]))


def bb84() -> Ensemble:
    """The eigenstates of Z and X. The optimum is 1/2.

    Example:
        >>> bb84().labels
        ('0', '1', '+', '-')
    """
    return Ensemble(["0", "1", "+", "-"])


def six_state() -> Ensemble:
    """The eigenstates of Z, X and Y. The optimum is 1/3.

    Example:
        >>> round(OptimalDiscrimination(six_state()).solve().success_probability, 6)
        0.333333
    """
    return Ensemble(["0", "1", "+", "-", "r", "l"])


def tetrahedron() -> Ensemble:
    """Four qubit states with overlaps |⟨ψ_i|ψ_j⟩|² = 1/3. The optimum, 1/2, is the SIC POVM.

    Example:
        >>> OptimalDiscrimination(tetrahedron()).solve().povm.ranks
        (1, 1, 1, 1)
    """
    others = [[1, np.sqrt(2) * np.exp(2j * np.pi * k / 3)] for k in range(3)]
    return Ensemble([[1, 0], *others], normalize=True)


def bell() -> Ensemble:
    """The four Bell states. The optimum is 1, and 1/2 for local measurements.

    Example:
        >>> bell().labels
        ('Φ+', 'Φ-', 'Ψ+', 'Ψ-')
    """
    states = [[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]
    return Ensemble(states, labels=["Φ+", "Φ-", "Ψ+", "Ψ-"], normalize=True)


def domino() -> Ensemble:
    """The nine domino states: orthogonal products of two qutrits.

    No local protocol can tell them apart for certain. A label has subsystem 1 first, and 0+1 stands
    for (|0⟩ + |1⟩)/√2.

    Example:
        >>> domino().labels[:3]
        ('1,1', '0,0+1', '0,0-1')
    """
    levels = dict(zip("012", np.eye(3)))
    for low, high in ("01", "12"):
        levels[f"{low}+{high}"] = (levels[low] + levels[high]) / np.sqrt(2)
        levels[f"{low}-{high}"] = (levels[low] - levels[high]) / np.sqrt(2)
    tiles = ["0,0±1", "2,1±2", "1±2,0", "0±1,2"]
    labels = ["1,1", *(tile.replace("±", sign) for tile in tiles for sign in "+-")]
    kets = [np.kron(*(levels[name] for name in label.split(","))) for label in labels]
    return Ensemble([Statevector(ket, dims=(3, 3)) for ket in kets], labels=labels)


def pbr() -> Ensemble:
    """The products of |0⟩ and |+⟩ in the Pusey–Barrett–Rudolph theorem. `Exclusion` gives 1.

    Example:
        >>> from qiskit_optdetect.strategies import Exclusion
        >>> round(OptimalDiscrimination(pbr(), strategy=Exclusion()).solve().objective_value, 6)
        1.0
    """
    return Ensemble(["00", "0+", "+0", "++"])


def symmetric(num_states: int, amplitudes: ArrayLike) -> Ensemble:
    """The m states Σ_n c_n exp(2πi jn/m) |n⟩. With at most m amplitudes the optimum is (Σ|c_n|)²/m.

    Args:
        num_states: The number m of states.
        amplitudes: The amplitudes c_n, which are rescaled to norm 1.

    Raises:
        InvalidInputError: `amplitudes` is not a flat list of at least two numbers.

    Example:
        >>> round(OptimalDiscrimination(symmetric(5, [3, 4])).solve().success_probability, 6)
        0.392
    """
    count, first = whole_number(num_states, "num_states", 1), as_numbers(amplitudes, "amplitudes")
    if first.ndim != 1 or len(first) < 2:
        raise InvalidInputError(f"amplitudes has shape {first.shape}. Pass two or more numbers.")
    _require_room(count * len(first))
    phases = np.exp(2j * np.pi * np.outer(range(count), range(len(first))) / count)
    return Ensemble((first * phases)[:, :, None], normalize=True)


def random_ensemble(
    num_states: int, dim: int, *, rank: int = 1, seed: int | None = None
) -> Ensemble:
    """Random states G G† / Tr(G G†), where G is a complex Gaussian `dim` by `rank` matrix.

    Pure states are then distributed by the Haar measure. The priors are equal.

    Args:
        num_states: The number of states.
        dim: The dimension of each state.
        rank: The rank of each state. The default of 1 gives pure states.
        seed: Makes the states repeatable.

    Raises:
        InvalidInputError: A size is no positive integer, or `rank` exceeds `dim`.

    Example:
        >>> random_ensemble(3, 4, rank=2, seed=1).ranks
        (2, 2, 2)
    """
    count, dim = whole_number(num_states, "num_states", 1), whole_number(dim, "dim", 2)
    if whole_number(rank, "rank", 1) > dim:
        raise InvalidInputError(f"rank is {rank}, more than dim. Pass at most {dim}.")
    _require_room(count * dim * (1 if rank == 1 else dim))
    factors = generator(seed).normal(size=(count, dim, 2 * rank)).view(complex)
    return Ensemble(factors if rank == 1 else factors @ dagger(factors), normalize=True)


def _require_room(entries: int) -> None:
    require_memory(4 * COMPLEX_BYTES * entries, "These states", "Ask for fewer or smaller ones.")


def change_point(num_qubits: int, before: StateLike = "0", after: StateLike = "+") -> Ensemble:
    """A source that sends `before`, and from an unknown qubit on `after`.

    State k has `before` on the qubits 0 to k − 1 and `after` on the others, for k below
    `num_qubits`. The overlap of states j and k is ⟨before|after⟩ to the power |j − k|.

    Args:
        num_qubits: The number of qubits, which is also the number of states.
        before: The pure state of each qubit before the change.
        after: The pure state of each qubit from the change on.

    Raises:
        InvalidInputError: `before` or `after` is no pure state of one qubit.

    Example:
        >>> round(OptimalDiscrimination(change_point(30)).solve().success_probability, 4)
        0.7072
    """
    count, pair = whole_number(num_qubits, "num_qubits", 1), Ensemble([before, after])
    if pair.dim != 2 or max(pair.ranks) > 1:
        raise InvalidInputError(
            "before or after is no pure state of one qubit. Pass two such states."
        )
    if count > MAX_SHARED_BOND:
        raise InvalidInputError(
            f"num_qubits is {count:,}, and the limit is {MAX_SHARED_BOND}. For more, pass the "
            "overlaps ⟨before|after⟩^|j − k| to Ensemble.from_gram."
        )
    kets = [state.data for state in pair.states]
    angles = [(2 * np.arctan2(*np.abs(ket[::-1])), np.diff(np.angle(ket))[0], 0) for ket in kets]
    circuits = [QuantumCircuit(count) for _ in range(count)]
    for k, circuit in enumerate(circuits):
        for qubit in range(count):
            circuit.u(*angles[qubit >= k], qubit)
    return Ensemble(circuits)
