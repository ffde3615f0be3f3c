"""Budgets, "noise_aware" and `tune` keep a strategy's constraints, and find the best circuit."""

import io
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.primitives import BitArray
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import linprog, minimize
from scipy.stats import binom

from qiskit_optdetect import POVM, Ensemble, InvalidInputError, OptDetectWarning, decode_counts
from qiskit_optdetect.strategies import (
    Custom,
    ErrorMargin,
    Exclusion,
    FixedInconclusive,
    MaximumConfidence,
    Minimax,
    NeymanPearson,
    Unambiguous,
)
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from tests.reference import solve

MISREAD = np.array([[0.99, 0.01], [0.03, 0.97]])
PAIR = [Statevector([0.8, 0.6j]), Statevector([0.6, 0.48 + 0.64j])]
PRIORS = np.array([0.35, 0.65])
ERRORS = PRIORS[:, None] * [[0, 1, 0], [1, 0, 0]]
RIGHT, SILENT = PRIORS[:, None] * np.eye(2, 3), np.outer(PRIORS, [0, 0, 1])
# Each with its objectives, its ceilings and its equalities, written out independently.
CASES = {
    "margin": (ErrorMargin(0.02), [RIGHT], [(ERRORS, 0.02)], []),
    "tiny margin": (ErrorMargin(0.001), [RIGHT], [(ERRORS, 0.001)], []),
    "rate": (FixedInconclusive(0.4), [RIGHT], [], [(SILENT, 0.4)]),
    "alarms": (NeymanPearson(0.05), [np.diag([0, 1])], [(np.eye(2, k=1), 0.05)], []),
    "minimax": (Minimax(), [np.diag([1, 0]), np.diag([0, 1])], [], []),
    "custom": (
        Custom(RIGHT, at_most=[(10 * ERRORS + 1, 2.5)], equal=[(SILENT, 0.8)], inconclusive=True),
        [RIGHT],
        [(ERRORS, 0.05)],
        [(SILENT, 0.8)],
    ),
}


def noisy_backend(gate_error=0.015):
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(gate_error, 2), "cx")
    model.add_all_qubit_readout_error(ReadoutError(MISREAD))
    return AerSimulator(noise_model=model)


def confusion(circuit, states, misread=None):
    """P(j|i) by Qiskit's own simulation, for gates without noise."""
    gates = circuit.remove_final_measurements(inplace=False)
    read = {item.clbits[0]: item.qubits[0] for item in circuit.data if item.name == "measure"}
    qubits = [circuit.find_bit(read[bit]).index for bit in circuit.clbits]
    rows = []
    for state in states:
        start = Statevector(np.pad(state.data, (0, 2**circuit.num_qubits - state.dim)))
        chances = start.evolve(gates).probabilities(qubits).reshape([2] * len(qubits))
        for axis in range(len(qubits) if misread is not None else 0):
            chances = np.moveaxis(np.tensordot(misread.T, chances, (1, axis)), 0, axis)
        rows.append(decode_counts(circuit, dict(enumerate(chances.ravel()))))
    return np.array(rows)


def predicted(result, circuit, backend):
    return result.verify(10, backend=backend, circuit=circuit)._tally.prediction.noisy


def assert_met(matrix, ceilings, equalities):
    assert all(np.vdot(weights, matrix) <= bound + 1e-12 for weights, bound in ceilings)
    assert all(abs(np.vdot(weights, matrix) - bound) < 1e-8 for weights, bound in equalities)


def best_of_patterns(chances, objectives, ceilings, equalities):
    """The best reading of patterns with those chances, as states by patterns."""
    outcomes = objectives[0].shape[1]

    def row(weights, last=0):
        return np.append((chances.T @ weights).ravel(), last)

    sums = np.pad(np.eye(chances.shape[1]).repeat(outcomes, axis=1), [(0, 0), (0, 1)])
    found = linprog(
        -row(0 * objectives[0], 1),
        [row(-each, 1) for each in objectives] + [row(each) for each, _ in ceilings],
        [0] * len(objectives) + [bound for _, bound in ceilings],
        [*sums, *(row(each) for each, _ in equalities)],
        [1] * len(sums) + [bound for _, bound in equalities],
    )
    return -found.fun if found.success else 0


