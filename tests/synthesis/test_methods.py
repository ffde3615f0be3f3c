import io
import json
import math
from functools import reduce
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap
from scipy.linalg import expm
from scipy.stats import ortho_group, unitary_group

from qiskit_optdetect import POVM, InvalidInputError, OptDetectError, library
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from tests.reference import (
    ancilla_count,
    assert_measures,
    circuit_confusion,
    circuit_operators,
    cx_count,
    povm_from_rows,
    random_povm,
    random_problem,
    solve,
)

# System qubits, outcomes, the best of Qiskit's Isometry, UnitaryGate and qclib, and the bound.
GENERIC = [
    (1, 4, 3, 2),
    (1, 8, 10, 4),
    (2, 4, 3, 2),
    (2, 8, 15, 9),
    (3, 8, 19, 13),
    (2, 16, 57, 23),
    (3, 16, 73, 43),
    (4, 16, 95, 58),
    (3, 32, 261, 102),
    (4, 32, 329, 182),
    (5, 32, 423, 246),
    (4, 64, 1107, 430),
]


def scrambled(rows, seed):
    """The same basis in another order, and in other local bases."""
    rng = np.random.default_rng(seed)
    turns = [unitary_group.rvs(2, random_state=rng) for _ in range(int(np.log2(rows.shape[1])))]
    return povm_from_rows(rng.permutation(rows) @ reduce(np.kron, turns))


def ghz_basis(qubits):
    half = np.eye(2**qubits)[: 2 ** (qubits - 1)]
    return np.vstack([half + half[:, ::-1], half - half[:, ::-1]]) / np.sqrt(2)


@pytest.mark.slow
@pytest.mark.parametrize(("qubits", "outcomes", "peer", "bound"), GENERIC)
def test_analytic_beats_the_peers(qubits, outcomes, peer, bound):
    povm = random_povm(2**qubits, outcomes)
    circuit = povm.to_circuit("analytic")
    assert bound <= cx_count(circuit) < peer
    assert 2**circuit.num_qubits == outcomes
    assert_measures(circuit, povm)


@pytest.mark.slow
@pytest.mark.parametrize(("qubits", "outcomes", "peer", "bound"), GENERIC[:9])
def test_fitted_is_near_the_bound(qubits, outcomes, peer, bound):
    povm = random_povm(2**qubits, outcomes)
    circuit = povm.to_circuit("auto" if outcomes <= 16 else "fitted")
    assert cx_count(circuit) <= math.ceil(1.1 * bound)
    assert_measures(circuit, povm)


@pytest.mark.slow
def test_few_states_on_many_qubits():
    result = solve(library.random_ensemble(4, 256, seed=1))
    circuit = result.to_circuit("analytic")
    assert (circuit.num_qubits, cx_count(circuit) <= 1021) == (8, True)
    assert result.verify(200, circuit=circuit, seed=1).consistent


@pytest.mark.slow
@given(st.integers(2, 16), st.integers(1, 9), st.integers(1, 3), st.integers(0, 99))
def test_analytic_on_any_span(dim, count, rank, seed):
    result = solve(*random_problem(dim, count, min(rank, dim), seed))
    with mock.patch.object(methods, "deviation", wraps=methods.deviation) as check:
        confusion = circuit_confusion(result.to_circuit("analytic"), result.ensemble)
    assert check.call_count == 1  # A fallback would hide a fault.
    np.testing.assert_allclose(confusion, result.confusion_matrix, atol=1e-8)


@pytest.mark.slow
def test_higher_ranks_and_small_spans_cost_less():
    halves = random_povm(8, [4, 4])
    assert cx_count(halves.to_circuit("fitted")) <= 8
    assert cx_count(halves.to_circuit("analytic")) <= 10
    assert cx_count(solve(*random_problem(8, 2)).to_circuit("fitted")) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("rows", "most"),
    [
        (np.eye(2), 0),
        (np.eye(8), 0),
        (np.eye(64), 0),
        (ghz_basis(2), 1),
        (ghz_basis(3), 2),
        (ghz_basis(4), 3),
        (solve(library.tetrahedron()).povm.dilate().isometry, 1),
        (solve(library.trine()).povm.dilate().isometry, 1),
    ],
    ids=["qubit", "product 3", "product 6", "Bell", "GHZ 3", "GHZ 4", "SIC", "trine"],
)
def test_structure_comes_out_short(rows, most, seed):
    povm = scrambled(rows, seed)
    circuit = povm.to_circuit()
    assert cx_count(circuit) <= most
    assert_measures(circuit, povm)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1e-5, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12, 0])
@pytest.mark.parametrize(("rows", "dim", "peer"), [(4, 4, 2), (8, 8, 18), (16, 8, 68), (16, 4, 40)])
def test_near_permutations(distance, rows, dim, peer):
    rng = np.random.default_rng(rows + dim)
    for trial in range(4):
        noise = rng.normal(size=(rows, 2 * rows)).view(complex)
        unitary = rng.permutation(np.eye(rows)) @ expm(distance * (noise - noise.conj().T))
        povm = povm_from_rows(unitary[:, :dim])
        for method in ["analytic"] + ["auto"] * (trial == 0 and rows < 16):
            circuit = povm.to_circuit(method)
            assert cx_count(circuit) <= peer
            assert_measures(circuit, povm)


