"""Circuits that make a state from 0."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, qubits_for, unit_rows
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.synthesis.chain import circuits as chain_circuits
from qiskit_optdetect.synthesis.gates import two_qubit_gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.methods import Effort, synthesize
from qiskit_optdetect.synthesis.readable.tidy import tidied_preparation
from qiskit_optdetect.synthesis.specification import Specification

_MAX_FITTED_QUBITS = 4


def dense_preparation(ket: Array, edges: Edges, *, short: bool) -> QuantumCircuit:
    """The inverse of a measurement that takes `ket` to the pattern 0. `short` allows a fit."""
    size = qubits_for(len(ket))
    only_first = Factors(np.ones((1, 1)), np.array([1, 0]))
    inputs = Specification.on_span(only_first, unit_rows(ket[None].conj())).inputs
    spec = Specification(inputs, only_first, table=np.minimum(np.arange(2**size), 1))
    undo = synthesize(spec, Effort(searches=short and size <= _MAX_FITTED_QUBITS), edges)
    return undo.circuit.remove_final_measurements(inplace=False).inverse()


def shortest_preparation(ket: Array, edges: Edges) -> QuantumCircuit:
    """The shortest of the textbook's circuit, the chain circuit, and the dense one."""
    size = qubits_for(len(ket))
    sparse_edges = None if edges == coupling.all_edges(size) else edges
    options = []
    terms = np.flatnonzero(np.abs(ket) > tolerances.ROUNDING)
    if len(terms) <= 2:
        options.append(_two_terms(ket, int(terms[0]), int(terms[-1])))
    shared = Space((2,) * size).as_mps(ket[None])
    if shared is not None:
        chain = chain_circuits.preparation(shared.mps, on_line=sparse_edges is not None)
        options.append(tidied_preparation(chain))
    options = [coupling.routed(each, sparse_edges, in_place=True) for each in options]

    dense_can_reach = size - 1 if size <= _MAX_FITTED_QUBITS else 2**size
    if min(map(two_qubit_gates, options), default=np.inf) > dense_can_reach:
        options.append(tidied_preparation(dense_preparation(ket, edges, short=True)))
    return min(options, key=two_qubit_gates)


def _two_terms(ket: Array, first: int, last: int) -> QuantumCircuit:
    """Two basis states in superposition, as in a Bell or a GHZ state."""
    size = qubits_for(len(ket))
    circuit = QuantumCircuit(size)
    differing = [qubit for qubit in range(size) if (first ^ last) >> qubit & 1]
    if differing:
        angle = 2 * np.arctan2(abs(ket[last]), abs(ket[first]))
        circuit.u(angle, np.angle(ket[last] / ket[first]), np.pi, differing[0])
    for pair in pairwise(differing):
        circuit.cx(*pair)
    for qubit in range(size):
        if first >> qubit & 1:
            circuit.u(np.pi, 0, np.pi, qubit)
    return circuit
