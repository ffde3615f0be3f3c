"""Scoring a measurement that the user has built."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_optdetect import (
    POVM,
    DiscriminationResult,
    Ensemble,
    square_root_measurement,
    strategies,
)
from qiskit_optdetect.reporting import storage
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint
from qiskit_optdetect.strategies.scoring import Form, Scoring
from tests.reference import born, primal_optimum, random_problem, rotation, solve, success

TWO = solve(["0", "+"])


def test_homework_is_graded():
    right, wrong = TWO.evaluate(rotation(np.pi / 4)), TWO.evaluate(rotation(0, qubits=2))
    assert (right.is_optimal, right.shortfall < 1e-12, "fails" in str(right)) == (True, True, False)
    assert (wrong.is_optimal, wrong.feasible) == (False, True)
    assert wrong.shortfall == pytest.approx(0.5**1.5 - 0.25)
    assert "X is Hermitian" in next(
        line for line in str(wrong).splitlines() if "fails    0.25" in line
    )
    swapped = TWO.evaluate(rotation(np.pi / 4), [1, 0])
    assert swapped.success_probability == pytest.approx(1 - right.success_probability)
    assert [line.split()[:3] for line in str(swapped).splitlines() if "fails" in line] == [
        ["X", "≥", "p_i"]
    ]
    assert TWO.evaluate(
        transpile(rotation(np.pi / 4), FakeManilaV2(), initial_layout=[3])
    ).is_optimal


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.MinimumError(ppt=[0]),
        strategies.BayesCost([[0, 1, 1], [2, 0, 1], [1, 3, 0]]),
        strategies.Unambiguous(),
        strategies.FixedInconclusive(0.2),
        strategies.ErrorMargin(0.01),
        strategies.MaximumConfidence(),
        strategies.Minimax(),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_every_strategy_scores_its_own_and_anothers(strategy):
    states, priors = random_problem(4, 3)
    result = solve(states, priors, strategy=strategy)
    for own in (result.povm, result.povm.operators, result.to_circuit("analytic")):
        assert result.evaluate(own).is_optimal
        assert result.evaluate(own).objective_value == pytest.approx(
            result.objective_value, abs=1e-8
        )
    other = square_root_measurement(states[::-1] if getattr(strategy, "ppt", 0) else states)
    score = result.evaluate(POVM(other.operators))
    np.testing.assert_allclose(
        score.confusion_matrix[:, :3], born(states, other.operators), atol=1e-12
    )
    assert not score.is_optimal
    assert score.feasible == isinstance(strategy, strategies.BayesCost | strategies.Minimax)


def test_scores_on_many_qubits():
    states = ["0" * 40, "0" * 39 + "+"]
    result = solve(states)
    assert result.evaluate(rotation(np.pi / 4, qubits=40)).is_optimal
    assert result.evaluate(square_root_measurement(states)).is_optimal
    assert result.evaluate(result.to_circuit()).is_optimal


@dataclass(frozen=True)
class WeightedMargin(strategies.Strategy):
    """A contributor's strategy: `ErrorMargin`, but one error may count more than the other."""

    weight: float
    bound: float

    def _scoring(self, source):
        errors = source.priors[:, None] * np.array([[0, self.weight, 0], [1, 0, 0]])
        gains = source.priors[:, None] * np.eye(2, 3)
        limit = Constraint(errors, self.bound)
        return Scoring(Gains(gains), source.labels, inconclusive=True, constraints=(limit,))


@pytest.mark.parametrize(
    ("weight", "bound", "form"),
    [(1, 0.02, Form.ERROR_MARGIN), (5, 0.02, Form.GENERAL), (5, 0, Form.GENERAL)],
)
def test_the_form_follows_from_the_weights(weight, bound, form, monkeypatch, tmp_path):
    states, priors = random_problem(2, 2)
    result = solve(states, priors, strategy=WeightedMargin(weight, bound))
    assert result._solved.scoring.form is form
    expected = solve(states, priors, strategy="unambiguous").objective_value
    if bound:
        expected = primal_optimum(
            states,
            3,
            success(priors),
            lambda table, _: [weight * priors[0] * table[0, 1] + priors[1] * table[1, 0] <= bound],
        )
    assert result.objective_value == pytest.approx(expected, abs=1e-6)
    monkeypatch.setitem(storage._STRATEGIES, "WeightedMargin", WeightedMargin)
    result.save(tmp_path / "saved")
    assert DiscriminationResult.load(tmp_path / "saved").certificate.check()


@pytest.mark.parametrize(
    ("strategy", "form"),
    [
        ("minimax", Form.MINIMAX),
        ("fixed-inconclusive:0.2", Form.FIXED_INCONCLUSIVE),
        ("fixed-inconclusive:0", Form.UNCONSTRAINED),
        ("error-margin:0.1", Form.ERROR_MARGIN),
        ("neyman-pearson:0.1", Form.NEYMAN_PEARSON),
        ("neyman-pearson:0", Form.GENERAL),
    ],
)
def test_each_named_strategy_finds_its_own_method(strategy, form):
    assert solve(*random_problem(2, 2), strategy=strategy)._solved.scoring.form is form


@pytest.mark.parametrize("copies", [5, 6, 7])
def test_a_circuit_that_reads_every_qubit_of_many_copies_is_scored(copies):
    singles = [random_statevector(4, seed=seed) for seed in (1, 2)]
    result = solve(Ensemble(singles).copies(copies))
    rng, gates = np.random.default_rng(0), QuantumCircuit(2 * copies)
    for qubit in gates.qubits:
        gates.u(*rng.uniform(0, 3, 3), qubit)
    gates.cx(0, 3)
    table = rng.integers(2, size=4**copies)
    score = result.evaluate(gates.measure_all(inplace=False), table)
    for single, row in zip(singles, score.confusion_matrix):
        chances = reduce(Statevector.tensor, [single] * copies).evolve(gates).probabilities()
        np.testing.assert_allclose(row, np.bincount(table, chances), atol=1e-9)


@pytest.mark.parametrize(("labels", "copies"), [(["+", "-"], 12), (["0", "+"], 14)])
def test_our_own_circuit_for_many_copies_is_scored(labels, copies):
    result = solve(Ensemble(labels).copies(copies))
    assert result.evaluate(result.to_circuit()).is_optimal
