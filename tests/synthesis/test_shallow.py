"""Short circuits for entangled states on 6 to 12 qubits, and the free choices of exact ones."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    random_density_matrix,
    random_statevector,
    random_unitary,
)

from qiskit_optdetect import (
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    decode_counts,
)
from qiskit_optdetect.core.composite import DirectSum
from qiskit_optdetect.strategies import (
    ErrorMargin,
    FixedInconclusive,
    Minimax,
    NeymanPearson,
    WorstCase,
)
from tests.devices.stand_ins import awkward_noise, told
from tests.wide_states import ghz, layered


def by_qiskit(circuit, states):
    """P(j|i) from Qiskit's own simulation, for a circuit that reads qubit q into bit q."""
    gates = circuit.remove_final_measurements(inplace=False)
    return np.array(
        [[*decode_counts(circuit, state.evolve(gates).probabilities_dict())] for state in states]
    )


def test_a_larger_budget_is_never_worse_and_follows_the_couplers():
    result = OptimalDiscrimination(layered(7, 3), [0.5, 0.2, 0.3]).solve()
    edges, values = [(0, 3), (1, 3), (2, 3), (3, 4), (4, 6), (5, 6)], []
    for budget in (5, 0, 1, 3):
        circuit = result.to_circuit(max_two_qubit_gates=budget, coupling_map=edges)
        used = [
            tuple(sorted(circuit.find_bit(q).index for q in each.qubits))
            for each in circuit.get_instructions("cx")
        ]
        assert len(used) <= budget
        assert set(used) <= set(edges)
        values.append(result.ensemble.priors @ by_qiskit(circuit, result.ensemble).diagonal())
        assert circuit.metadata["success_probability"] == pytest.approx(values[-1])
    assert values[1] < values[2] < values[3] < values[0] < result.success_probability


def test_hidden_gates_are_undone():
    """The states differ in one qubit, which a CX has entangled with one that is fully mixed."""
    hiding = QuantumCircuit(6)
    hiding.cx(4, 1)
    for qubit in range(6):
        hiding.unitary(random_unitary(2, seed=qubit), [qubit])
    mixed = (DensityMatrix.from_label("000000") + DensityMatrix.from_label("010000")) / 2
    flip = QuantumCircuit(6)
    flip.rx(1.0, 1)
    states = [mixed.evolve(hiding), mixed.evolve(flip).evolve(hiding)]
    result = OptimalDiscrimination(states).solve()
    circuit = result.to_circuit(max_two_qubit_gates=2)
    assert by_qiskit(circuit, states).trace() / 2 == pytest.approx((1 + np.sin(0.5)) / 2, abs=1e-3)


@pytest.mark.parametrize(
    "strategy",
    [ErrorMargin(0.1), FixedInconclusive(0.3), Minimax(), NeymanPearson(0.1), WorstCase(0.15)],
    ids=str,
)
def test_constraints_hold_within_a_budget(strategy):
    result = OptimalDiscrimination(layered(8, 2, 1), strategy=strategy).solve()
    scores = [result.evaluate(result.to_circuit(max_two_qubit_gates=budget)) for budget in (0, 2)]
    assert all(score.feasible for score in scores)
    assert 0.4 * result.objective_value < scores[0].objective_value < scores[1].objective_value


def test_mixed_states_copies_and_qudits():
    mixed = [random_density_matrix(64, 3, seed=seed) for seed in (1, 2)]
    pairs = Ensemble(layered(2, 2)).copies(6)
    for states in (mixed, pairs, [random_statevector(50, seed=seed) for seed in (1, 2)]):
        result = OptimalDiscrimination(states).solve()
        circuit = result.to_circuit(max_two_qubit_gates=1)
        assert circuit.metadata["success_probability"] > 0.6
        assert result.evaluate(circuit).objective_value == pytest.approx(
            circuit.metadata["success_probability"]
        )
    single = OptimalDiscrimination(pairs).solve()
    written_out = [
        Statevector(np.kron(*[np.kron(np.kron(s.data, s.data), s.data)] * 2))
        for s in Ensemble(layered(2, 2))
    ]
    circuit = single.to_circuit(max_two_qubit_gates=0)
    assert by_qiskit(circuit, written_out).trace() / 2 == pytest.approx(
        circuit.metadata["success_probability"]
    )


def test_too_many_kets_are_refused():
    kets = [random_statevector(2**12, seed=seed) for seed in range(33)]
    result = OptimalDiscrimination(kets).solve()
    for call in (lambda: result.to_circuit(max_two_qubit_gates=3), result.tune):
        with pytest.raises(
            InvalidInputError, match="limit of 32 for the sum of their ranks, which is 33"
        ):
            call()


