"""A binary tree of mid-circuit measurements that ends in a Naimark step (arXiv:2312.14087)."""

from contextlib import nullcontext

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, completed, dagger
from qiskit_optdetect.synthesis.exact.analytic import branch, expand, split
from qiskit_optdetect.synthesis.exact.shannon import shannon
from qiskit_optdetect.synthesis.gates import Gates, empty_circuit
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational.fitted import full_fits

_MAX_FITTED_LEAVES = 16


def tree(spec: Specification, edges: Edges) -> tuple[QuantumCircuit, Array]:
    """The circuit and its table, for a POVM with more rows than one ancilla can tell apart.

    Each level halves the rows that remain possible and writes one bit, from the top of the
    register down. Bits that are still to come are 0, so one comparison of the whole register
    selects a node, and no condition needs nesting.
    """
    ancilla = spec.num_system_qubits
    num_bits, size = spec.num_qubits, 2**ancilla
    table = spec.packed_table()
    circuit = empty_circuit(ancilla, ancilla + 1, num_bits)
    # The value of the register, and the isometry that is still to be applied there.
    nodes = {0: completed(spec.rows_for(table), size) @ dagger(completed(spec.inputs, size))}
    for bit in range(num_bits - 1, ancilla - 1, -1):
        children = {}
        for value, isometry in nodes.items():
            if bit > ancilla:
                gates, halves = _fork(isometry, ancilla)
                children.update({value | side << bit: half for side, half in enumerate(halves)})
            else:
                gates = _leaf(isometry, ancilla, edges, fit=len(nodes) <= _MAX_FITTED_LEAVES)
            _append_node(circuit, gates, value, bit)
        circuit.measure(ancilla, bit)
        nodes = children
    circuit.measure(range(ancilla), range(ancilla))
    return circuit, table


def _append_node(circuit: QuantumCircuit, gates: Gates | None, value: int, bit: int) -> None:
    """Add the gates of one node of the tree, under the condition that selects it."""
    was_one = value >> (bit + 1) & 1
    if gates is None and not was_one:
        return
    is_root = bit == circuit.num_clbits - 1
    with nullcontext() if is_root else circuit.if_test((circuit.cregs[0], value)):
        if was_one:
            circuit.x(circuit.num_qubits - 1)  # This stands in for a reset of the ancilla.
        if gates is not None:
            gates.append_to(circuit)


def _fork(isometry: Array, ancilla: int) -> tuple[Gates | None, list[Array]]:
    """Gates that write the half of the rows into the ancilla, and what then remains of each."""
    gates = Gates()
    size = isometry.shape[1]
    data = list(range(ancilla))
    halves = isometry.reshape(2, -1, size)
    if np.abs(halves[1]).max() <= tolerances.ANGLE:
        return None, [halves[0]]
    bases, triangles = np.linalg.qr(halves)
    left, angles, right = split(triangles.reshape(1, 2 * size, size))
    diagonal = shannon(gates, right[0], data)
    diagonal = diagonal * branch(gates, angles, ancilla, data)[0]
    return gates, list(bases @ left[0] * diagonal.conj()[:, None, :])


def _leaf(isometry: Array, ancilla: int, edges: Edges, fit: bool) -> Gates:
    """The gates of a last node of the tree, after which every qubit is measured."""
    gates = Gates()
    expand(gates, isometry, list(range(ancilla)), [ancilla])
    if fit and ancilla <= 2:
        rows = np.arange(len(isometry))
        leaf = Specification(np.eye(2**ancilla), Factors(isometry, np.ones_like(rows)), rows)
        for fitted, _ in full_fits(leaf, edges, gates.count, max_tries=18):
            return fitted
    return gates
