"""An angle that is NaN or infinite is refused by name, wherever a circuit is simulated."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate

from qiskit_optdetect import POVM, ChannelDiscrimination, Ensemble, InvalidInputError
from tests.reference import solve


def widened(circuit):
    return QuantumCircuit(20).compose(circuit, [0])


def measured(circuit):
    return circuit.measure_all(inplace=False)


CALLS = {
    "state": lambda circuit: Ensemble([circuit, "0"]),
    "wide state": lambda circuit: Ensemble([widened(circuit), "0" * 20]),
    "channel": lambda circuit: ChannelDiscrimination([circuit, "I"]),
    "gate": lambda circuit: ChannelDiscrimination([circuit.data[0].operation, "I"]),
    "evolve": lambda circuit: Ensemble(["0"]).evolve(circuit),
    "from_circuit": lambda circuit: POVM.from_circuit(measured(circuit)),
    "evaluate": lambda circuit: solve(["0", "+"]).evaluate(measured(circuit)),
    "verify": lambda circuit: solve(["0", "+"]).verify(circuit=measured(circuit)),
}


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("angle", [np.nan, np.inf])
@pytest.mark.parametrize("call", CALLS)
def test_refused(call, angle, is_nested):
    circuit = QuantumCircuit(1)
    circuit.append(RYGate(angle), [0])
    if is_nested:
        circuit = QuantumCircuit(1).compose(circuit, wrap=True)
    with pytest.raises(InvalidInputError, match=f"the angle {angle} in the gate 'ry'"):
        CALLS[call](circuit)
