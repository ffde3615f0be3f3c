"""States in a chain: against the dense path where that reaches, and closed forms beyond."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BitArray
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    decode_counts,
    library,
    square_root_measurement,
    strategies,
)
from qiskit_optdetect.core.window import TooWideError
from qiskit_optdetect.inputs.states import mps_states
from tests.reference import assert_drawn_from, cx_count, solve
from tests.test_combinations import ensemble_after
from tests.wide_states import ghz, products


def line(qubits):
    return CouplingMap.from_line(qubits)


def exact_confusion(circuit, states):
    """By Qiskit's `Statevector`, for a static circuit."""
    read = {
        circuit.find_bit(i.clbits[0]).index: circuit.find_bit(i.qubits[0]).index
        for i in circuit.data
        if i.name == "measure"
    }
    gates, rows = circuit.remove_final_measurements(inplace=False), []
    outcomes = np.array([decode_counts(circuit, {value: 1}) for value in range(2 ** len(read))])
    for state in states:
        after = Statevector(state).evolve(gates)
        rows.append(after.probabilities([read[bit] for bit in sorted(read)]) @ outcomes)
    return np.array(rows)


def product_gram(circuits):
    kets = np.array([[item.operation.to_matrix()[:, 0] for item in c.data] for c in circuits])
    return np.einsum("iqa,jqa->ijq", kets.conj(), kets).prod(axis=2)


def long_range(qubits, seed, places=(0, 1, -2, -1)):
    """Entangled across the whole chain; the other qubits are spectators."""
    circuit = QuantumCircuit(qubits)
    circuit.compose(
        random_circuit(4, 2, max_operands=2, seed=seed), [p % qubits for p in places], inplace=True
    )
    circuit.rx(0.3, 0)
    circuit.crx(0.9 + seed, 0, qubits - 1)
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy",
    [
        strategies.MinimumError(),
        strategies.BayesCost([[0, 1], [2, 0], [1, 0.2]]),
        strategies.Unambiguous(),
        strategies.FixedInconclusive(0.2),
        strategies.ErrorMargin(0.01),
        strategies.MaximumConfidence(),
        strategies.Minimax(),
        strategies.Exclusion(),
        strategies.Custom(np.eye(3), at_most=[(np.eye(3, k=1), 0.01)]),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_the_chain_agrees_with_the_dense_path(strategy, monkeypatch):
    circuits, priors = products(8, 3), [0.5, 0.3, 0.2]
    circuits[1].cry(0.7, 6, 1)
    dense = solve([Statevector(c) for c in circuits], priors, strategy=strategy)
    monkeypatch.setattr(mps_states, "DENSE_QUBITS", 2)
    chain = solve(circuits, priors, strategy=strategy)
    assert "on 8 qubits" in str(chain)
    assert chain.objective_value == pytest.approx(dense.objective_value, abs=2e-9)
    for result in (dense, chain):
        circuit = result.to_circuit("analytic")
        assert circuit.metadata["method"] == "chain"
        np.testing.assert_allclose(
            exact_confusion(circuit, circuits), result.confusion_matrix, atol=1e-8
        )


def test_dense_properties_of_a_chain_that_is_small_enough(monkeypatch):
    circuits = products(4, 3)
    dense = solve(circuits)
    monkeypatch.setattr(mps_states, "DENSE_QUBITS", 2)
    chain, other = solve(circuits), products(4, 1, seed=5)[0]
    assert all(a.equiv(b) for a, b in zip(chain.ensemble.states, dense.ensemble.states))
    np.testing.assert_allclose(chain.povm.operators, dense.povm.operators, atol=1e-7)
    np.testing.assert_allclose(chain.certificate.dual, dense.certificate.dual, atol=1e-7)
    for state in (other, Statevector(other), "0r+1"):
        np.testing.assert_allclose(
            chain.povm.probabilities(state), dense.povm.probabilities(state), atol=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5, 9, 40])
