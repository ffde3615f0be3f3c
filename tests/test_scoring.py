"""Scoring a measurement that the user has built."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_optdetect import (
    POVM,
    square_root_measurement,
    strategies,
)
from tests.reference import born, random_problem, rotation, solve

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
