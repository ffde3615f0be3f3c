"""The circuits that send the states of a problem: the user's own where there are any."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import instructions, progress, tolerances
from qiskit_optdetect.core.linalg import Array, row_weights
from qiskit_optdetect.devices.inputs import Input, SecondEigenvectors
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.synthesis.chain import circuits as chain_circuits
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.representations import Representations
from qiskit_optdetect.synthesis.sending.preparation import dense_preparation


def as_pure_parts(
    representations: Representations, edges: Edges | None, short: bool
) -> list[Input]:
    """An input for each pure part of each state."""
    source, size = representations.solved.source, representations.num_qubits
    states, spec = source.states, representations.on_mps if representations.prefers_mps else None
    inputs = []
    parts = list(zip(states.owners.tolist(), row_weights(states.rows)))
    for part, (state, weight) in enumerate(progress.counted(parts, "preparing state")):
        own = source.circuits[state] if source.circuits and states.ranks[state] == 1 else None
        if own is not None:
            circuit = _repeated(own, size)
        elif spec is not None:
            single = mps_states.right_canonical(spec.mps, spec.states.rows[part].conj())
            circuit = chain_circuits.preparation_from_first(single, on_line=edges is not None)
        else:
            pairs = coupling.all_edges(size) if edges is None else edges
            circuit = dense_preparation(states.rows[part].conj(), pairs, short=short)
        inputs.append(Input(circuit, state, weight=weight))
    return inputs


def as_products(representations: Representations) -> list[Input]:
    """One input for each product state, with no two-qubit gate."""
    assert representations.marginals is not None
    source = representations.solved.source
    inputs = []
    for state, own in enumerate(source.circuits or [None] * len(source)):
        values, vectors = np.linalg.eigh(representations.marginals[state])
        if values[:, 0].max() > tolerances.ROUNDING:
            second = SecondEigenvectors(_product(vectors[..., 0]), values[:, 0].clip(0))
            inputs.append(Input(_product(vectors[..., 1]), state, second=second))
        elif own is not None and not coupling.used_edges(own):
            inputs.append(Input(_repeated(own, representations.num_qubits), state))
        else:
            inputs.append(Input(_product(vectors[..., 1]), state))
    return inputs


def _product(kets: Array) -> QuantumCircuit:
    gates = Gates()
    for qubit, (zero, one) in enumerate(kets):
        gates.unitary(qubit, np.array([[zero, -one.conj()], [one, zero.conj()]]))
    circuit = QuantumCircuit(len(kets))
    gates.append_to(circuit)
    return circuit


def _repeated(own: QuantumCircuit, size: int) -> QuantumCircuit:
    """The user's circuit once for each copy, on `size` qubits in all."""
    circuit = QuantumCircuit(size)
    for start in range(0, size, own.num_qubits):
        instructions.extend(circuit, own, range(start, start + own.num_qubits))
    return circuit
