import numpy as np
import pytest

from qiskit_optdetect import InvalidInputError, library
from qiskit_optdetect.strategies import BayesCost, Exclusion, Unambiguous
from tests.reference import circuit_confusion, cx_count, random_problem, solve


@pytest.mark.slow
@pytest.mark.parametrize("size", [(4, 16, 1), (8, 5, 1), (3, 4, 2)], ids=str)
def test_more_gates_are_never_worse(size):
    result = solve(*random_problem(*size))
    exact, values = cx_count(result.to_circuit()), []
    for budget in range(exact + 2):
        circuit = result.to_circuit(max_two_qubit_gates=budget)
        assert cx_count(circuit) <= budget
        real = result.ensemble.priors @ circuit_confusion(circuit, result.ensemble).diagonal()
        assert circuit.metadata["success_probability"] == pytest.approx(real, abs=1e-8)
        assert circuit.metadata["exact"] == (budget >= exact)
        values.append(real)
    assert np.diff(values).min() >= -1e-9
    assert values[0] < values[exact] == pytest.approx(result.success_probability, abs=1e-8)
    assert values[exact - 1] > 0.99 * values[exact]


def test_a_budget_that_a_fit_can_meet_stays_exact():
    circuit = solve(*random_problem(8, 8)).to_circuit("analytic", max_two_qubit_gates=15)
    assert (circuit.metadata["exact"], cx_count(circuit)) == (True, 13)


def test_a_budget_does_not_depend_on_what_was_asked_before():
    first, second = (solve(*random_problem(4, 7)) for _ in range(2))
    first.to_circuit(max_two_qubit_gates=3)
    assert first.to_circuit(max_two_qubit_gates=1) == second.to_circuit(max_two_qubit_gates=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "best"), [(library.trine(), (2 + 3**0.5) / 6), (library.bell(), 0.5)]
)
def test_the_best_without_any_gate_is_found_and_verified(ensemble, best):
    result = solve(ensemble)
    run = result.verify(5000, circuit=result.to_circuit(max_two_qubit_gates=0), seed=1)
    assert run.predicted == pytest.approx(best, abs=1e-8)
    assert run.consistent
    assert run.confidence_interval[1] < result.success_probability


def test_a_budget_follows_the_strategys_objective():
    circuit = solve(library.trine(), strategy=Exclusion()).to_circuit(max_two_qubit_gates=0)
    assert circuit.metadata["objective_value"] == pytest.approx((4 + 3**0.5) / 6, abs=1e-8)
    costs = 1000 * (1 - np.eye(3))
    circuit = solve(library.trine(), strategy=BayesCost(costs)).to_circuit(max_two_qubit_gates=0)
    assert circuit.metadata["objective_value"] == pytest.approx(1000 * (4 - 3**0.5) / 6)


@pytest.mark.parametrize(
    ("states", "strategy"),
    [(["0", "+"], Unambiguous()), (library.trine(), Exclusion(unambiguous=True))],
)
def test_strategies_without_errors_refuse_a_cut(states, strategy):
    result = solve(states, strategy=strategy)
    assert result.to_circuit(max_two_qubit_gates=2).metadata["exact"]
    with pytest.raises(InvalidInputError, match="guarantees"):
        result.to_circuit(max_two_qubit_gates=0)


def test_a_search_beyond_the_limit_is_refused():
    ghz = [[1, *[0] * (2**13 - 2), phase] for phase in (1, 1j, -0.6 - 0.8j)]
    entangled = np.array(ghz) / np.sqrt(2)
    with pytest.raises(InvalidInputError, match="limit of 12 qubits"):
        solve(entangled).to_circuit(max_two_qubit_gates=3)


@pytest.mark.parametrize("budget", [0, 1, 3])
def test_angles_lie_between_minus_pi_and_pi(budget):
    circuit = solve(*random_problem(4, 6)).to_circuit(max_two_qubit_gates=budget)
    assert max(abs(angle) for item in circuit.data for angle in item.params) <= np.pi
