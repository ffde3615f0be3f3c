"""Bad input that no other test brings, and the cause that its message must name."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_optdetect import POVM, ChannelDiscrimination, Ensemble, InvalidInputError
from qiskit_optdetect.strategies import Custom, MinimumError
from tests.reference import solve

PAIR = solve(["00", "r+"])
NOISY = Ensemble.from_bloch([[0, 0, 0.9], [0.3, 0.2, 0.7]], labels=["a", "a"])


def measured(qubits):
    return QuantumCircuit(qubits).measure_all(inplace=False)


def with_expression():
    circuit = QuantumCircuit(2, 2)
    circuit.measure(0, 0)
    with circuit.if_test(expr.logic_not(circuit.clbits[0])):
        circuit.x(1)
    circuit.measure(1, 1)
    return circuit


def on_both(method):
    return PAIR.to_circuit(method, backend=GenericBackendV2(3, seed=1), coupling_map=[[0, 1]])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: PAIR.evaluate(measured(1)), "has 1 qubits, but the states have 2"),
        (lambda: PAIR.evaluate(QuantumCircuit(2, 2)), "measures nothing"),
        (lambda: PAIR.evaluate(measured(2), [0, 1, 1]), "table has 3 entries"),
        (lambda: PAIR.evaluate(with_expression(), [0, 1, 0, 1]), "condition is an expression"),
        (lambda: on_both("auto"), "backend and coupling_map"),
        (lambda: on_both("noise_aware"), "backend and coupling_map"),
        (lambda: PAIR.povm.tensor("0"), "other is a str"),
        (lambda: POVM.from_circuit("0"), "circuit is a str"),
        (lambda: Ensemble(np.array(1.0)), "single number"),
        (lambda: Ensemble.from_file(3), "path is a int"),
        (lambda: NOISY.copies(50).merged(), "cannot be merged"),
        (lambda: Custom(np.eye(2), inconclusive="yes"), "inconclusive is 'yes'"),
        (lambda: solve(["00", "r+"], strategy=MinimumError(ppt=[0]), minimal=True), "minimal"),
        (lambda: ChannelDiscrimination([[[[1, 0]], [[0, 1]]]] * 2), "maps dimension 2 to 1"),
        (
            lambda: ChannelDiscrimination(
                ["I", "T"], strategy=Custom(np.eye(2), at_most=[(1 - np.eye(2), 0.01)])
            ).solve(),
            "constraints",
        ),
    ],
)
def test_the_message_names_the_cause(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()