@pytest.mark.parametrize(
    ("make", "priors", "options", "most"),
    [
        (lambda n: ["0" * n, "1" * n], None, {}, lambda n: 0),
        (lambda n: ["+" * (n - 1) + "r", "0" * (n - 1) + "l"], None, {}, lambda n: 0),
        (lambda n: [ghz(n, 0), ghz(n, np.pi)], [0.2, 0.8], {}, lambda n: 0),
        (lambda n: products(n, 2), [0.1, 0.9], {}, lambda n: n - 1),
        (lambda n: products(n, 2), [0.7, 0.3], {"method": "dynamic"}, lambda n: 0),
        (lambda n: [ghz(n, phase) for phase in (0, 2, 4.1)], None, {}, lambda n: 2 * n),
        (lambda n: products(n, 4), None, {"method": "analytic"}, lambda n: 10 * n),
        (lambda n: products(n, 4), None, {"coupling_map": line}, lambda n: 15 * n),
        (lambda n: library.trine().copies(n), None, {}, lambda n: 10 * n),
    ],
)
def test_gate_counts_are_linear(n, make, priors, options, most):
    options = {key: value(n) if callable(value) else value for key, value in options.items()}
    result = solve(make(n), priors)
    circuit = result.to_circuit(**options)
    assert cx_count(circuit) <= most(n)
    if "coupling_map" in options:
        pairs = [
            [circuit.find_bit(q).index for q in i.qubits] for i in circuit.data if i.name == "cx"
        ]
        assert {abs(a - b) for a, b in pairs} <= {1}
    if n <= 9 and "if_else" not in circuit.count_ops():
        np.testing.assert_allclose(
            exact_confusion(circuit, result.ensemble.states), result.confusion_matrix, atol=1e-8
        )
    else:
        for counts, row in zip(
            result.verify(1000, circuit=circuit, seed=1).counts, result.confusion_matrix
        ):
            assert_drawn_from(counts, row)