def best_of_all_axes(misread, *problem):
    def value(angles):
        ket = [np.cos(angles[0] / 2), np.sin(angles[0] / 2) * np.exp(1j * angles[1])]
        zeros = np.array([abs(np.vdot(ket, state.data)) ** 2 for state in PAIR])
        return -best_of_patterns(np.stack([zeros, 1 - zeros], axis=1) @ misread, *problem)

    grid = [(a, b) for a in np.linspace(0.1, 3, 8) for b in np.linspace(0, 5.8, 12)]
    starts = sorted(grid, key=value)[:2]
    options = {"xatol": 1e-3, "fatol": 1e-6}
    return -min(minimize(value, s, method="Nelder-Mead", options=options).fun for s in starts)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_noisy", [False, True])
def test_one_qubit_is_read_along_the_best_of_all_axes(name, is_noisy):
    strategy, objectives, *constraints = CASES[name]
    result, misread = solve(PAIR, PRIORS, strategy=strategy), MISREAD if is_noisy else np.eye(2)
    if is_noisy:
        circuit = result.to_circuit("noise_aware", backend=noisy_backend(), max_two_qubit_gates=0)
    else:
        circuit = result.to_circuit(max_two_qubit_gates=0)
    matrix = confusion(circuit, PAIR, misread)
    assert_met(matrix, *constraints)
    value = min(np.vdot(each, matrix) for each in objectives)
    assert value >= best_of_all_axes(misread, objectives, *constraints) - 1e-4


def test_zero_against_plus_keeps_its_margin_under_noise():
    result, backend = solve(["0", "+"], strategy=ErrorMargin(0.01)), noisy_backend()
    circuit = result.to_circuit("noise_aware", backend=backend)
    matrix = predicted(result, circuit, backend)
    assert (matrix[0, 1] + matrix[1, 0]) / 2 <= 0.01
    assert circuit.metadata["noisy_success_probability"] == pytest.approx(matrix.trace() / 2)
    assert matrix.trace() / 2 > 0.29
    run = result.verify(100_000, backend=backend, circuit=circuit, seed=1)
    assert run.p_value > 1e-6
    assert run.error_rate < 0.0112


@pytest.mark.parametrize("strategy", [ErrorMargin(0.02), FixedInconclusive(0.3), Minimax()])
def test_entangled_states_within_a_budget_and_on_a_device(strategy):
    states = [random_statevector(4, seed=seed) for seed in (1, 2, 3)]
    result, backend = solve(states, [0.5, 0.3, 0.2], strategy=strategy), FakeManilaV2()
    circuits = [result.to_circuit(max_two_qubit_gates=k, named_gates=bool(k)) for k in (0, 1)]
    scores = [result.evaluate(circuit) for circuit in circuits]
    assert all(score.feasible for score in scores)
    assert 0 < scores[0].objective_value <= scores[1].objective_value + 1e-9
    np.testing.assert_allclose(
        scores[1].confusion_matrix, confusion(circuits[1], states), atol=1e-9
    )

    circuit = result.to_circuit("noise_aware", backend=backend)
    matrix = predicted(result, circuit, backend)
    priors = np.array([0.5, 0.3, 0.2])
    if isinstance(strategy, ErrorMargin):
        assert priors @ (matrix[:, :3].sum(axis=1) - matrix.diagonal()) <= 0.02
    if isinstance(strategy, FixedInconclusive):
        assert priors @ matrix[:, 3] == pytest.approx(0.3, abs=1e-8)
    assert result.verify(20_000, backend=backend, circuit=circuit, seed=2).p_value > 1e-6


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_hundred_copies_are_read_one_by_one(is_noisy):
    states = [np.diag([0.9, 0.1]), np.diag([0.8, 0.2])]
    result = solve(Ensemble(states).copies(100), strategy=NeymanPearson(0.01))
    ones = np.array([0.1, 0.2])
    if is_noisy:
        circuit = result.to_circuit("noise_aware", backend=noisy_backend())
        matrix, ones = predicted(result, circuit, noisy_backend()), 0.01 + 0.96 * ones
    else:
        circuit = result.to_circuit(max_two_qubit_gates=0)
        matrix = result.evaluate(circuit).confusion_matrix
    chances = binom.pmf(np.arange(101), 100, ones[:, None])
    assert matrix[0, 1] <= 0.01
    assert (
        matrix[1, 1]
        > best_of_patterns(chances, *CASES["alarms"][1:2], [(np.eye(2, k=1), 0.01)], []) - 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [ErrorMargin(0.02), FixedInconclusive(0.5)])
