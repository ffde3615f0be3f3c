import cvxpy as cp
import numpy as np
import pytest

from qiskit_optdetect import DiscriminationResult, InvalidInputError
from qiskit_optdetect.strategies import Custom, ErrorMargin, Unambiguous
from tests.hard_ensembles import criterion_case
from tests.reference import assert_valid, primal_optimum, random_problem, solve

STATES, PRIORS = random_problem(4, 3)
GAINS = PRIORS[:, None] * np.eye(3, 4)
WRONG = np.pad(1 - np.eye(3), [(0, 0), (0, 1)])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("seed", range(5))
def test_random_criteria_agree_with_a_plain_model(seed, solver):
    states, _ = random_problem(3, 4, 2, seed)
    gains, *weights = np.random.default_rng(seed).normal(size=(4, 4, 3)) * [
        [[1]],
        [[50]],
        [[1]],
        [[0.01]],
    ]
    bounds = [each.mean(axis=1).sum() for each in weights]  # Guessing meets them all.
    *at_most, equal = zip(weights, bounds)
    result = solve(states, strategy=Custom(gains, at_most=at_most, equal=[equal]), solver=solver)

    def rules(table, _):
        values = [cp.sum(cp.multiply(each, table)) for each in weights]
        return [values[0] <= bounds[0], values[1] <= bounds[1], values[2] == bounds[2]]

    expected = primal_optimum(states, 3, lambda t: cp.sum(cp.multiply(gains, t)), rules)
    assert result.objective_value == pytest.approx(expected, abs=1e-5)
    assert np.vdot(weights[2], result.confusion_matrix) == pytest.approx(bounds[2], abs=1e-12)
    assert_valid(result)


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"at_most": [(PRIORS[:, None] * WRONG, 0.02)]}, ErrorMargin(0.02)),
        ({"at_most": [(WRONG, 0)]}, Unambiguous()),
        ({"equal": [(1 - WRONG, 3)]}, Unambiguous()),
        ({"at_most": [(WRONG - 1, -3), (WRONG, 7)]}, Unambiguous()),
    ],
)
def test_the_named_criteria_are_special_cases(options, same):
    result = solve(STATES, PRIORS, strategy=Custom(GAINS, inconclusive=True, **options))
    expected = solve(STATES, PRIORS, strategy=same)
    assert result.objective_value == pytest.approx(expected.objective_value, abs=1e-9)
    assert result.success_probability == pytest.approx(result.objective_value)


def test_a_repeated_equality_and_a_kernel_together():
    passes, never = np.eye(4)[[3, 3, 3]], np.eye(3, 4, 1) * [0, 1, 0, 0]
    strategy = Custom(
        GAINS, equal=[(passes, 0.6), (2 * passes, 1.2)], at_most=[(never, 0)], inconclusive=True
    )
    result = solve(STATES, PRIORS, strategy=strategy)
    assert result.confusion_matrix[:, 3].sum() == pytest.approx(0.6, abs=1e-12)
    assert (result.confusion_matrix[0, 1] < 1e-20, result.certificate.gap <= 1e-9) == (True, True)


def test_circuit_verification_and_saving(tmp_path):
    strategy = Custom(GAINS, at_most=[(WRONG, 0.05)], inconclusive=True)
    solve(STATES, PRIORS, strategy=strategy).save(tmp_path / "saved")
    result = DiscriminationResult.load(tmp_path / "saved")
    assert result.strategy == strategy
    run = result.verify(seed=1)
    assert run.consistent
    assert run.objective_value == pytest.approx(result.objective_value, abs=0.02)


@pytest.mark.parametrize("solver", ["auto", "native", "scs"])
@pytest.mark.parametrize(
    "options",
    [
        {"at_most": [(-np.eye(2), -1.9)]},
        {"at_most": [(np.eye(2), -0.1)]},
        {"at_most": [(1 - np.eye(2), 0)]},
        {"equal": [([[1, 0], [0, 0]], 0.3), ([[1, 0], [0, 0]], 0.4)]},
    ],
)
def test_infeasible_constraints_are_named(options, solver):
    with pytest.raises(InvalidInputError, match="infeasible"):
        solve(["0", "r"], strategy=Custom(np.eye(2), **options), solver=solver)


@pytest.mark.filterwarnings("ignore::qiskit_optdetect.exceptions.OptDetectWarning")
def test_limits_that_only_never_answering_meets_are_feasible():
    # These thermal states need huge multipliers, whose rounding can make the bound negative.
    result = criterion_case("Custom", 87).solve()
    result.certificate.check()
    assert result.objective_value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Custom([1, 0]), "shape"),
        (lambda: Custom(np.ones((2, 2))), "the same"),
        (lambda: Custom(np.eye(2), inconclusive=True), "Add a last column"),
        (lambda: Custom(np.eye(2), at_most=(np.eye(2), 1)), r"at_most\[0\] is not a pair"),
        (lambda: Custom(np.eye(2), equal=[(np.eye(3), 1)]), r"shape \(2, 2\)"),
        (lambda: solve(STATES, strategy=Custom(np.eye(2))), "3 states"),
    ],
)
def test_bad_criteria_are_refused(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()