def test_a_hundred_qubits_against_overlaps_computed_here():
    circuits, priors = products(100, 4), [0.4, 0.3, 0.2, 0.1]
    gram = product_gram(circuits)
    tracemalloc.start()
    result = solve(circuits, priors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert result.success_probability == pytest.approx(
        solve(Ensemble.from_gram(gram, priors)).success_probability, abs=1e-9
    )
    np.testing.assert_allclose(
        result.povm.probabilities(circuits[2]), result.confusion_matrix[2], atol=1e-10
    )
    helstrom = (1 + np.sqrt(1 - 4 * 0.3 * 0.7 * abs(gram[0, 1]) ** 2)) / 2
    assert solve(circuits[:2], [0.3, 0.7]).success_probability == pytest.approx(helstrom, abs=1e-12)
    assert square_root_measurement(circuits).probabilities(circuits[0]).sum() == pytest.approx(1)


def test_long_range_gates():
    result = solve([long_range(40, seed) for seed in range(2)])
    small = solve([long_range(4, seed) for seed in range(2)])
    assert result.success_probability == pytest.approx(small.success_probability, abs=1e-10)
    assert result.verify(1000, circuit=result.to_circuit("analytic"), seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize("n", [9, 30])
def test_the_change_point(n):
    ensemble, overlap = library.change_point(n, "r", [0.6, 0.8]), (0.6 - 0.8j) / np.sqrt(2)
    gram = abs(overlap) ** np.abs(np.subtract.outer(range(n), range(n)))
    result = solve(ensemble)
    assert result.success_probability == pytest.approx(
        solve(Ensemble.from_gram(gram)).success_probability, abs=1e-9
    )
    if n == 9:
        assert result.verify(500, seed=1).consistent


def test_a_routed_wide_circuit_means_its_original_qubits():
    backend = GenericBackendV2(50, coupling_map=CouplingMap.from_line(50), seed=1)
    circuit = long_range(40, 1, places=(0, 1, 3, 5))
    routed = transpile(
        circuit,
        backend,
        initial_layout=[*range(20), *range(23, 43)],
        optimization_level=1,
        seed_transpiler=1,
    )
    assert solve([circuit, routed]).success_probability == pytest.approx(0.5, abs=1e-10)


@pytest.mark.slow
def test_too_much_entanglement_is_refused_or_written_out():
    with pytest.raises(
        InvalidInputError, match=r"states\[0\].*bond dimension reaches \d+ \(the limit is 64"
    ):
        Ensemble([random_circuit(60, 30, max_operands=2, seed=1), "0" * 60])
    deep = random_circuit(15, 30, max_operands=2, seed=1)
    assert Ensemble([deep]).states[0].equiv(Statevector(deep))


def test_dense_properties_are_refused_with_the_alternative():
    result = solve(["0" * 50, "+" * 50])
    assert (result.ensemble.dim, result.povm.dim, sum(result.povm.ranks)) == (2**50,) * 3
    for attempt in (
        lambda: result.ensemble.states,
        lambda: result.povm.operators,
        result.povm.dilate,
        result.povm.to_circuit,
    ):
        with pytest.raises(InvalidInputError, match="to_circuit"):
            attempt()
    with pytest.raises(InvalidInputError, match="check"):
        _ = result.certificate.dual
    with pytest.raises(InvalidInputError, match=r"states\[1\] has 49 qubits"):
        Ensemble(["0" * 50, "0" * 49])


def test_a_parity_is_decoded_by_a_rule():
    result = solve([ghz(70, 0), ghz(70, np.pi)])
    circuit = result.to_circuit()
    assert (circuit.metadata["optdetect_format"], len(json.dumps(circuit.metadata)) < 2000) == (
        2,
        True,
    )
    counts = (
        AerSimulator(method="matrix_product_state")
        .run(circuit.compose(ghz(70, np.pi), front=True), shots=50)
        .result()
        .get_counts()
    )
    assert (
        decode_counts(circuit, counts).tolist()
        == decode_counts(circuit, BitArray.from_counts(counts, 70)).tolist()
        == [0, 50]
    )
    sampler = SamplerV2(options={"backend_options": {"method": "matrix_product_state"}})
    assert result.analyze(sampler.run(result.verification_pubs(30)).result()).success_rate == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: products(30, 3), lambda: library.tetrahedron().copies(12)]
)
def test_saving_and_pickling(make, tmp_path):
    result = solve(make())
    result.save(tmp_path / "saved")
    assert (tmp_path / "saved").stat().st_size < 1e5
    for copy in (DiscriminationResult.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        assert str(copy) == str(result)
        pubs = [
            r.verification_pubs(200, circuit=result.to_circuit("analytic")) for r in (result, copy)
        ]
        assert pubs[0] == pubs[1]


def test_copies_keep_their_stand_ins_and_take_real_states():
    result = solve(Ensemble(["r", [0.72, 0.69j]], normalize=True).copies(30))
    assert result.povm.operators.shape == (2, 2, 2)
    for state in (result.ensemble.states[0], "r" * 30):
        np.testing.assert_allclose(
            result.povm.probabilities(state), result.confusion_matrix[0], atol=1e-10
        )


def test_the_users_own_circuit_prepares_the_state():
    own = QuantumCircuit(2)
    own.h(0)
    own.cz(0, 1)  # It does nothing, so no synthesis would have it.
    pubs = solve([own, "00"]).verification_pubs(10)
    assert ["cz" in circuit.count_ops() for circuit, _, _ in pubs] == [True, False]


@pytest.mark.slow
def test_a_routed_preparation_leaves_its_qubits_in_place():
    result = solve([long_range(5, seed) for seed in range(3)])
    run = result.verify(2000, backend=AerSimulator(coupling_map=line(5)), seed=1)
    assert (run.consistent, result.verify(2000, backend=FakeManilaV2(), seed=1).consistent) == (
        True,
        True,
    )


def test_a_damaged_wide_circuit_is_caught():
    result = solve([ghz(30, 0), ghz(30, np.pi)])
    damaged = result.to_circuit().copy_empty_like()
    damaged.rz(0.5, 17)
    assert not result.verify(500, circuit=damaged.compose(result.to_circuit()), seed=1).consistent


@pytest.mark.slow
def test_the_chain_lies_on_a_path_of_the_device():
    backend, result = FakeFez(), solve(products(100, 2))
    with pytest.warns(OptDetectWarning, match="over half of its advantage"):
        circuit = result.to_circuit(backend=backend)
    for pub, _, _ in result.verification_pubs(backend=backend, circuit=circuit):
        assert pub.count_ops()["cz"] == cx_count(circuit) == 99


@pytest.mark.slow
def test_noise_without_a_prediction_is_not_called_a_mismatch():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    # These gates run against those of the measurement, so that all qubits are in play at once.
    states = [ghz(16, phase).reverse_bits() for phase in (0, 2, 4)]
    run = solve(states).verify(300, backend=AerSimulator(noise_model=model), seed=1)
    assert (run.noisy, run.success_rate < run.ideal - 0.02) == (None, True)
    assert "no exact noisy prediction" in str(run)
    assert "NOT" not in str(run)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_optdetect.OptDetectWarning")
def test_a_qubit_that_says_nothing_does_not_spoil_an_unambiguous_answer():
    """One outcome has rank 2, so the last measurement leaves a qubit unread that is not in 0."""
    states, _ = ensemble_after("wide circuits", ["merged"], np.random.default_rng(541070642))
    result = solve(states, strategy="unambiguous")
    circuit = result.to_circuit("analytic")
    achieved = result.evaluate(circuit).confusion_matrix
    np.testing.assert_allclose(achieved, result.confusion_matrix, atol=1e-8)
    assert result.verify(1000, circuit=circuit, seed=1).consistent


def test_a_tidying_step_that_is_too_wide_to_check_keeps_the_circuit(monkeypatch):
    def too_wide(*_, **__):
        raise TooWideError

    monkeypatch.setattr("qiskit_optdetect.synthesis.chain.circuits.tidied", too_wide)
    result = solve(library.random_ensemble(3, 2, seed=1).copies(11))
    assert result.evaluate(result.to_circuit("analytic")).is_optimal