def test_unlike_qubits_whose_figures_are_drawn(strategy):
    circuits = [QuantumCircuit(24), QuantumCircuit(24)]
    for qubit in range(24):
        circuits[1].ry(0.1 + 0.01 * qubit, qubit)
    result = solve(circuits, strategy=strategy)
    circuit = result.to_circuit(max_two_qubit_gates=0)
    assert circuit.metadata["accuracy"] == 1e-3
    assert result.evaluate(circuit).feasible
    assert result.verify(20_000, circuit=circuit, seed=1).p_value > 1e-6


def test_the_refusal_gives_the_nearest_figure():
    demand = Custom(np.eye(2), at_most=[(10 - 10 * np.eye(2), 0.1)])
    result = solve(["0", "1"], strategy=demand)
    with pytest.raises(InvalidInputError, match=r"at most 0\.1\. The nearest has 0\.4\."):
        result.to_circuit("noise_aware", backend=noisy_backend())
    with pytest.raises(InvalidInputError, match="95% confidence") as caught:
        result.tune(300, backend=noisy_backend(), seed=1)
    assert "resume" not in str(caught.value)
    bell = [Statevector([1, 0, 0, 1]) / 2**0.5, Statevector([1, 0, 0, -1]) / 2**0.5]
    bell += [Statevector([0, 1, 1, 0]) / 2**0.5]
    result = solve(bell, strategy=Custom(np.eye(3), at_most=[(1 - np.eye(3), 0.5)]))
    with pytest.raises(InvalidInputError, match=r"at most 0 two.* nearest has 1\. Allow more"):
        result.to_circuit(max_two_qubit_gates=0)


@pytest.mark.parametrize(
    "strategy", [Unambiguous(), Exclusion(unambiguous=True), ErrorMargin(0), NeymanPearson(0)]
)
def test_no_noisy_device_is_certain(strategy):
    result, backend = solve(["0", "+"], strategy=strategy), noisy_backend()
    with pytest.warns(OptDetectWarning, match="break the strategy's promise.*ErrorMargin"):
        exact = result.to_circuit(backend=backend)
    (promise,) = result._solved.scoring.promises(result.ensemble.priors)
    errors = np.vdot(promise.weights, predicted(result, exact, backend))
    for call in (result.tune, lambda backend: result.to_circuit("noise_aware", backend=backend)):
        with pytest.raises(InvalidInputError, match=f"predicted to be {errors:.3g}.*ErrorMargin"):
            call(backend=backend)


def test_the_highest_confidence_has_only_its_exact_circuit():
    result = solve(["0", "+"], strategy=MaximumConfidence())
    with pytest.raises(InvalidInputError, match="for the exact circuit"):
        result.to_circuit("noise_aware", backend=noisy_backend())


def test_the_exact_circuit_warns_and_a_run_shows_the_constraint():
    result, backend = solve(["0", "+"], strategy=ErrorMargin(0.01)), FakeManilaV2()
    with pytest.warns(OptDetectWarning, match=r"is 0\.0[23].*at most 0\.01.*noise_aware"):
        result.to_circuit(backend=backend)
    last_line = str(result.verify(backend=backend, seed=1)).splitlines()[-1]
    assert all(part in last_line for part in ("error probability", "at most 0.01", "BROKEN"))
    with warnings.catch_warnings(action="error"):
        solve(["0", "+"], strategy=ErrorMargin(0.3)).to_circuit(backend=backend)
    custom = solve(PAIR, PRIORS, strategy=CASES["custom"][0])
    assert "at most 2.5" in str(custom.verify(100, seed=1))


