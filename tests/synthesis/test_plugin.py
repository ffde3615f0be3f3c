import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import Instruction
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_statevector
from qiskit.result import marginal_distribution
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes import HLSConfig
from qiskit_aer import AerSimulator

from qiskit_optdetect import decode_counts
from tests.reference import assert_drawn_from, cx_count, random_povm

LINE = GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), seed=1)
POVM = random_povm(4, [1, 2, 0, 1, 1, 1])


def run(circuit, backend=LINE, **options):
    compiled = transpile(circuit, backend, seed_transpiler=1, **options)
    return AerSimulator().run(compiled, shots=6000, seed_simulator=1).result().get_counts()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "auto", "analytic", "fitted"])
def test_any_qubits_in_any_order_decode_alike(method):
    state, instruction = random_statevector(4, seed=2), POVM.to_instruction()
    circuit = QuantumCircuit(5, 4)
    circuit.prepare_state(state, [3, 0])
    circuit.append(instruction, [3, 0, 4], [2, 3, 0])
    counts = run(circuit, hls_config=HLSConfig(povm=[method]) if method else None)
    for reader in (instruction, POVM.to_circuit()):
        outcomes = decode_counts(reader, marginal_distribution(counts, [2, 3, 0]))
        assert_drawn_from(outcomes, POVM.probabilities(state))


@pytest.mark.slow
def test_the_config_picks_the_method_also_after_qpy():
    circuit = QuantumCircuit(3, 3)
    circuit.append(random_povm(8, 8).to_instruction(), range(3), range(3))
    assert str(circuit.draw("text", cregbundle=False)).count("POVM") == 1
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer)
    for copy in (circuit, *qpy.load(io.BytesIO(buffer.getvalue()))):
        options = {"basis_gates": ["u", "cx"], "optimization_level": 0}
        lowered = [
            transpile(copy, hls_config=HLSConfig(povm=[method]), **options)
            for method in ("default", "analytic", "fitted")
        ]
        assert [cx_count(each) for each in lowered] == [13, 18, 13]


@pytest.mark.slow
def test_twice_on_an_entangled_pair_with_one_ancilla():
    first, second = random_povm(2, 3, seed=1), random_povm(2, 4, seed=2)
    instructions, pair = (first.to_instruction(), second.to_instruction()), random_statevector(4, 3)
    circuit = QuantumCircuit(3, 4)
    circuit.prepare_state(pair, [0, 1])
    circuit.append(instructions[0], [0, 2], [0, 1])
    circuit.append(instructions[1], [1, 2], [2, 3])
    joint = sum(
        np.outer(
            decode_counts(instructions[0], {key[2:]: n}),
            decode_counts(instructions[1], {key[:2]: 1}),
        )
        for key, n in run(circuit, AerSimulator()).items()
    )
    expected = [
        [np.vdot(pair.data, np.kron(b, a) @ pair.data).real for b in second.operators]
        for a in first.operators
    ]
    assert_drawn_from(joint, np.array(expected))


@pytest.mark.slow
def test_the_qubits_are_left_as_the_bits_show():
    circuit = QuantumCircuit(3, 6)
    circuit.h([0, 1])
    circuit.append(POVM.to_instruction(), range(3), range(3))
    circuit.measure(range(3), range(3, 6))
    counts = run(circuit)
    assert len(counts) > 1
    assert all(key[:3] == key[3:] for key in counts)


def test_another_instruction_of_the_same_name_is_left_alone():
    other = Instruction("povm", 1, 0, [])
    other.definition = QuantumCircuit(1)
    other.definition.x(0)
    circuit = QuantumCircuit(1, 1)
    circuit.append(other, [0])
    circuit.measure(0, 0)
    assert set(run(circuit)) == {"1"}