@pytest.mark.parametrize("width", [7, 10])
def test_ghz_against_w_needs_no_gate(width):
    w_state = Statevector(np.bincount(1 << np.arange(width), minlength=2**width) / width**0.5)
    turns = QuantumCircuit(width)
    for qubit in range(width):
        turns.unitary(random_unitary(2, seed=qubit), [qubit])
    for gates in (QuantumCircuit(width), turns):
        states = [Statevector(ghz(width, 0.3)).evolve(gates), w_state.evolve(gates)]
        circuit = OptimalDiscrimination(states).solve().to_circuit()
        assert circuit.metadata["two_qubit_gates"] == 0
        assert circuit.metadata["exact"]
        assert by_qiskit(circuit, states) == pytest.approx(np.eye(2), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, ErrorMargin(0.15)], ids=str)
def test_on_a_noisy_device_a_short_circuit_beats_the_exact_one(strategy):
    device = told(awkward_noise(0.01, 0.01))
    result = OptimalDiscrimination(layered(6, 3), strategy=strategy).solve()
    best = result.to_circuit("noise_aware", backend=device, max_two_qubit_gates=4)
    run = result.verify(1000, backend=device, circuit=best, seed=1)
    assert run.consistent
    assert run.predicted == pytest.approx(best.metadata["noisy_success_probability"], abs=1e-6)
    tuned = result.tune(600, backend=device, seed=1)
    assert tuned.metadata["two_qubit_gates"] <= 16
    if strategy is None:
        with pytest.warns(OptDetectWarning, match="lose over half"):
            exact = result.to_circuit(backend=device)
        assert run.predicted > result.verify(100, backend=device, circuit=exact).predicted + 0.03
    else:
        assert run.predicted_confusion_matrix[:, :3].sum() / 3 - run.predicted <= 0.15 + 1e-6


def test_states_that_cannot_be_simulated_under_noise_say_so():
    kets = [random_statevector(2048, seed=seed) for seed in (1, 2)]
    result = OptimalDiscrimination(kets, strategy=ErrorMargin(0.1)).solve()
    with pytest.warns(OptDetectWarning, match="only by a rough estimate"):
        circuit = result.to_circuit(
            "noise_aware", backend=told(awkward_noise(0.01, 0.01)), max_two_qubit_gates=1
        )
    assert result.evaluate(circuit).feasible
    assert "noisy_success_probability" not in circuit.metadata


@pytest.mark.slow
def test_unambiguous_errors_are_smooth_and_below_the_textbooks():
    device = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeFez()
    errors = []
    for theta in np.arange(0.7, 1.25, 0.1):
        cos, sin = np.cos(theta / 2), np.sin(theta / 2)
        result = OptimalDiscrimination([[cos, sin], [cos, -sin]], strategy="unambiguous").solve()
        with pytest.warns(OptDetectWarning, match="promise"):
            circuit = result.to_circuit(backend=device)
        assert circuit.metadata["two_qubit_gates"] == 1
        assert result.evaluate(circuit).is_optimal
        noisy = result.verify(10, backend=device, circuit=circuit).predicted_confusion_matrix
        errors.append((noisy[0, 1] + noisy[1, 0]) / 2)
    assert max(errors) < 0.0055
    assert np.abs(np.diff(errors)).max() < 0.001


@pytest.mark.parametrize(("dim", "count"), [(2, 2), (2, 3), (2, 4), (3, 3), (4, 4), (8, 3)])
@pytest.mark.filterwarnings("ignore::qiskit_optdetect.OptDetectWarning")
def test_free_choices_keep_the_circuit_exact_and_as_short(dim, count):
    device = told(awkward_noise(0.003, 0.05))
    states = [random_statevector(dim, seed=[dim, seed]) for seed in range(count)]
    for strategy in (None, ErrorMargin(0.05), "maximum-confidence"):
        result = OptimalDiscrimination(states, strategy=strategy).solve()
        circuit = result.to_circuit(backend=device)
        assert result.evaluate(circuit).is_optimal
        assert result.verify(200, backend=device, circuit=circuit, seed=1).consistent


def test_many_mixed_copies_are_not_written_out_to_be_counted(monkeypatch):
    states = Ensemble.from_bloch([(0, 0, 0.9), (0.2, 0, 0.85)]).copies(40)
    result = OptimalDiscrimination(states).solve()
    monkeypatch.setattr(DirectSum, "_written_out", lambda _: pytest.fail("written out"))
    assert result.to_circuit(max_two_qubit_gates=0).num_nonlocal_gates() == 0
