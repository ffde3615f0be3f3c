"""Optimal measurements on an MPS that read each qubit by itself, or adapt to the one before it.

These are guesses. The caller's check rejects one that does not equal the POVM. See "How the circuit
works" in docs/reference/many-qubits.md.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.mps.states import MPS, marginals
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.exact.multiplexers import multiplexed
from qiskit_optdetect.synthesis.gates import Gates, empty_circuit, qubit_by_qubit_readout
from qiskit_optdetect.synthesis.specification import MPSSpecification

_MAX_READ_QUBITS = 12
_MAX_PIECES = 64
_MAX_PASSES = 6


class ChainDraft(NamedTuple):
    """A chain circuit before its check."""

    circuit: QuantumCircuit
    decoder: TableDecoder
    #: The unread qubits that end in 0, and the outcome if noise leaves one of them in 1.
    zeros: tuple[int, ...] = ()
    if_not_zero: int | None = None


def guesses(spec: MPSSpecification, *, dynamic: bool) -> Iterator[ChainDraft]:
    """Circuits without entangling measurements that may equal the POVM, from the cheapest on."""
    povm = spec.povm
    if len(povm.rows) != povm.dim or povm.dim > _MAX_PIECES:
        return
    is_binary = np.count_nonzero(povm.ranks) == 2
    if povm.dim > 1:
        yield from _telling_qubits(spec)
    if is_binary:
        yield from _parity(spec)
    if is_binary and povm.dim == len(spec.states.rows) == 2:
        yield from _adaptive(spec, dynamic)


def _telling_qubits(spec: MPSSpecification) -> Iterator[ChainDraft]:
    """Read only those qubits that tell the outcomes apart by themselves.

    This works if any two pieces of different outcomes are orthogonal on some single qubit, as for
    the states "0+" and "1r".
    """
    povm = spec.povm
    # Where the states are the pieces, they are known to more digits, and in the right basis.
    are_pieces = len(spec.states.rows) == povm.dim and spec.states.is_complete
    kets = (spec.states if are_pieces else povm).rows.conj()
    outcomes = povm.totals(np.abs(povm.rows @ kets.T) ** 2).argmax(axis=0)
    reduced = marginals(spec.mps, kets)

    bases: dict[int, Array] = {}
    probabilities: dict[int, Array] = {}  # For each qubit that is read: ket by result.
    for j, k in combinations(range(len(kets)), 2):
        is_told = any(each[j] @ each[k] < tolerances.CIRCUIT for each in probabilities.values())
        if outcomes[j] == outcomes[k] or is_told:
            continue
        overlaps = np.einsum("qab,qba->q", reduced[j], reduced[k]).real
        overlaps[list(bases)] = 1
        qubit = int((overlaps > tolerances.CIRCUIT).argmin())
        if overlaps[qubit] > tolerances.CIRCUIT or len(bases) == _MAX_READ_QUBITS:
            return
        _, basis = np.linalg.eigh(reduced[k, qubit] - reduced[j, qubit])
        bases[qubit] = basis
        probabilities[qubit] = (dagger(basis) @ reduced[:, qubit] @ basis).diagonal(0, 1, 2).real
    if not bases:
        return

    joint = np.ones((len(kets), 1))
    for each in probabilities.values():
        joint = (each[:, :, None] * joint[:, None, :]).reshape(len(kets), -1)
    table = outcomes[joint.argmax(axis=0)]
    if spec.inconclusive is not None:
        table[joint.max(axis=0) < tolerances.CIRCUIT] = spec.inconclusive
    yield ChainDraft(qubit_by_qubit_readout(len(spec.mps), bases), TableDecoder(table, len(povm)))


def _parity(spec: MPSSpecification) -> Iterator[ChainDraft]:
    """Write Π_0 − Π_1 as a product of one-qubit observables, so that a parity is the outcome.

    Each observable in turn is made the best one, given all the others.
    """
    outcomes = np.flatnonzero(spec.povm.ranks)
    wanted = np.subtract(*spec.povm.dense()[outcomes])
    product = _ProductObservable(spec.mps)
    match = 0.0
    for _ in range(_MAX_PASSES):
        earlier = match
        match = product.improve(wanted)
        if abs(match - earlier) <= tolerances.TIE:
            break
    read = np.flatnonzero(product.signs[:, 0] != product.signs[:, 1]).tolist()
    if match < 1 - tolerances.CIRCUIT or not read:
        return
    circuit = qubit_by_qubit_readout(len(spec.mps), {qubit: product.bases[qubit] for qubit in read})
    table = outcomes if product.signs[:, 0].prod() > 0 else outcomes[::-1]
    yield ChainDraft(circuit, TableDecoder(table, len(spec.povm), [list(range(len(read)))]))


class _ProductObservable:
    """An observable with eigenvalues ±1 for each qubit, as its `bases` and their `signs`."""

    def __init__(self, mps: MPS) -> None:
        self._mps = mps
        gaussian = np.random.default_rng(0).normal(size=(len(mps), 2, 4)).view(complex)
        self._observables = list(gaussian + dagger(gaussian))
        self.signs = np.ones((len(mps), 2))
        self.bases = np.empty((len(mps), 2, 2), complex)

    def improve(self, wanted: Array) -> float:
        """One pass over the qubits. Returns the overlap with `wanted` on the last bond, up to 1."""
        rights = [wanted]
        for tensor, observable in zip(self._mps[:0:-1], self._observables[:0:-1]):
            right = np.tensordot(observable @ tensor @ rights[-1], tensor.conj(), ([1, 2], [1, 2]))
            rights.append(right / (np.linalg.norm(right) or 1))
        left = np.ones((1, 1))
        for qubit, (tensor, right) in enumerate(zip(self._mps, reversed(rights))):
            with_left = np.tensordot(left, tensor, 1)
            environment = np.tensordot(with_left @ right, tensor.conj(), ([0, 2], [0, 2]))
            self._set_to_sign_of(qubit, environment)
            with_observable = self._observables[qubit] @ with_left
            left = np.tensordot(tensor.conj(), with_observable, ([0, 1], [0, 1]))
        return float(np.vdot(wanted, left).real) / len(wanted)

    def _set_to_sign_of(self, qubit: int, environment: Array) -> None:
        negated, basis = np.linalg.eigh(-environment)
        # A direction that no state has takes the other one's sign, so that the qubit is not read.
        occurs = np.abs(negated) > tolerances.CIRCUIT * np.abs(negated).max()
        signs = np.where(np.where(occurs, negated, negated.sum()) > 0, -1, 1)
        self.bases[qubit], self.signs[qubit] = basis, signs
        self._observables[qubit] = (basis * signs) @ dagger(basis)


def _adaptive(spec: MPSSpecification, dynamic: bool) -> Iterator[ChainDraft]:
    """For two product states: read each qubit in Helstrom's basis for the present odds.

    The odds depend only on the previous result, and the very last result is the optimal answer.
    """
    states = spec.states.rows
    values, vectors = np.linalg.eigh(marginals(spec.mps, states.conj()))
    if values[..., 0].max() > tolerances.CIRCUIT:
        return
    # The priors for which this POVM is Helstrom's; for orthogonal states, any.
    amplitudes = spec.povm.rows @ dagger(states)
    odds = np.abs(amplitudes.prod(axis=0))[::-1]
    priors = odds / odds.sum() if odds.max() > tolerances.FIT else np.full(2, 0.5)
    turns = _helstrom_turns(vectors[..., 1].swapaxes(0, 1), priors)
    if not turns:
        return
    table = spec.povm.owners if np.linalg.det(np.abs(amplitudes)) > 0 else spec.povm.owners[::-1]
    if table[0] > table[1]:  # So that the bit is the outcome.
        table = table[::-1]
        turns[max(turns)] = turns[max(turns)][:, ::-1]
    build = _with_feed_forward if dynamic else _with_controlled_gates
    yield ChainDraft(build(len(spec.mps), turns), TableDecoder(table, len(spec.povm)))


def _helstrom_turns(kets: Array, priors: Array) -> dict[int, Array]:
    """For each qubit that matters, the gate before its measurement, for each previous result.

    `kets` has the axes qubit, state and amplitude.
    """
    joint = priors[None]  # The probability of each last result and each state.
    turns = {}
    for qubit, pair in enumerate(kets):
        if abs(np.linalg.det(pair)) <= tolerances.ANGLE:
            continue
        difference = (pair.T * (joint * [-1, 1])[:, None, :]) @ pair.conj()
        turns[qubit] = dagger(np.linalg.eigh(difference)[1])
        joint = (np.abs(turns[qubit] @ pair.T) ** 2 * joint[:, None, :]).sum(axis=0)
        errors = joint[::-1].diagonal() / priors.clip(tolerances.NEVER)
        if errors.sum() < tolerances.FIT_POLISHED**2:
            break
    return turns


def _with_controlled_gates(size: int, turns: dict[int, Array]) -> QuantumCircuit:
    gates = Gates()
    previous: list[int] = []
    for qubit, by_last_result in turns.items():
        multiplexed(gates, by_last_result.astype(complex), [qubit], previous)
        previous = [qubit]
    circuit = empty_circuit(size, size, 1)
    gates.append_to(circuit)
    circuit.measure(previous, 0)
    return circuit


def _with_feed_forward(size: int, turns: dict[int, Array]) -> QuantumCircuit:
    circuit = empty_circuit(size, size, 1)
    for qubit, by_last_result in turns.items():
        Gates({qubit: by_last_result[0]}).append_to(circuit)
        if len(by_last_result) > 1:
            with circuit.if_test((circuit.clbits[0], 1)):
                Gates({qubit: by_last_result[1] @ dagger(by_last_result[0])}).append_to(circuit)
        circuit.measure(qubit, 0)
    return circuit
