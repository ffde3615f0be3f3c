"""The POVM of a user's circuit."""

import numpy as np
from qiskit import AncillaRegister, ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Statevector,
)

from qiskit_optdetect import (
    POVM,
    Ensemble,
)
from tests.reference import random_problem, solve


def test_aers_save_instructions_are_ignored():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.save_statevector()
    assert Ensemble([circuit])[0] == Statevector.from_label("+")


def test_a_circuit_with_an_ancilla_and_feed_forward():
    circuit = QuantumCircuit(
        QuantumRegister(1), AncillaRegister(1), ClassicalRegister(1), ClassicalRegister(1)
    )
    circuit.h(1)
    circuit.measure(1, 1)
    with circuit.if_test((circuit.clbits[1], 0)) as otherwise:
        circuit.h(0)
    with otherwise:
        circuit.sx(0)
    circuit.measure(0, 0)
    np.testing.assert_allclose(
        POVM.from_circuit(circuit).operators, POVM.from_vectors(list("+-rl")).operators, atol=1e-12
    )


def test_a_table_may_be_a_dict_and_the_circuit_transpiled():
    result = solve(*random_problem(4, 3))
    circuit = result.to_circuit()
    table = {f"{value:02b}": outcome for value, outcome in enumerate(circuit.metadata["outcomes"])}
    assert result.evaluate(circuit, dict(reversed(table.items()))).is_optimal
    options = {"initial_layout": [3, 1], "qubits_initially_zero": False}
    placed = transpile(circuit, GenericBackendV2(5, seed=1), **options)
    assert result.evaluate(placed).is_optimal
    own = POVM.from_circuit(placed).probabilities(result.ensemble)
    np.testing.assert_allclose(own, result.confusion_matrix, atol=1e-7)
