"""Recognise structure that needs few gates or none, on any number of qubits.

These are guesses. The caller's check rejects one that does not equal the POVM.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import PAULIS, Array, bits_for, dagger, row_weights, thin_rows
from qiskit_optdetect.core.simulation import applied
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.specification import Specification

_MAX_DISENTANGLED = 2**16  # Amplitudes, of all pieces together.
_PROGRESS = 0.25  # A CX has to free at least this share of a qubit.
_MAX_FACTORED = 8  # Qubits.


class TwoFactors(NamedTuple):
    """A POVM as the product of two."""

    qubits: tuple[list[int], list[int]]
    specs: tuple[Specification, Specification]
    #: The outcome of the whole, for each pair of outcomes of the factors.
    outcomes: Array


def product_guess(spec: Specification, edges: Edges) -> tuple[Gates, Array]:
    """Guess that the POVM measures each qubit along its own axis, perhaps after a few CX.

    CX gates on the `edges` are added for as long as they make the POVM's vectors less entangled,
    which undoes a Bell or a GHZ basis. Each qubit is then read along the axis on which its Bloch
    vectors lie.
    """
    gates = Gates()
    kets = spec.inputs @ dagger(spec.povm.rows)
    if kets.size <= _MAX_DISENTANGLED:
        kets = _disentangled(gates, kets, edges)
    for qubit in range(spec.num_system_qubits):
        bloch = spec.povm.totals(_bloch_vectors(kets, qubit))
        axis = np.linalg.eigh(bloch.T @ bloch)[1][:, -1] if bloch.any() else np.eye(3)[2]
        axis *= np.copysign(1, axis[np.abs(axis).argmax()])
        turn = dagger(np.linalg.eigh(-np.tensordot(axis, PAULIS, axes=1))[1])
        gates.unitary(qubit, turn)
        kets = applied(turn, [qubit], kets)
    return gates, spec.povm.totals(np.abs(kets.T) ** 2).argmax(axis=0)


def _disentangled(gates: Gates, kets: Array, edges: Edges) -> Array:
    """Add CX gates as long as one makes progress, and return what the columns `kets` become."""
    width = bits_for(len(kets))
    # A ladder from the top down comes first, as in the textbook's circuit for GHZ states.
    both_ways = [*edges, *(edge[::-1] for edge in edges)]
    candidates = sorted(both_ways, key=lambda cx: (cx[1] != cx[0] + 1, -cx[1]))
    for _ in range(width - 1):
        aim = _entanglement(kets, width) - _PROGRESS
        if aim <= 0:
            break
        helpful = (cx for cx in candidates if _entanglement(_after_cx(cx, kets), width) < aim)
        chosen = next(helpful, None)
        if chosen is None:
            break
        gates.cx(*chosen)
        kets = _after_cx(chosen, kets)
    return kets


def _bloch_vectors(kets: Array, qubit: int) -> Array:
    """That qubit's vector in each of the columns `kets`, scaled by the column's weight."""
    split = kets.reshape(-1, 2, 2**qubit, kets.shape[1])
    reduced = np.einsum("aibr,ajbr->rij", split, split.conj())
    vectors: Array = np.einsum("pji,rij->rp", PAULIS, reduced).real
    return vectors


def _entanglement(kets: Array, width: int) -> float:
    """About the number of qubits that are entangled with others, on average."""
    return float(sum(1 - row_weights(_bloch_vectors(kets, q)).mean() for q in range(width)))


def _after_cx(qubits: tuple[int, ...], kets: Array) -> Array:
    control, target = qubits
    index = np.arange(len(kets))
    moved: Array = kets[index ^ (index >> control & 1) << target]
    return moved


def factors(spec: Specification) -> TwoFactors | None:
    """A split of the qubits over which the POVM is a product, if there is one."""
    size = spec.num_system_qubits
    if spec.povm.dim != 2**size or not 1 < size <= _MAX_FACTORED or spec.table is not None:
        return None
    povm = spec.povm.with_rows(spec.povm.rows @ dagger(spec.inputs))
    for count in range(1, size // 2 + 1):
        for group in combinations(range(size), count):
            found = _factors_across(povm, list(group))
            if found is not None:
                return found
    return None


def _factors_across(povm: Factors, group: list[int]) -> TwoFactors | None:
    size = bits_for(povm.dim)
    others = [qubit for qubit in range(size) if qubit not in group]
    axes = [0, *(size - qubit for qubit in (*group[::-1], *others[::-1]))]
    # As piece by basis state of the group by basis state of the others.
    pieces = povm.rows.reshape(-1, *[2] * size).transpose(axes)
    pieces = pieces.reshape(len(povm.rows), 2 ** len(group), -1)
    used = np.flatnonzero(povm.ranks)

    first, first_outcomes = _marginal(povm, used, pieces)
    if len(used) % len(first) or len(first) == len(used) != 1:
        return None
    second, second_outcomes = _marginal(povm, used, pieces.swapaxes(1, 2))
    outcomes = np.full((len(first), len(second)), -1)
    outcomes[first_outcomes, second_outcomes] = used
    has_each_pair_once = outcomes.size == len(used) and outcomes.min() >= 0
    if not (has_each_pair_once and first.is_complete and second.is_complete):
        return None
    specs = Specification.on_span(first, None), Specification.on_span(second, None)
    return TwoFactors((group, others), specs, outcomes)


def _marginal(povm: Factors, used: Array, pieces: Array) -> tuple[Factors, Array]:
    """Find the POVM of one factor, if the whole POVM is a product.

    `pieces` has the factor's basis states on its axis 1. The result is the factor's operators, and
    which of them belongs to each of the `used` outcomes.
    """
    # Operators are told apart by their weight on two random vectors.
    vectors = np.random.default_rng(0).normal(size=(2, 2 * pieces.shape[1])).view(complex)
    traces = povm.totals(row_weights(pieces.reshape(len(pieces), -1)))[used]
    marks = povm.totals(row_weights((vectors @ pieces).reshape(len(pieces), -1)))[used] / traces
    order = np.argsort(marks)
    classes = np.empty(len(used), int)
    classes[order] = np.append(0, np.cumsum(np.diff(marks[order]) > tolerances.CIRCUIT))
    _, firsts = np.unique(classes, return_index=True)
    classes = np.argsort(np.argsort(firsts))[classes]  # In the order of their first outcomes.

    blocks = []
    for each, first in enumerate(np.sort(firsts)):
        block = pieces[povm.owners == used[first]].swapaxes(1, 2).reshape(-1, pieces.shape[1])
        weight = traces[classes == each].sum() / pieces.shape[2] / traces[first]
        blocks.append(thin_rows(block * np.sqrt(weight), tolerances.CIRCUIT))
    return Factors.from_blocks(blocks), classes
