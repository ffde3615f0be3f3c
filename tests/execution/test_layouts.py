"""An experiment runs on the qubits that the user has chosen."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_optdetect import ChannelDiscrimination, InvalidInputError, OptDetectWarning, library
from qiskit_optdetect.strategies import OneWayLOCC
from tests.reference import random_problem, solve
from tests.wide_states import products

LINE = GenericBackendV2(12, coupling_map=CouplingMap.from_line(12), control_flow=True, seed=1)
TRINE, PAULIS = solve(library.trine()), ChannelDiscrimination(list("IXYZ")).solve()


def qubits_in(pubs):
    return {
        circuit.find_bit(qubit).index
        for circuit, _, _ in pubs
        for item in circuit.data
        for qubit in item.qubits
    }


@pytest.mark.parametrize("is_own", [False, True])
def test_a_transpiled_circuit_stays_on_its_qubits(is_own):
    circuit = TRINE.to_circuit()
    if is_own:
        circuit.metadata = {"outcomes": circuit.metadata["outcomes"]}
    circuit = transpile(circuit, LINE, initial_layout=[8, 7], qubits_initially_zero=False)
    assert qubits_in(TRINE.verification_pubs(backend=LINE, circuit=circuit)) == {7, 8}
    run = TRINE.verify(2000, backend=LINE, circuit=circuit, seed=1)
    assert (run.layout, run.consistent) == ((8, 7), True)
    assert TRINE.verify(10, backend=LINE, circuit=circuit, layout=[1, 2]).layout == (1, 2)
    with pytest.warns(OptDetectWarning, match="It is moved"):
        TRINE.verify(10, backend=GenericBackendV2(3, seed=1), circuit=circuit)


@pytest.mark.slow
def test_qubits_that_are_no_neighbours():
    """Entangled states are routed through the circuit's other qubits. Products need none."""
    entangled = solve(*random_problem(4, 3))
    circuit = transpile(
        entangled.to_circuit(), LINE, initial_layout=[2, 4], optimization_level=1, seed_transpiler=1
    )
    run = entangled.verify(4000, backend=LINE, circuit=circuit, seed=1)
    assert (run.layout, run.consistent) == ((2, 4, 3), True)
    assert run.success_rate == pytest.approx(entangled.success_probability, abs=0.08)
    plain = QuantumCircuit(2)
    plain.measure_all()
    apart = transpile(plain, LINE, initial_layout=[9, 1])
    run = solve(["00", "01", "10", "11"]).verify(100, backend=LINE, circuit=apart, seed=1)
    assert run.layout == (9, 1)
    assert run.success_rate > 0.9
    with pytest.raises(InvalidInputError, match="do not connect"):
        solve(library.bell()).verify(backend=LINE, circuit=plain, layout=[9, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("result", "options", "layout"),
    [
        (TRINE, {}, [5, 4, 3]),
        (TRINE, {"method": "noise_aware"}, [5, 4]),
        (solve(*random_problem(4, 6)), {}, [2, 4, 3]),
        (solve(*random_problem(4, 6)), {"max_two_qubit_gates": 2}, [2, 4, 3]),
        (solve(*random_problem(2, 2, 2)), {}, np.array([11])),
        (solve(products(7, 2)), {}, range(10, 3, -1)),
        (solve(products(7, 2)), {"max_two_qubit_gates": 0}, [0, 2, 4, 6, 8, 10, 11]),
        (solve(*random_problem(4, 2), strategy=OneWayLOCC([0])), {}, [6, 7, 5, 8]),
    ],
)
def test_each_circuit_takes_the_first_qubits_of_a_layout(result, options, layout):
    circuit = result.to_circuit(backend=LINE, layout=layout, **options)
    used = list(layout)[: circuit.num_qubits]
    assert circuit.metadata["layout"] == used
    assert qubits_in(result.verification_pubs(backend=LINE, circuit=circuit)) == set(used)
    run = result.verify(1000, backend=LINE, circuit=circuit, layout=layout, seed=1)
    assert (list(run.layout), run.consistent) == (used, True)


@pytest.mark.slow
def test_the_other_calls_take_a_layout():
    options = {"backend": LINE, "layout": [10, 9, 8]}
    assert TRINE.povm.to_circuit(**options).metadata["layout"] == [10, 9]
    assert PAULIS.to_circuit(XGate(), **options).metadata["layout"] == [10, 9]
    assert TRINE.tune(300, seed=1, **options).metadata["layout"] in ([10], [10, 9])
    for result in (TRINE, PAULIS):
        assert qubits_in(result.verification_pubs(**options)) == {9, 10}
        assert result.verify(10, **options).layout == (10, 9)
    assert TRINE.verify(1000, layout=[4, 2], seed=1).layout == (4, 2)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ([3], "needs 2"),
        ([], "needs"),
        ([3, 4, 3], "twice"),
        ([3, 4, 12], "no working qubit"),
        ([3, -1], "at least 0"),
        ([3, 5], "do not connect"),
        ({0: 3, 1: 4}, "is a dict"),
        (3, "is a int"),
    ],
)
def test_a_bad_layout_is_refused(layout, message):
    for call in (TRINE.to_circuit, TRINE.verify, TRINE.tune, PAULIS.verification_pubs):
        with pytest.raises(InvalidInputError, match=message):
            call(backend=LINE, layout=layout)


def test_a_layout_needs_a_device():
    with pytest.raises(InvalidInputError, match="Pass backend="):
        TRINE.to_circuit(layout=[0, 1])
    with pytest.raises(InvalidInputError, match="no qubits to choose"):
        TRINE.verify(sampler=StatevectorSampler(), layout=[0, 1])
