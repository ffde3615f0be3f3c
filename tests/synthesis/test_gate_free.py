"""Product states that are read qubit by qubit, with no two-qubit gate."""

import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from qiskit import qasm3, qpy
from qiskit.primitives import BitArray
from qiskit.quantum_info import DensityMatrix, Operator
from qiskit_aer.primitives import SamplerV2
from scipy.stats import binom

from qiskit_optdetect import POVM, Ensemble, InvalidInputError, decode_counts, library
from qiskit_optdetect.cli import main
from qiskit_optdetect.execution.tally import Prediction
from qiskit_optdetect.strategies import BayesCost, Exclusion, Unambiguous
from qiskit_optdetect.synthesis.gate_free import prediction
from tests.reference import solve
from tests.wide_states import four_products, ghz, products

PRIORS = [0.5, 0.3, 0.2]
MIXED = Ensemble.from_bloch([[0, 0.1, 0.9], [0.5, 0, 0.6], [0.1, 0.6, 0.5]], PRIORS)


def pattern_probabilities(circuit, states):
    unitary = Operator(circuit.remove_final_measurements(inplace=False))
    return np.array([DensityMatrix(state).evolve(unitary).probabilities() for state in states])


def confusion_by_qiskit(circuit, states):
    patterns = pattern_probabilities(circuit, states)
    return np.array([decode_counts(circuit, dict(enumerate(row))) for row in patterns])


@pytest.mark.parametrize("strategy", [None, Exclusion(), BayesCost([[0, 3], [1, 0], [2, 1]])])
@pytest.mark.parametrize(
    "ensemble", [Ensemble(products(6, 3), PRIORS), MIXED.copies(6)], ids=["pure", "mixed"]
)
@pytest.mark.slow
def test_the_figures_are_those_of_the_gates(ensemble, strategy):
    result = solve(ensemble, strategy=strategy)
    circuit = result.to_circuit(max_two_qubit_gates=0)
    assert (circuit.num_nonlocal_gates(), circuit.metadata["accuracy"]) == (0, 0)
    expected = confusion_by_qiskit(circuit, ensemble.states)
    np.testing.assert_allclose(circuit.metadata["confusion_matrix"], expected, atol=1e-9)
    np.testing.assert_allclose(result.evaluate(circuit).confusion_matrix, expected, atol=1e-9)
    assert result.verify(4000, circuit=circuit, seed=1).consistent


def test_no_table_reads_the_bits_better():
    ensemble = Ensemble(products(6, 3), PRIORS)
    circuit = solve(ensemble).to_circuit(max_two_qubit_gates=1)
    joint = ensemble.priors[:, None] * pattern_probabilities(circuit, ensemble.states)
    assert circuit.metadata["success_probability"] == pytest.approx(joint.max(axis=0).sum())


@pytest.mark.slow
def test_two_copied_states_reach_the_majority_vote():
    angle = 0.05
    single = Ensemble([[np.cos(angle), sign * 1j * np.sin(angle)] for sign in (1, -1)])
    circuit = solve(single.copies(101)).to_circuit(max_two_qubit_gates=0)
    vote = binom.sf(50, 101, (1 + np.sin(2 * angle)) / 2)
    assert circuit.metadata["success_probability"] >= vote - 1e-9
    assert circuit.metadata["accuracy"] == 0


@pytest.mark.slow
def test_drawn_figures_agree_with_the_exact_sum(monkeypatch):
    states = products(14, 3)
    exact = solve(states, PRIORS).to_circuit(max_two_qubit_gates=0).metadata
    monkeypatch.setattr(prediction, "_MAX_LISTED", 1)
    result = solve(states, PRIORS)
    circuit = result.to_circuit(max_two_qubit_gates=0)
    assert (exact["accuracy"], circuit.metadata["accuracy"]) == (0, 0.001)
    assert 0 < abs(circuit.metadata["success_probability"] - exact["success_probability"]) < 0.001
    assert "within" in str(result.evaluate(circuit))
    assert result.verify(20_000, circuit=circuit, seed=1).consistent


def test_the_scatter_of_a_drawn_prediction_is_no_mismatch():
    result, rng = solve(["0", "+"]), np.random.default_rng(1)
    drawn = np.array([rng.multinomial(10_000, row) / 10_000 for row in result.confusion_matrix])
    counts = np.array([rng.multinomial(10**7, row) for row in result.confusion_matrix])
    p_values = []
    for draws in (None, 10_000):
        tally = replace(result.analyze(counts)._tally, prediction=Prediction(drawn, draws=draws))
        p_values.append(tally.p_value)
    assert p_values[0] < 1e-6 < 0.01 < p_values[1]