AWKWARD = {
    "identity": POVM([np.eye(4)]),
    "coin": POVM([0.3 * np.eye(2), 0.7 * np.eye(2)]),
    "repeated": povm_from_rows(np.vstack([np.eye(4), np.eye(4)]) / np.sqrt(2)),
    "real": povm_from_rows(ortho_group.rvs(7, random_state=1)[:, :4]),
    "zero elements": random_povm(4, [0, 3, 0, 1, 2, 0]),
    "faint": POVM([np.diag([1 - 1e-11, 0.5]), np.diag([1e-11, 0.5])]),
    "5 outcomes": random_povm(2, 5),
    "dimension 3": random_povm(3, [1, 2, 1, 1]),
    "dimension 5": random_povm(5, 6),
    "dimension 6": random_povm(6, [3, 3, 3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "fitted"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_povms(name, method):
    povm = AWKWARD[name]
    circuit = povm.to_circuit(method)
    assert ancilla_count(circuit) == povm.dilate().num_ancillas
    assert_measures(circuit, povm)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "analytic", "fitted", "dynamic"])
def test_circuits_are_deterministic_and_portable(method):
    circuit = random_povm(2, 7).to_circuit(method)
    assert circuit == random_povm(2, 7).to_circuit(method)
    assert len(circuit.cregs) == 1
    assert json.loads(json.dumps(circuit.metadata)) == circuit.metadata
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer)
    (loaded,) = qpy.load(io.BytesIO(buffer.getvalue()))
    assert (loaded, loaded.metadata) == (circuit, circuit.metadata)
    assert qasm3.loads(qasm3.dumps(circuit)).count_ops() == circuit.count_ops()


@pytest.mark.slow
def test_circuits_survive_transpile_and_qasm():
    povm = random_povm(4, 6)
    circuit = povm.to_circuit()
    basis = ["rz", "sx", "cz"]
    assert_measures(transpile(circuit, basis_gates=basis, optimization_level=1), povm)
    exported = qasm3.loads(qasm3.dumps(circuit))
    exported.metadata = circuit.metadata
    assert_measures(exported, povm)


@pytest.mark.parametrize(("method", "most"), [("fitted", 15), ("analytic", 60)])
def test_a_coupling_map_is_kept(method, most):
    povm = random_povm(8, 8)
    circuit = povm.to_circuit(method, coupling_map=CouplingMap([(0, 2), (2, 1), (1, 3)]))
    pairs = [{circuit.find_bit(q).index for q in item.qubits} for item in circuit.data]
    assert {0, 1} not in pairs
    assert cx_count(circuit) <= most
    assert_measures(circuit, povm)


@pytest.mark.slow
def test_auto_fits_five_qubits_on_a_line():
    povm = random_povm(8, 32)
    circuit = povm.to_circuit(coupling_map=CouplingMap.from_line(5))
    assert cx_count(circuit) <= 113
    assert_measures(circuit, povm)


def spoil_analytic(monkeypatch, times):
    honest, calls = methods.analytic, []

    def faulty(*arguments):
        gates, table = honest(*arguments)
        calls.append(None)
        if len(calls) <= times:
            gates.unitary(0, expm(1e-7j * np.array([[0, 1], [1, 0]])))
        return gates, table

    monkeypatch.setattr(methods, "analytic", faulty)


@pytest.mark.parametrize(("times", "fallback"), [(1, "analytic"), (9, "fitted")])
def test_a_wrong_circuit_is_caught_and_replaced(monkeypatch, times, fallback):
    spoil_analytic(monkeypatch, times)
    povm = random_povm(4, 4)
    circuit = povm.to_circuit("analytic")
    assert circuit.metadata["method"] == fallback
    assert np.abs(circuit_operators(circuit, 4) - povm.operators).max() < 1e-10


@pytest.mark.slow
def test_no_circuit_is_better_than_a_wrong_one(monkeypatch):
    spoil_analytic(monkeypatch, 9)
    with pytest.raises(OptDetectError, match="matched the POVM"):
        random_povm(64, 64).to_circuit("analytic")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method is 'best'"),
        ({"method": "noise_aware"}, "method is"),
        ({"max_two_qubit_gates": -1}, "at least 0"),
        ({"max_two_qubit_gates": 2}, "more than 2"),
        ({"coupling_map": [(0, 1)]}, "does not connect"),
        ({"coupling_map": [0, 1]}, "pairs"),
        ({"backend": QuantumCircuit(1)}, "BackendV2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidInputError, match=message):
        random_povm(2, 8).to_circuit(**options)


def test_a_huge_fit_is_refused():
    with pytest.raises(InvalidInputError, match="about 1,005 gates"):
        random_povm(64, 64).to_circuit("fitted")


@pytest.mark.slow
def test_four_states_on_six_qubits_get_a_fitted_circuit_by_default():
    result = solve(library.random_ensemble(4, 64, seed=1))
    circuit = result.to_circuit()
    assert cx_count(circuit) < 105  # The analytic circuit has 224.
    assert result.evaluate(circuit).is_optimal


def test_a_batch_of_circuits_is_each_circuit_alone():
    rng = np.random.default_rng(0)
    circuits = [Ansatz.random(3, edges, rng) for edges in [((0, 1), (1, 2)), ((0, 2), (0, 1))]]
    batch, kets = Ansatz.batch(circuits), unitary_group.rvs(8, random_state=1)[:2]
    for ansatz, unitary, generated in zip(circuits, batch.unitary, batch.generated(kets)):
        circuit = QuantumCircuit(3)
        ansatz.gates().append_to(circuit)
        assert Operator(circuit).equiv(unitary)
        for step, rows in zip(1e-6 * np.eye(len(generated)), generated):
            change = (ansatz.moved(step).unitary - unitary) @ kets.T / 1e-6
            np.testing.assert_allclose(change, 1j * unitary @ rows.T, atol=1e-5)


def test_the_ghz_basis_of_six_qubits_needs_five_gates():
    ladder = QuantumCircuit(6)
    ladder.h(0)
    ladder.cx(range(5), range(1, 6))
    assert cx_count(POVM.from_vectors(list(Operator(ladder).data.T)).to_circuit()) == 5