@pytest.mark.parametrize("name", ["margin", "alarms", "rate", "custom", "minimax"])
def test_tune_keeps_the_promise_on_the_device(name):
    strategy, objectives, ceilings, equalities = CASES[name]
    result, backend = solve(PAIR, PRIORS, strategy=strategy), noisy_backend()
    best = result.to_circuit("noise_aware", backend=backend)
    circuits = [result.tune(20_000, backend=backend, seed=seed) for seed in range(4)]
    for circuit in circuits:
        del circuit.metadata["measured_counts"]
    ideal, *matrices = (predicted(result, circuit, backend) for circuit in (best, *circuits))
    for weights, bound in ceilings:
        assert np.median([np.vdot(weights, each) for each in matrices]) < bound
    for weights, bound in equalities:
        assert all(abs(np.vdot(weights, each) - bound) < 0.025 for each in matrices)
    values = [min(np.vdot(gains, each) for gains in objectives) for each in (ideal, *matrices)]
    assert np.median(values[1:]) > 0.85 * values[0]


def test_tune_on_many_copies():
    copies = Ensemble([np.diag([0.9, 0.1]), np.diag([0.7, 0.3])]).copies(30)
    result, backend = solve(copies, strategy=NeymanPearson(0.05)), noisy_backend()
    circuit = result.tune(6000, backend=backend, seed=1)
    run = result.verify(40_000, backend=backend, circuit=circuit, seed=2)
    assert run.counts[0, 1] / 40_000 < 0.057
    assert run.objective_value > 0.75


@pytest.fixture(scope="module")
def rated():
    return solve(PAIR, PRIORS, strategy=FixedInconclusive(0.1))


@pytest.fixture(scope="module")
def mixed(rated):
    mixed = rated.to_circuit(max_two_qubit_gates=0)
    assert len(mixed.metadata["rules"]) == 2
    assert mixed.metadata["optdetect_format"] == 4
    return mixed


def test_a_seed_gives_the_same_counts_for_shots_in_any_form(mixed):
    shots = ["0", "1", "1", "0", "1"] * 2000
    counts = decode_counts(mixed, shots, seed=1)
    assert counts.sum() == 10_000
    for form in (shots[::-1], {"1": 6000, "0": 4000}, BitArray.from_samples(shots)):
        assert decode_counts(mixed, form, seed=1).tolist() == counts.tolist()
    means = decode_counts(mixed, {"1": 6000.0, "0": 4000.0})
    assert np.abs(counts - means).max() < 200


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1)])
def test_single_shots_get_fresh_draws(mixed, rng):
    total = sum(decode_counts(mixed, ["0", "1"], seed=rng) for _ in range(500))
    assert np.abs(total - decode_counts(mixed, {"0": 500.0, "1": 500.0})).max() < 60


def test_several_rules_survive_qpy_and_pubs(rated, mixed):
    qpy.dump(mixed, file := io.BytesIO())
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    assert rated.evaluate(loaded).feasible
    run = rated.analyze(SamplerV2().run(rated.verification_pubs(circuit=loaded)).result())
    assert run.inconclusive_rate == pytest.approx(0.1, abs=0.015)


def test_several_rules_make_a_povm_and_can_be_described(rated, mixed):
    score = rated.evaluate(POVM.from_circuit(mixed))
    np.testing.assert_allclose(score.confusion_matrix, confusion(mixed, PAIR), atol=1e-9)
    assert "draw" in str(rated.povm.describe(mixed))


def test_the_slopes_of_a_step_are_those_of_the_unitary():
    rng = np.random.default_rng(1)
    ansatz, step = Ansatz.random(2, ((0, 1),), rng), rng.normal(size=8)
    moved = ansatz.moved(step)
    for nudge, generator in zip(1e-6 * np.eye(8), moved.generated_after(step, np.eye(4))):
        change = (ansatz.moved(step + nudge).unitary - ansatz.moved(step - nudge).unitary) / 2e-6
        np.testing.assert_allclose(change, 1j * moved.unitary @ generator.T, atol=1e-7)