@pytest.mark.slow
def test_a_hundred_qubits():
    result = solve(four_products(100))
    circuit = result.to_circuit(max_two_qubit_gates=50)
    assert (circuit.num_nonlocal_gates(), circuit.metadata["exact"]) == (0, False)
    assert circuit.metadata["success_probability"] >= 0.76
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer)
    (loaded,) = qpy.load(io.BytesIO(buffer.getvalue()))
    run = result.verify(5000, circuit=loaded, seed=1)
    assert run.consistent
    assert "within 0.001" in str(run)
    bits = np.random.default_rng(0).integers(2, size=(100_000, 100), dtype=bool)
    assert decode_counts(loaded, BitArray.from_bool_array(bits)).sum() == 100_000


@pytest.mark.slow
def test_pubs_draw_each_eigenvector_and_carry_the_decoder():
    result = solve(MIXED.copies(6))
    circuit = result.to_circuit(max_two_qubit_gates=0)
    pubs = result.verification_pubs(20_000, circuit=circuit)
    assert len(pubs) == 6
    assert json.loads(json.dumps(pubs[0][0].metadata))["optdetect_verification"]["version"] == 3
    run = result.analyze(list(SamplerV2().run(pubs).result())[::-1])
    assert (run.shots, run.p_value > 1e-5) == (20_000, True)


@pytest.mark.slow
def test_a_damaged_circuit_is_caught():
    result = solve(library.trine().copies(7))
    circuit = result.to_circuit(max_two_qubit_gates=0)
    damaged = circuit.copy_empty_like()
    damaged.h(range(4))
    assert not result.verify(2000, circuit=damaged.compose(circuit), seed=1).consistent


@pytest.mark.slow
def test_an_exact_circuit_within_the_budget_comes_first():
    assert solve([ghz(30, 0), ghz(30, np.pi)]).to_circuit(max_two_qubit_gates=0).metadata["exact"]
    few_differ = solve([label + "0" * 30 for label in ("0+r", "+r0", "r0+")])
    count = few_differ.to_circuit().metadata["two_qubit_gates"]
    assert few_differ.to_circuit(max_two_qubit_gates=count).metadata["exact"]
    pair = solve(products(20, 2))
    assert pair.to_circuit(max_two_qubit_gates=19).metadata["exact"]
    assert pair.to_circuit("dynamic", max_two_qubit_gates=0).metadata["exact"]


@pytest.mark.parametrize("width", [13, 30])
@pytest.mark.slow
def test_entangled_states_and_guarantees_are_refused(width):
    with pytest.raises(InvalidInputError, match="entangled"):
        solve([ghz(width, phase) for phase in (0, 2, 4)]).to_circuit(max_two_qubit_gates=0)
    with pytest.raises(InvalidInputError, match="guarantees"):
        solve(products(width, 3), strategy=Unambiguous()).to_circuit(max_two_qubit_gates=0)


@pytest.mark.slow
def test_classical_correlation_is_no_product():
    mixture = (DensityMatrix.from_label("0" * 6) + DensityMatrix.from_label("r" * 6)) / 2
    result = solve([mixture, "+" * 6, "l" * 6])
    circuit = result.to_circuit(max_two_qubit_gates=0)
    # A prediction from each qubit's own state would miss the correlation.
    true = POVM.from_circuit(circuit).probabilities(result.ensemble).diagonal().mean()
    assert circuit.metadata["success_probability"] == pytest.approx(true, abs=1e-8)
    assert circuit.num_nonlocal_gates() == 0


@pytest.mark.slow
def test_the_commands_qasm_says_how_to_decode(tmp_path):
    labels, path = ["0+r0+r", "+r0+r0", "r0+r0+"], tmp_path / "readout.qasm"
    assert main([*labels, "--max-two-qubit-gates", "0", "--circuit", str(path)]) == 0
    likelihoods, gains, _ = map(json.loads, re.findall(r"// .*?: (\[.*)", path.read_text()))
    patterns = pattern_probabilities(
        qasm3.loads(path.read_text()), map(DensityMatrix.from_label, labels)
    )
    success = 0
    for value in range(64):
        weights = np.prod([np.array(likelihoods[t])[:, value >> t & 1] for t in range(6)], axis=0)
        success += patterns[np.argmax(weights @ gains), value] / 3
    stated = solve(labels).to_circuit(max_two_qubit_gates=0).metadata["success_probability"]
    assert success == pytest.approx(stated, abs=1e-9)
